"""Scrubs, and healing with wrong shares and lying nodes: safety rule 11."""

import asyncio
import os

import pytest

from reknit_cluster import limits
from reknit_cluster.errors import Corrupt, Refused
from reknit_cluster.rpc import methods
from reknit_node.store.rules import share_path
from reknit_protos.coordinator_pb2 import ReadReport
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


def sends_garbage(cluster, liar, *calls):
    """Whatever the liar sends to other nodes in these calls arrives as noise."""
    for name, node in cluster.nodes.items():
        for method in calls if name != liar else ():
            node.service.handlers[method] = _garbling(node.service.handlers[method], liar)


def _garbling(handler, liar):
    async def garbled(pieces):
        async for piece in pieces:
            piece.data = os.urandom(len(piece.data))
            yield piece

    return lambda peer, pieces: handler(peer, garbled(pieces) if peer.name == liar else pieces)


def reads_garbage(cluster, liar):
    cluster.alter_reads(liar, lambda _, block: os.urandom(len(block)))


def holds(cluster, before, *nodes):
    now = cluster.shares()
    return all(before[node].items() <= now[node].items() for node in nodes or before)


@on_virtual_clock
async def test_a_scrub_finds_every_kind_of_damage_and_has_it_repaired(cluster):
    for name in ("rot", "short", "gone", "wrong large"):
        await cluster.put(name, os.urandom(100_000), profile="ramp" if name == "rot" else "default")
    for number in range(20):
        await cluster.put(f"small/{number:02}", b"value")
    before = cluster.shares()
    stored.flip_a_bit(cluster.data("node-1"), "rot")
    for key, content in stored.shares_named(cluster.data("node-2"), "short").items():
        stored.overwrite(cluster.data("node-2"), key, content[:-9])
    (key,) = stored.shares_named(cluster.data("node-3"), "gone")
    (cluster.data("node-3") / share_path("store", key)).unlink()
    await cluster.forge("wrong large", "node-4")
    await cluster.forge("small/13", "node-5")

    job = await cluster.upkeep("scrub")
    assert (job.state, job.done, job.total) == ("succeeded", 24, 24)
    await cluster.healthy()
    assert holds(cluster, before)
    assert [len(shares) - 24 for shares in cluster.shares().values()] == [
        0,
        0,
        0,
        1,
        1,
    ]  # Set aside.

    for name in ("wrong large", "small/13"):
        await cluster.get(name)
    await eventually(lambda: cluster.shares() == before, "the reads to verify the tags")


@on_virtual_clock
async def test_a_read_that_meets_a_wrong_share_answers_and_has_it_repaired(cluster):
    await cluster.put("key", b"value")
    before = cluster.shares()
    await cluster.get("key")
    reader = cluster.requests(methods.READ_BLOCK)[0].receiver
    await cluster.forge("key", reader)
    assert await cluster.get("key") == b"value"
    await eventually(lambda: holds(cluster, before))


@pytest.mark.parametrize("wrong", ["node-1", "node-4"])
@on_virtual_clock
async def test_rule_11_a_wipe_beside_a_wrong_share_loses_nothing(cluster, wrong):
    await cluster.put("key", b"value")
    await cluster.put("sound", b"value")
    before = cluster.shares()
    right = [node for node in before if node not in (wrong, "node-5")]
    await cluster.forge("key", wrong)
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    status = await cluster.until(lambda s: s.versions_disputed and not s.shares_missing)
    assert (status.health, status.versions_disputed) == ("degraded", 1)

    await cluster.upkeep("scrub")  # The rebuilt share may side with the wrong one. It has no vote.
    assert holds(cluster, before, *right)
    assert await cluster.get("key") == b"value"
    await eventually(lambda: holds(cluster, before))
    await cluster.healthy()


@on_virtual_clock
async def test_rule_11_a_share_rebuilt_with_none_to_spare_cannot_outvote_a_returning_one(cluster):
    await cluster.put("key", b"value")
    before = cluster.shares()
    await cluster.forge("key", "node-3")
    await cluster.stop("node-1")
    await cluster.wipe("node-2")
    await cluster.start("node-2")
    await cluster.until(lambda status: status.versions_unverified)
    await cluster.start("node-1")
    await cluster.until(lambda status: status.versions_disputed)
    assert not cluster.requests(methods.DISPLACE)
    assert await cluster.get("key") == b"value"
    await eventually(lambda: holds(cluster, before))


@on_virtual_clock
async def test_rule_11_a_share_that_a_receiver_spoilt_does_not_count(cluster):
    await cluster.put("key", b"value")
    before = cluster.shares()
    await cluster.wipe("node-5")
    await cluster.stop("coordinator")
    await cluster.start("node-5")
    sends_garbage(cluster, "node-2", methods.ROUND_TWO)
    await cluster.start("coordinator")
    await cluster.healthy()
    assert holds(cluster, before)
    status = await cluster.until(lambda status: any(node.lying for node in status.nodes))
    assert [node.name for node in status.nodes if node.lying] == ["node-2"]


@on_virtual_clock
async def test_a_lying_dealer_gets_no_other_node_blamed(cluster):
    await cluster.put("key", b"value")
    before = cluster.shares()
    handlers = cluster.nodes["node-4"].service.handlers
    handlers[methods.ROUND_ONE] = _garbling(handlers[methods.ROUND_ONE], "node-1")
    for _ in range(5):
        assert (await cluster.upkeep("scrub")).state == "succeeded"
    assert ((await cluster.status()).health, cluster.shares()) == ("healthy", before)


@on_virtual_clock
async def test_a_node_that_keeps_lying_is_named_and_left_out(cluster):
    for number in range(limits.LIES_MAX):
        await cluster.put(f"key/{number}", b"value")
        await cluster.forge(f"key/{number}", "node-1")
    await cluster.upkeep("scrub")
    await cluster.healthy()
    assert "node-1 keeps giving wrong answers" in (await cluster.status()).warnings[0]
    cluster.traffic.clear()
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await cluster.healthy()
    orders = [seen.message.order for seen in cluster.requests(methods.REPAIR)]
    assert {tuple(order.helpers) for order in orders if order.targets} == {(2, 3, 4)}


@on_virtual_clock
async def test_with_one_node_answering_anything_every_secret_stays_readable(cluster):
    values = {f"key/{number}": os.urandom(40_000 * number) for number in range(4)}
    for number, (name, value) in enumerate(values.items()):
        await cluster.put(name, value, profile=("default", "ramp")[number % 2])
    before = cluster.shares()
    reads_garbage(cluster, "node-2")
    sends_garbage(cluster, "node-2", methods.ROUND_ONE, methods.ROUND_TWO)
    for _ in range(2):
        await cluster.upkeep("scrub")
        for name, value in values.items():
            assert await cluster.get(name) == value
    assert holds(cluster, before, "node-1", "node-3", "node-4", "node-5")


@on_virtual_clock
async def test_with_only_need_nodes_up_and_one_lying_the_read_is_an_error(cluster):
    await cluster.put("key", b"value")
    await cluster.stop("node-4", "node-5")
    reads_garbage(cluster, "node-2")
    with pytest.raises(Corrupt):
        await cluster.get("key")


@on_virtual_clock
async def test_a_read_falls_back_on_a_share_that_was_displaced_in_error(cluster):
    await cluster.put("key", b"value")
    extent = await cluster.extent("key")
    await cluster.nodes["node-3"].store.displace([extent.label])
    await cluster.upkeep("scrub")
    await cluster.healthy()
    await cluster.forge("key", "node-1", "node-2", "node-3")
    assert await cluster.get("key") == b"value"


@on_virtual_clock
async def test_rule_11_a_refresh_waits_for_a_read_before_it_erases_a_displaced_share(cluster):
    await cluster.put("key", b"value")
    await cluster.forge("key", "node-1")
    await cluster.upkeep("scrub")
    await cluster.healthy()
    assert "such as 'key'" in (await cluster.upkeep("refresh")).error
    await cluster.get("key")
    assert (await cluster.upkeep("refresh")).state == "succeeded"


@on_virtual_clock
async def test_no_reports_of_a_client_leave_fewer_than_need_shares(cluster):
    await cluster.put("key", b"value")
    label = (await cluster.extent("key")).label.to_wire()
    cluster.hooks["node-3", methods.REPAIR] = lambda _: asyncio.Event().wait()
    for right, wrong in [((1, 2, 3), (4, 5)), ((3, 4, 5), (1, 2))]:
        await cluster.ask(methods.REPORT_READ, ReadReport(label=label, right=right, wrong=wrong))
    assert await cluster.get("key", only=["node-1", "node-2", "node-3"]) == b"value"


@on_virtual_clock
async def test_a_node_that_refuses_checks_does_not_keep_the_others_from_being_scrubbed(cluster):
    async def refuse(_):
        raise Refused("injected")

    await cluster.put("key", os.urandom(100_000))
    before = cluster.shares()
    stored.flip_a_bit(cluster.data("node-2"), "key")
    cluster.hooks["node-1", methods.REPAIR] = refuse
    assert "node-1 was left out" in (await cluster.upkeep("scrub")).error
    await eventually(lambda: holds(cluster, before))


@on_virtual_clock
async def test_refreshes_that_a_liar_spoils_leave_at_most_one_copy_behind(cluster):
    await cluster.put("key", b"value")
    cluster.alter_reads(
        "node-1", lambda label, block: os.urandom(len(block)) if label.epoch else block
    )
    assert "some node is lying" in (await cluster.upkeep("refresh")).error
    assert {len(shares) for shares in cluster.shares().values()} == {2}
    assert await cluster.get("key") == b"value"
