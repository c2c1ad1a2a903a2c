"""Checks and refreshes, against a coordinator that gives whatever orders it likes."""

import os

import pytest

from reknit_cluster.errors import Forbidden, Refused
from reknit_cluster.rpc import methods
from reknit_coding.protocols import checks
from reknit_protos.node_pb2 import Records, RepairOrder
from reknit_protos.shares_pb2 import Record
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.conductor import SLOTS, Conductor, order_for
from tests.support.waiting import eventually

CHALLENGE = b"challenge"


async def stored_extent(cluster):
    await cluster.put("key", b"value")
    return await cluster.extent("key")


def dealing(cluster, extent, kind=RepairOrder.CHECK, **changes):
    fields = {"kind": kind, "targets": (), "commitment": checks.commitment_to(CHALLENGE)}
    return order_for(cluster, extent, **fields | changes)


@pytest.mark.parametrize("kind", [RepairOrder.CHECK, RepairOrder.REFRESH])
@on_virtual_clock
async def test_rule_3_too_few_or_repeated_dealers_are_refused(cluster, kind):
    key = await stored_extent(cluster)
    for dealers, reason in [
        ((1, 2), "3 dealers are needed"),
        ((1, 2, 2), "repeated"),
        ((1, 2, 9), "among"),
    ]:
        with Conductor(cluster) as conductor, pytest.raises(Refused, match=reason):
            await conductor.give(dealing(cluster, key, kind, helpers=dealers), 1)


@on_virtual_clock
async def test_a_refresh_must_include_every_slot(cluster):
    key = await stored_extent(cluster)
    order = dealing(cluster, key, RepairOrder.REFRESH, receivers=(1, 2, 3, 4))
    with Conductor(cluster) as conductor, pytest.raises(Refused, match="refresh of every slot"):
        await conductor.give(order, 1)


@on_virtual_clock
async def test_rule_5_a_check_that_is_run_twice_has_new_masks(cluster):
    key = await stored_extent(cluster)
    order, seen = dealing(cluster, key), []
    for _ in range(2):
        with Conductor(cluster) as conductor:
            seen.append(await conductor.check(order, CHALLENGE))
        assert checks.agree(key.label.scheme, seen[-1])
    rows = [folds[1][at : at + 512] for folds in seen for at in range(0, 16 * 512, 512)]
    assert len({row[256:] for row in rows}) == 32  # Past the share, where only the masks are.


@on_virtual_clock
async def test_rule_4_a_node_folds_only_by_the_challenge_that_was_committed_to(cluster):
    key = await stored_extent(cluster)
    with Conductor(cluster) as conductor:
        await conductor.give(dealing(cluster, key))
        await conductor.start()
        await conductor.open(4, b"another")
        with pytest.raises(Refused, match="did not commit to"):
            await conductor.outcome(4)


@on_virtual_clock
async def test_rule_4_a_node_with_another_commitment_gets_no_masks(cluster):
    key = await stored_extent(cluster)
    with Conductor(cluster) as conductor:
        await conductor.give(dealing(cluster, key, attempt=b"same"), 1, 2, 3, 5)
        other = checks.commitment_to(b"another")
        await conductor.give(dealing(cluster, key, attempt=b"same", commitment=other), 4)
        await conductor.start()
        await eventually(
            lambda: [s for s in cluster.requests(methods.ROUND_ONE) if s.receiver == "node-4"]
        )
        for _ in range(2):
            assert not (await conductor.report(4)).wants_challenge


@on_virtual_clock
async def test_rule_4_a_node_shows_nothing_while_a_dealer_is_missing(cluster):
    key = await stored_extent(cluster)
    with Conductor(cluster) as conductor:
        await conductor.give(dealing(cluster, key))
        await conductor.start(1, 2, 4, 5)
        await eventually(lambda: len(cluster.requests(methods.ROUND_ONE)) == 8)
        for _ in range(2):
            report = await conductor.report(4)
            assert (report.wants_challenge, report.masked_folds) == (False, b"")


@on_virtual_clock
async def test_rule_6_a_node_that_lacks_a_share_of_the_batch_shows_nothing(cluster):
    key = await stored_extent(cluster)
    stored.query(cluster.data("node-4"), "DELETE FROM shares")
    with Conductor(cluster) as conductor:
        assert (await conductor.give(dealing(cluster, key), 4)).unusable == [0]
        assert await conductor.report(4) is None


@on_virtual_clock
async def test_the_weaker_masks_of_a_refreshs_check_are_never_put_on_a_share(cluster):
    key = await stored_extent(cluster)
    order = dealing(cluster, key, RepairOrder.CHECK_REFRESH)
    with Conductor(cluster) as conductor, pytest.raises(Refused, match="not of its kind"):
        await conductor.give(order, 1)
    order.epoch_digest = os.urandom(32)  # Of a refresh that never was.
    with Conductor(cluster) as conductor:
        await conductor.give(order)
        await conductor.start()
        await conductor.open(4, CHALLENGE)
        report = await conductor.outcome(4)
    assert (report.unusable, report.masked_folds) == ([0], b"")


@on_virtual_clock
async def test_rule_4_epochs_cannot_be_mixed_in_a_repair(cluster):
    key = await stored_extent(cluster)
    with Conductor(cluster) as conductor:
        refresh = dealing(cluster, key, RepairOrder.REFRESH)
        new = key.refreshed((await conductor.give(refresh)).plan_digest)
        await conductor.start()
        for slot in SLOTS:
            await conductor.outcome(slot)
    cluster.traffic.clear()
    with Conductor(cluster) as conductor:
        await conductor.give(order_for(cluster, key, attempt=b"same"), 1, 2, 4, 5)
        assert not (await conductor.give(order_for(cluster, new, attempt=b"same"), 3)).unusable
        await conductor.start()
        await eventually(
            lambda: [s for s in cluster.requests(methods.ROUND_ONE) if s.sender == "node-3"]
        )
        for _ in range(2):
            assert not (await conductor.report(4)).round_two_bytes
    assert not cluster.requests(methods.ROUND_TWO)


@on_virtual_clock
async def test_rule_10_a_node_keeps_its_epoch_until_it_holds_the_recorded_one(cluster):
    key = await stored_extent(cluster)
    before, label = cluster.shares(), key.label
    record = Record(
        sequence=9,
        name="key",
        version_id=label.version_id,
        version=1,
        group=label.group,
        epoch=1,
        epoch_digest=bytes(32),
    )
    records = Records(incarnation=cluster.nodes["node-1"].store.incarnation, records=[record])
    with Conductor(cluster):
        await cluster.link("coordinator", "node-1").call(methods.APPLY_RECORDS, records)
    assert cluster.shares() == before


@on_virtual_clock
async def test_rule_11_the_coordinator_cannot_erase_a_share_by_displacing_it(cluster):
    key = await stored_extent(cluster)
    (share,) = stored.shares_named(cluster.data("node-5"), "key").values()
    link = cluster.link("coordinator", "node-5")
    for _ in range(2):
        with Conductor(cluster) as conductor:
            await link.call(methods.DISPLACE, methods.DISPLACE.request(shares=[key.to_wire()]))
            await conductor.run(order_for(cluster, key))
    assert list(stored.shares_named(cluster.data("node-5"), "key").values()) == [share, share]
    with pytest.raises(Forbidden):
        await link.call(methods.DROP_DISPLACED, cluster.access("node-5", key.label))
