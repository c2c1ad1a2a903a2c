"""The last release, taken from the repository's history and run with today's dependencies.

It has no compiled kernel, and so multiplies with numpy.
"""

import subprocess
import sys
from pathlib import Path

import pytest

COMMIT = "3bcf6e2"
REPOSITORY = Path(__file__).parents[3]
PARTS = ["protos", "coding", "cluster", "node", "coordinator", "client", "cli"]

# PYTHONPATH would not do: an editable install supplies any module that the release lacks.
_PROGRAM = """\
import os
import sys
from importlib.machinery import PathFinder


class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if not name.startswith("reknit"):
            return None
        if not (spec := PathFinder.find_spec(name, path or {parts!r})):
            raise ModuleNotFoundError(f"the release has no module {{name}}", name=name)
        with open(os.path.join({imports!r}, str(os.getpid())), "a") as imports:
            print(spec.origin, file=imports)
        return spec


sys.meta_path.insert(0, Finder)
sys.argv[0] = "reknit"
from reknit_cli.__main__ import main

main()
"""


class Release:
    def __init__(self, folder):
        self._source, self._imports = folder / "source", folder / "imports"
        self._source.mkdir()
        self._imports.mkdir()
        subprocess.run(["tar", "-x", "-C", self._source], input=_archive(), check=True)
        parts = [str(self._source / part) for part in PARTS]
        script = folder / "main.py"
        script.write_text(_PROGRAM.format(parts=parts, imports=str(self._imports)))
        self.program = folder / "reknit"
        """The release's `reknit` command."""
        self.program.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{script}" "$@"\n')
        self.program.chmod(0o755)

    def assert_runs_in(self, process):
        """Assert that a service took its server, and all else of Reknit, from the release."""
        files = [Path(line) for line in (self._imports / str(process.pid)).read_text().splitlines()]
        assert any(file.name == "server.py" for file in files)
        assert [file for file in files if not file.is_relative_to(self._source)] == []


def _archive():
    result = subprocess.run(["git", "archive", COMMIT, *PARTS], cwd=REPOSITORY, capture_output=True)
    if result.returncode:
        pytest.fail(
            f"the last release is commit {COMMIT}, which git cannot find here "
            f"({result.stderr.decode().strip()}). Use a full clone, or `git fetch --unshallow`.",
            pytrace=False,
        )
    return result.stdout
