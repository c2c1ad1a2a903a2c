import pytest

from tests.support.clusters.processes import Hosts, Up


def assert_no_tracebacks(cluster):
    for log in cluster.root.glob("*/log"):
        assert "Traceback" not in log.read_text(), log.read_text()


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    """One `reknit up` for a whole file, in the folder where the command looks by default."""
    root = tmp_path_factory.mktemp("up") / ".reknit"
    with Up(root, "--profile", "ramp=ramp:n=5,need=3,hide=1") as running:
        yield running
    assert_no_tracebacks(running)


@pytest.fixture(scope="module")
def _hosts(tmp_path_factory):
    with Hosts(tmp_path_factory.mktemp("hosts"), counted=True) as running:
        yield running
    assert_no_tracebacks(running)


@pytest.fixture
def hosts(_hosts):
    """Services that nothing restarts, shared by a file. Each test finds them healthy."""
    _hosts.restore()
    return _hosts


@pytest.fixture(scope="session")
def steady(tmp_path_factory):
    """One `reknit up` for every test that harms no service. Each keeps to names of its own."""
    root = tmp_path_factory.mktemp("steady") / ".reknit"
    with Up(root, "--profile", "ramp=ramp:n=5,need=3,hide=1") as running:
        yield running
    assert_no_tracebacks(running)
