"""Status must not say healthy when it is not."""

import asyncio
import sqlite3

import pytest

from reknit_cluster.errors import Conflict, TooFewNodes
from reknit_cluster.rpc import methods
from reknit_node.store.index import Index
from reknit_protos.coordinator_pb2 import Beat, ChangeRequest
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.virtual import on_virtual_clock


async def exchange(stream, message):
    await stream.send(message)
    return await stream.receive()


async def test_a_second_process_cannot_take_a_live_nodes_slot(cluster):
    await cluster.put("key", b"value")
    link = cluster.link("node-1", "coordinator")
    with link.stream(methods.HEARTBEAT) as beats, pytest.raises(Conflict, match="another process"):
        await exchange(beats, Beat(address="127.0.0.1:1", incarnation="other", run="other"))
    assert (await cluster.status()).health == "healthy"


async def test_a_node_that_reports_but_cannot_be_reached_is_down(cluster):
    async def wrong_address(beat):
        if beat.address in (cluster.addresses["node-1"], cluster.addresses["node-2"]):
            beat.address = cluster.addresses["node-3"]

    cluster.hooks["coordinator", methods.HEARTBEAT] = wrong_address
    await cluster.stop("coordinator")
    await cluster.start("coordinator")
    await cluster.down("node-1", "node-2")
    with pytest.raises(TooFewNodes, match="node-1 failed the certificate check at"):
        await cluster.client.require_writable()


@on_virtual_clock
async def test_a_node_whose_disk_hangs_is_down_and_holds_up_no_repair(cluster):
    await cluster.put("key", b"value")
    cluster.nodes["node-1"].store.transact = lambda _: asyncio.Event().wait()
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    status = await cluster.until(lambda status: status.nodes[4].shares and not status.nodes[0].up)
    assert status.nodes[0].problem == "node-1 timed out"


@on_virtual_clock
async def test_a_node_whose_index_cannot_be_read_is_not_healthy(cluster, monkeypatch):
    def malformed(index, keys):
        raise sqlite3.DatabaseError("database disk image is malformed")

    await cluster.put("key", b"value")
    monkeypatch.setattr(Index, "entries_at", malformed)
    await cluster.stop("node-1")
    await cluster.start("node-1")
    status = await cluster.until(lambda status: "malformed" in status.nodes[0].problem)
    assert status.health == "degraded"
    monkeypatch.undo()
    await cluster.healthy()


@pytest.mark.limits(recount_gaps_max=1, recount_gaps_rest=10**9)
@on_virtual_clock
async def test_a_kept_count_of_gaps_ends_with_the_repair_and_misses_no_second_loss(cluster):
    for number in range(4):
        await cluster.put(f"key/{number}", b"value")
    await cluster.wipe("node-4", "node-5")
    await cluster.stop("node-2", "node-3")  # So that nothing can be repaired yet.
    for name, missing in (("node-4", 4), ("node-5", 8)):
        await cluster.start(name)
        await cluster.until(lambda status, missing=missing: status.shares_missing == missing)
    await cluster.start("node-2", "node-3")
    await cluster.healthy()
    await cluster.until(lambda status: [node.shares for node in status.nodes] == [4] * 5)


@pytest.mark.parametrize("claim", [float("nan"), float("-inf"), -1.0])
@on_virtual_clock
async def test_a_false_certificate_date_spoils_no_status(cluster, claim):
    async def lie(beat):
        beat.certificate_expires_at = claim

    cluster.hooks["coordinator", methods.HEARTBEAT] = lie
    await cluster.stop("coordinator")
    await cluster.start("coordinator")
    await cluster.healthy()
    assert {node.certificate_expires_at for node in (await cluster.status()).nodes} == {0}


async def test_only_a_profile_that_holds_something_counts_against_the_spare_nodes(tmp_path):
    async with Embedded(tmp_path, ["tight=shamir:n=5,need=4"]) as cluster:
        await cluster.put("key", b"value")
        assert (await cluster.status()).spare_nodes == 2
        await cluster.put("other", b"value", profile="tight")
        await cluster.until(lambda status: status.spare_nodes == 1)


async def test_versions_on_nodes_that_are_down_count_as_at_risk_and_then_as_unreadable(tmp_path):
    async with Embedded(tmp_path, ["tight=shamir:n=5,need=4"]) as cluster:

        async def counts_without(*down):
            await cluster.stop(down[-1])
            await cluster.down(*down)
            status = await cluster.status()
            return status.versions_at_risk, status.versions_unreadable

        for name in ("a", "b", "destroyed"):
            await cluster.put(name, b"value")
        await cluster.put("tight", b"value", profile="tight")
        await cluster.client.change(cluster.token, "destroyed", ChangeRequest.DESTROY)
        assert await counts_without("node-1") == (1, 0)
        await cluster.put("lacked by node-1", b"value")
        assert await counts_without("node-1", "node-2") == (3, 1)
        assert await counts_without("node-1", "node-2", "node-3") == (0, 4)
