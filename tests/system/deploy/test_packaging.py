"""The demo, installed as a user would install it, and run far from the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.clusters.processes import clean_environment

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

ROOT = Path(__file__).parents[3]
KERNELS = "from reknit_coding.algebra.kernel import kernels; print(*kernels())"


def run(*command, cwd, **settings):
    environment = clean_environment(**settings)
    environment.pop("PYTHONPATH", None)
    return subprocess.run(
        command, cwd=cwd, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A new repository with the files that git would see here, committed or not."""
    copy = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
        run(*git, *step, "--quiet" if step[0] != "add" else "--all", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder, cwd=folder)
    return folder / "bin"


def install_and_demo(programs, source, folder, **settings):
    """Returns the kernels that the installation has."""
    pip = [programs / "python", "-m", "pip", "--quiet"]
    run(*pip, "uninstall", "--yes", "reknit", cwd=folder)
    run(
        *pip,
        "install",
        "--no-compile",
        "-c",
        ROOT / "constraints.txt",
        source,
        cwd=folder,
        **settings,
    )
    assert "the same, byte for byte" in run(programs / "reknit", "demo", cwd=folder)
    return run(programs / "python", "-c", KERNELS, cwd=folder).split()


def test_from_a_wheel(repository, programs, tmp_path):
    run(programs / "python", "-m", "pip", "wheel", "--quiet", "--no-deps", repository, cwd=tmp_path)
    (wheel,) = tmp_path.glob("reknit-*.whl")
    assert "portable" in install_and_demo(programs, wheel, tmp_path)


def test_from_a_git_url_with_no_c_compiler(repository, programs, tmp_path):
    source, compiler = f"git+{repository.as_uri()}", str(tmp_path / "no-compiler")
    assert install_and_demo(programs, source, tmp_path, CC=compiler) == ["numpy"]


def test_the_images_build_step_leaves_out_the_heavy_libraries(repository, tmp_path):
    """Runs the Dockerfile's own command, with another folder for the environment."""
    dockerfile = (repository / "deploy/Dockerfile").read_text().replace("\\\n", "")
    step = re.search("^RUN (.*)", dockerfile, re.M)[1].replace("/opt/reknit", str(tmp_path / "env"))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    run("sh", "-c", step, cwd=shutil.copytree(repository, tmp_path / "src"), PATH=path)
    programs = tmp_path / "env/bin"
    installed = set(re.findall(r"^[\w-]+", run(programs / "pip", "freeze", cwd=tmp_path), re.M))
    assert "psycopg" in installed
    assert not installed & {"galois", "numba", "llvmlite", "matplotlib", "pillow", "fonttools"}
    assert "the same, byte for byte" in run(programs / "reknit", "demo", cwd=tmp_path)
