"""Runs the reference pages' examples against a live cluster."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

from reknit._settings import read_client_env
from tests.support.clusters.processes import REKNIT, Up, clean_environment

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["access.md", "cli.md", "rest.md", "sdk.md", "vault.md"])
def test_the_examples_do_what_the_page_says(steady, page, tmp_path):
    run_examples(page, steady, tmp_path)


def test_the_tutorial_does_what_it_says(tmp_path):
    with Up(tmp_path / ".reknit") as up:
        run_examples("tutorial.md", up, tmp_path)


def run_examples(page, cluster, folder):
    """A page's Python is one program, and its commands are one script, which runs after that."""

    def run(*command):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        result = subprocess.run(command, cwd=folder, env=environment, **options)
        assert result.returncode == 0, result.stdout
        return result.stdout

    environment = clean_environment(NO_PROXY="*", **read_client_env(cluster.root / "client.env"))
    environment["PATH"] = f"{Path(REKNIT).parent}:{environment['PATH']}"
    program, transcript = (
        "".join(re.findall(f"^```{kind}\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S))
        for kind in ("python", "console")
    )
    steps = [step.split("\n", 1) for step in re.split(r"^\$ ", transcript, flags=re.M)[1:]]
    assert program or steps
    run(sys.executable, "-c", program)
    outputs = run("bash", "-c", "".join(f"{line}\nprintf '\\0'\n" for line, _ in steps)).split("\0")
    for (line, shown), output in zip(steps, outputs[:-1], strict=True):
        is_same = doctest.OutputChecker().check_output
        assert is_same(shown.strip(), output.strip(), doctest.ELLIPSIS), f"$ {line}\n{output}"


def test_every_link_leads_somewhere():
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page


def test_the_openapi_page_needs_nothing_from_elsewhere(steady):
    page = steady.http.get("/docs")
    assert page.headers["content-security-policy"].startswith("default-src 'self';")
    files = re.findall(r'(?:src|href)="(?!data:)([^"]*)"', page.text)
    assert len(files) == 3
    for path in files:
        assert steady.http.get(f"/{path}").is_success


def test_the_map_of_the_code_names_files_that_exist():
    rows = re.findall(r"^\| \w+, in `(.*?)` (.*)", (DOCS / "architecture.md").read_text(), re.M)
    assert len(rows) == 5
    for folder, cells in rows:
        for path in re.findall(r"`(.*?)`", cells):
            assert (DOCS.parent / folder / path).is_file(), folder + path
