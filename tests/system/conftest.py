import pytest

from tests.support.processes import Hosts, Up


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    """One `reknit up` for a whole file, in the folder where the command looks by default."""
    root = tmp_path_factory.mktemp("up") / ".reknit"
    with Up(root, "--profile", "ramp=ramp:n=5,need=3,hide=1") as running:
        yield running


@pytest.fixture(scope="module")
def _hosts(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("hosts"), counted=True) as running:
        yield running


@pytest.fixture
def hosts(_hosts):
    """Services that nothing restarts, shared by a file. Each test finds them healthy."""
    _hosts.restore()
    return _hosts
