"""Real nodes, each in a network namespace of its own, with a real partition between them.

The coordinator, the gateway and the test are in one more, which has the bridge. Nothing is added to
the host's network.
"""

import ctypes
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from reknit_cluster.limits import MIB
from tests.support.clusters.processes import NODES, REKNIT, Api, clean_environment, reknit

pytestmark = [
    pytest.mark.deploy,
    pytest.mark.skipif(os.geteuid() != 0, reason="only root can make network namespaces"),
]

HUB = "192.0.2.254"
CLONE_NEWNET = 0x40000000


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def enter(namespace):
    """Move this thread. Python has os.setns only from 3.12."""
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the namespace")


@contextmanager
def inside(name):
    with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", name).open() as away:
        enter(away)
        try:
            yield
        finally:
            enter(home)


class Bridged(Api):
    def __init__(self, root, undo):
        self.root, self.processes, self._undo = root, {}, undo
        self._prefix = f"reknit-test-{os.urandom(4).hex()}"
        assert reknit("init", "--dir", root).returncode == 0
        self._hub = hub = self._namespace("hub")
        ip(f"-n {hub} link add switch up type bridge")
        ip(f"-n {hub} address add {HUB}/24 dev switch")
        coordinator = f"--coordinator={HUB}:8201"
        self._start(hub, "coordinator", f"--listen={HUB}:8201", "--data=data")
        self._start(hub, "gateway", "--listen=127.0.0.1:8200", coordinator)
        for number, name in enumerate(NODES, 1):
            own, host = self._namespace(name), f"192.0.2.{number}"
            ip(f"-n {hub} link add {name} up master switch type veth peer name eth0 netns {own}")
            ip(f"-n {own} address add {host}/24 dev eth0")
            ip(f"-n {own} link set eth0 up")
            self._start(own, name, f"--listen={host}:8202", "--data=data", coordinator)
        undo.enter_context(inside(hub))
        self.connect("http://127.0.0.1:8200", (root / "admin" / "admin.token").read_text().strip())
        undo.callback(self.http.close)

    @contextmanager
    def cut_off(self, *names):
        """Their links stay up and their packets vanish, so no connection is closed."""
        for name in names:
            ip(f"-n {self._hub} link set {name} nomaster")
        yield
        for name in names:
            ip(f"-n {self._hub} link set {name} master switch")

    def _namespace(self, name):
        ip(f"netns add {(name := f'{self._prefix}-{name}')}")
        self._undo.callback(ip, f"netns delete {name}")
        ip(f"-n {name} link set lo up")
        return name

    def _start(self, namespace, name, *options):
        command = [REKNIT, name.partition("-")[0], "serve", "--credentials=credentials", *options]
        with inside(namespace), (self.root / name / "log").open("ab") as log:
            self.processes[name] = process = subprocess.Popen(
                command, cwd=self.root / name, stdout=log, stderr=log, env=clean_environment()
            )
        self._undo.callback(process.wait)
        self._undo.callback(process.kill)


@pytest.fixture
def cluster(tmp_path):
    with ExitStack() as undo:
        bridged = Bridged(tmp_path / "cluster", undo)
        bridged.wait_healthy()
        yield bridged


def test_a_node_that_is_cut_off_during_writes_heals_when_it_rejoins(cluster):
    values = cluster.store(dict.fromkeys(("kept", "changed", "destroyed"), b"before"))

    with cluster.cut_off("node-2"):
        # These begin before anyone has noticed.
        values |= cluster.store({"changed": b"during", "archive": os.urandom(2 * MIB)})
        cluster.wait_down("node-2")
        values |= cluster.store({f"new/{number}": os.urandom(40) for number in range(10)})
        assert cluster.delete("destroyed", params={"destroy": "true"}).status_code == 204
        del values["destroyed"]
        assert cluster.status()["shares_missing"] >= 12
    cluster.wait_healthy()

    # With two others gone, every read needs the shares that node-2 missed.
    with cluster.cut_off("node-1", "node-4"):
        cluster.wait_down("node-1", "node-4")
        cluster.assert_holds(values)
        assert cluster.get("destroyed").status_code == 404
    for name, process in cluster.processes.items():
        log = (cluster.root / name / "log").read_text()
        assert process.poll() is None, log
        assert "Traceback" not in log
