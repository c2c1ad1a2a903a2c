"""The command as a whole: its help, and life without the libraries that the image omits."""

import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from reknit_cli.main import create_app

WITHOUT_HEAVY_LIBRARIES = """
import sys
sys.modules.update(dict.fromkeys(("galois", "numba", "llvmlite", "matplotlib", "PIL")))
"""
EVERY_SCHEME = """
import reknit._gateway.server, reknit_coordinator.server, reknit_node.server
from reknit_coding.analysis import reports
from reknit_coding.schemes import parse_spec
for family in reports.families()["families"]:
    scheme = parse_spec(family["examples"][0])
    reports.description(scheme)
    assert not reports.audit(scheme)["leak"]
"""


def without_heavy_libraries(program, *arguments, **options):
    command = [sys.executable, "-c", WITHOUT_HEAVY_LIBRARIES + program, *arguments]
    return subprocess.run(command, capture_output=True, text=True, **options)


def command_lines(command, *words):
    yield words
    for word, inner in getattr(command, "commands", {}).items():
        yield from command_lines(inner, *words, word)


@pytest.mark.slow
def test_no_help_shows_a_value_after_a_flag():
    app = create_app()
    for words in command_lines(typer.main.get_command(app)):
        text = CliRunner().invoke(app, [*words, "--help"]).output
        assert "Show this message" in text, words
        assert "<bool>" not in text, words


@pytest.mark.parametrize(
    ("arguments", "library"),
    [("audit shamir:n=5,need=3 --galois", "galois"), ("codes advise --plot a.svg", "matplotlib")],
)
def test_a_command_names_the_library_that_it_lacks(arguments, library, tmp_path):
    main = "from reknit_cli.__main__ import main; main()"
    result = without_heavy_libraries(main, *arguments.split(), cwd=tmp_path)
    assert result.returncode == 2  # 1 would mean that the audit found a leak.
    assert f"error: this command needs the library {library}" in result.stderr
    assert f"pip install {library}" in result.stderr


@pytest.mark.slow
def test_the_services_and_every_familys_audit_need_neither_galois_nor_matplotlib():
    result = without_heavy_libraries(EVERY_SCHEME)
    assert result.returncode == 0, result.stderr
