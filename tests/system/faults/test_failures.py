"""Services that are killed, frozen and wiped, with no supervisor to help."""

import os
import shutil

import httpx
import pytest

from reknit_cluster.limits import MIB
from tests.support import stored
from tests.support.clusters.processes import NODES
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def values(_hosts):
    sizes = (0, 32, 100_000, 2 * MIB)
    return _hosts.store({f"kept/{size}": os.urandom(size) for size in sizes})


def assert_unavailable(response, *silent):
    assert response.status_code == 503, response.text
    assert response.json()["silent"] == list(silent)
    assert all(name in response.json()["detail"] for name in silent)


def test_writes_survive_one_node_and_reads_two(hosts, values):
    hosts.kill("node-1")
    written = hosts.store({"one down/small": b"value", "one down/large": os.urandom(2 * MIB)})
    assert hosts.http.get("/readyz").status_code == 200
    status = hosts.status()
    assert (status["health"], status["shares_missing"]) == ("degraded", 2)

    hosts.kill("node-2")
    hosts.assert_holds(values | written)
    hosts.wait_down("node-1", "node-2")
    for refused in (
        hosts.put("kept/32", b"new"),
        hosts.delete("kept/32"),
        hosts.http.get("/readyz"),
    ):
        assert_unavailable(refused, "node-1", "node-2")

    hosts.kill("node-3")
    assert_unavailable(hosts.get("kept/32"), "node-1", "node-2", "node-3")
    assert hosts.status()["health"] == "unavailable"

    hosts.restore()
    hosts.kill("node-4", "node-5")
    hosts.assert_holds(values | written)


def test_a_frozen_node_hangs_nothing(hosts, values):
    with hosts.frozen("node-1"):
        written = hosts.store({"frozen/large": os.urandom(12 * MIB), "frozen/small": b"value"})
        assert hosts.delete("frozen/small").status_code == 204
        with hosts.frozen("node-2"):
            assert_unavailable(hosts.put("kept/32", b"new"), "node-1", "node-2")
            hosts.assert_holds(values)
            with hosts.frozen("node-3"):
                assert_unavailable(hosts.get("kept/32"), "node-1", "node-2", "node-3")
    hosts.wait_healthy()
    hosts.assert_holds(values | {"frozen/large": written["frozen/large"]})


def test_every_node_wiped_in_turn_and_two_at_once_is_rebuilt_with_no_gateway(hosts, values):
    def digests(node):
        try:
            return stored.share_digests(hosts.data(node))
        except stored.NOT_THERE_YET:
            return {}

    hosts.store({"marker": b""})
    hosts.delete("marker")  # Once this returns, the nodes have erased every aborted put.
    before = {node: digests(node) for node in NODES}
    hosts.kill("gateway")
    for victims in (*([node] for node in NODES), ["node-2", "node-4"]):
        hosts.wipe(*victims)
        hosts.start(*victims)
        for node in victims:
            wait_for(lambda node=node: digests(node) == before[node], f"{node} to be rebuilt")
    hosts.restore()
    hosts.assert_holds(values)


def test_at_the_sockets_repair_costs_16_thirds_and_the_coordinator_carries_none(hosts, values):
    hosts.store({"archive": os.urandom(24 * MIB)})
    hosts.wipe("node-2")
    hosts.wait_down("node-2")
    before = {name: proxy.bytes for name, proxy in hosts.proxies.items()}
    hosts.restore()
    sent = {name: proxy.bytes - before[name] for name, proxy in hosts.proxies.items()}
    job = hosts.finished(hosts.http.get("/api/v1/jobs").json()["jobs"][0]["id"])
    ((repaired,),) = stored.query(hosts.data("node-2"), "SELECT sum(width) FROM shares")
    assert job["repaired_bytes"] == repaired
    assert 16 / 3 <= sum(sent.values()) / repaired <= 16 / 3 * 1.05
    # What is not a piece between nodes includes every byte to or from the coordinator.
    assert sum(sent.values()) - job["wire_bytes"] < 0.01 * job["wire_bytes"]


def test_without_the_coordinator_requests_fail_clearly_and_then_resume(hosts, values):
    hosts.kill("coordinator")
    response = hosts.get("kept/32")
    assert (response.status_code, response.json()["peer"]) == (503, "coordinator")
    assert hosts.http.get("/healthz").status_code == 200
    hosts.restore()
    hosts.assert_holds(values)


def test_a_node_whose_folder_is_removed_under_it_stops(hosts, values):
    shutil.rmtree(hosts.data("node-3").rename(hosts.root / "removed"))
    assert hosts.processes["node-3"].wait(60) == 1
    assert "was removed while in use" in hosts.log("node-3")


def test_a_read_that_fails_midway_never_looks_complete(hosts):
    hosts.store({"spoilt": os.urandom(3 * MIB)})
    for node in NODES[:3]:
        stored.flip_a_bit(hosts.data(node), "spoilt", offset=MIB + MIB // 2)
    with pytest.raises(httpx.RemoteProtocolError, match="without sending complete"):
        hosts.get("spoilt")
    wait_for(lambda: hosts.status()["versions_unreadable"] == 1)
    assert hosts.delete("spoilt?destroy=true").status_code == 204
