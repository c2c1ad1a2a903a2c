"""Safety rules 1 to 6, against a coordinator that gives whatever orders it likes."""

import asyncio
import os
from dataclasses import replace

import numpy as np
import pytest

from reknit_cluster.errors import Forbidden, Refused
from reknit_cluster.limits import MIB
from reknit_cluster.model.labels import Extent
from reknit_cluster.rpc import methods
from reknit_coding.algebra import kernel, linear
from reknit_node.plans.orders import accept_order
from reknit_protos.node_pb2 import InventoryRequest, Records, RepairOrder, RoundOnePiece
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.conductor import SLOTS, Conductor, order_for
from tests.support.waiting import eventually


async def lose_slot_5(cluster, **values):
    """Store the values, and then wipe a node with no real coordinator there to heal it."""
    for name, value in values.items():
        await cluster.put(name, value)
    extents = [await cluster.extent(name) for name in values]
    await cluster.stop("coordinator")
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    return extents


def digest_of(cluster, order):
    return accept_order(order, cluster.manifest, cluster.manifest.members["node-1"], None).digest


async def send_piece(cluster, sender, receiver, *pieces):
    with cluster.link(sender, receiver).stream(methods.ROUND_ONE) as stream:
        for piece in pieces:
            await stream.send(piece)
        await stream.finish()
        await stream.receive()


async def test_rule_1_pieces_go_straight_from_helpers_to_receivers_to_the_target(cluster):
    extents = await lose_slot_5(cluster, key=b"value")
    with Conductor(cluster) as conductor:
        await conductor.run(order_for(cluster, *extents))

    def routes(method):
        return sorted((int(s.sender[-1]), int(s.receiver[-1])) for s in cluster.requests(method))

    assert routes(methods.ROUND_ONE) == [(h, r) for h in (1, 2, 3) for r in SLOTS if h != r]
    assert routes(methods.ROUND_TWO) == [(r, 5) for r in (1, 2, 3, 4)]
    assert len(stored.share_digests(cluster.data("node-5"))) == 1


@pytest.mark.parametrize("caller", ["coordinator", "gateway"])
async def test_rule_1_only_nodes_may_send_pieces(cluster, caller):
    with pytest.raises(Forbidden, match="only this cluster's nodes"):
        await send_piece(cluster, caller, "node-1", RoundOnePiece())


@pytest.mark.parametrize("listener", ["node-4", "coordinator"])
async def test_rule_2_a_false_address_gets_no_piece(cluster, listener):
    await cluster.put("key", b"value")
    order = order_for(cluster, await cluster.extent("key"), receivers=(1, 2, 3, 5))
    order.addresses[5] = cluster.addresses[listener]
    with Conductor(cluster) as conductor:
        await conductor.give(order, 1, 2, 3)
        await conductor.start(1, 2, 3)
        outcomes = [asyncio.create_task(conductor.outcome(slot)) for slot in (1, 2, 3)]
        await eventually(
            lambda: any(o.done() and "certificate" in str(o.exception()) for o in outcomes)
        )
    await asyncio.gather(*outcomes, return_exceptions=True)
    pieces = cluster.requests(methods.ROUND_ONE) + cluster.requests(methods.ROUND_TWO)
    assert listener not in {seen.receiver for seen in pieces}


async def test_rule_2_a_node_cannot_send_a_piece_in_a_helpers_place(cluster):
    await cluster.put("key", b"value")
    order = order_for(cluster, await cluster.extent("key"))
    piece = RoundOnePiece(plan_digest=digest_of(cluster, order), data=bytes(86))
    with Conductor(cluster) as conductor:
        await conductor.give(order, 1)
        with pytest.raises(Refused, match="expects no round 1 from node-4"):
            await send_piece(cluster, "node-4", "node-1", piece)
        await send_piece(cluster, "node-2", "node-1", piece)
        with pytest.raises(Refused, match="expects no round 1 from node-2"):
            await send_piece(cluster, "node-2", "node-1", piece)


@on_virtual_clock
async def test_rule_3_a_node_refuses_unsafe_orders(cluster):
    await cluster.put("key", b"value")
    await cluster.put("other", b"value", profile="ramp")
    key, other = await cluster.extent("key"), await cluster.extent("other")

    def relabelled(**changes):
        return Extent(key.label._replace(**changes), key.width)

    for order, reason in [
        (order_for(cluster, key, receivers=(1, 5)), "3 receivers are needed"),
        (order_for(cluster, key, receivers=()), "own repair leaks"),
        (order_for(cluster, key, receivers=(1, 5, 5)), "repeated among the receivers"),
        (order_for(cluster, key, helpers=(1, 1, 2)), "repeated among the helpers"),
        (order_for(cluster, key, helpers=(1,)), "cannot rebuild"),
        (order_for(cluster, key, targets=(0,)), "slots from 1 to 5"),
        (order_for(cluster, key, receivers=(0, 1, 2)), "slots from 1 to 5"),
        (order_for(cluster, other, receivers=(1, 2)), "must also be a receiver"),
        (order_for(cluster, key, other), "of one scheme"),
        (order_for(cluster, key, key), "a share twice"),
        (order_for(cluster), "must list 1 to"),
        (order_for(cluster, relabelled(group="group-2")), "no group"),
        (order_for(cluster, relabelled(spec="shamir:n=5,need=2")), "no profile with the scheme"),
        (order_for(cluster, key, manifest_number=2), "manifest 2, not 1"),
        (order_for(cluster, key, addresses={}), "lacks a node's address"),
    ]:
        with Conductor(cluster) as conductor, pytest.raises(Refused, match=reason):
            await conductor.give(order, 1)
    assert not cluster.requests(methods.ROUND_ONE)


@on_virtual_clock
async def test_rule_4_a_helper_will_not_feed_in_a_share_under_another_header(cluster):
    await cluster.put("key", b"value")
    key = await cluster.extent("key")
    changes = [
        {"name": "mine"},
        {"version_id": b"another version."},
        {"spec": cluster.manifest.profiles["ramp"]},
        {"block_width": 257},
        {"epoch": 1, "epoch_digest": bytes(32)},
    ]
    forged = [Extent(key.label._replace(**change), key.width) for change in changes]
    for extent in (*forged, Extent(key.label, key.width - 1)):
        with Conductor(cluster) as conductor:
            assert (await conductor.give(order_for(cluster, extent), 1)).unusable == [0]
            assert await conductor.report(1) is None


@on_virtual_clock
async def test_rule_10_a_node_takes_no_order_from_a_scheduler_that_it_has_left(cluster):
    await cluster.put("key", b"value")
    key, node = await cluster.extent("key"), cluster.nodes["node-1"]
    refresh = order_for(cluster, key, kind=RepairOrder.REFRESH, targets=())
    displace = InventoryRequest(shares=[key.to_wire()], session=node.session.id)
    with Conductor(cluster, fenced=True) as conductor:
        await conductor.give(refresh, 1)
        await cluster.stop("coordinator")
        await eventually(lambda: node.session.id != displace.session)
        await conductor.start(1)
        with pytest.raises(Refused, match="that it reports to"):
            await conductor.outcome(1)
    page = Records(incarnation=node.store.incarnation, session=displace.session)
    for method, request in ((methods.DISPLACE, displace), (methods.APPLY_RECORDS, page)):
        with pytest.raises(Refused, match="that it reports to"):
            await cluster.link("coordinator", "node-1").call(method, request)


@on_virtual_clock
async def test_rule_4_the_digest_covers_everything_but_addresses(cluster):
    await cluster.put("a", b"value")
    await cluster.put("b", b"value")
    a, b = await cluster.extent("a"), await cluster.extent("b")
    orders = [
        order_for(cluster, a, b, attempt=b"1"),
        order_for(cluster, a, b, attempt=b"2"),
        order_for(cluster, b, a, attempt=b"1"),
        order_for(cluster, a, Extent(b.label, 255), attempt=b"1"),
        order_for(cluster, a, b, attempt=b"1", helpers=(1, 2, 4)),
        order_for(cluster, a, b, attempt=b"1", receivers=(1, 2, 3, 5)),
        order_for(cluster, a, b, attempt=b"1", targets=(4,)),
    ]
    digests = {digest_of(cluster, order) for order in orders}
    cluster.manifest = replace(cluster.manifest, number=2)
    digests.add(digest_of(cluster, order_for(cluster, a, b, attempt=b"1")))
    assert len(digests) == len(orders) + 1


@on_virtual_clock
async def test_rule_4_every_piece_of_a_stream_must_carry_the_digest(cluster):
    await cluster.put("key", bytes(MIB))
    order = order_for(cluster, await cluster.extent("key"))
    first = RoundOnePiece(plan_digest=digest_of(cluster, order), data=bytes(-(-MIB // 3)))
    with Conductor(cluster) as conductor:
        await conductor.give(order, 1)
        with pytest.raises(Refused, match="changed plans"):
            await send_piece(
                cluster, "node-2", "node-1", first, RoundOnePiece(chunk=1, data=bytes(86))
            )


@on_virtual_clock
async def test_rule_3_a_node_refuses_shares_of_another_group(cluster):
    await cluster.put("key", b"value")
    key, manifest = await cluster.extent("key"), cluster.manifest
    others = tuple(replace(node, name=f"other-{node.name}") for node in manifest.groups["group-1"])
    manifest = replace(manifest, groups={**manifest.groups, "group-2": others})
    order = order_for(cluster, Extent(key.label._replace(group="group-2"), key.width))
    with pytest.raises(Refused, match="of this node's group"):
        accept_order(order, manifest, manifest.members["node-1"], None)


@on_virtual_clock
async def test_rule_4_pieces_of_different_orders_are_never_combined(cluster):
    a, b = await lose_slot_5(cluster, a=b"one value", b=b"another")
    with Conductor(cluster) as conductor:
        await conductor.give(order_for(cluster, a, attempt=b"same"), 1, 2, 4, 5)
        await conductor.give(order_for(cluster, b, attempt=b"same"), 3)
        await conductor.start()
        await eventually(
            lambda: any(s.sender == "node-3" for s in cluster.requests(methods.ROUND_ONE))
        )
        for _ in range(2):
            assert not (await conductor.report(4)).round_two_bytes
    assert not cluster.requests(methods.ROUND_TWO)


@on_virtual_clock
async def test_rule_4_receivers_send_nothing_while_a_helper_is_missing(cluster):
    extents = await lose_slot_5(cluster, key=b"value")
    with Conductor(cluster) as conductor:
        await conductor.give(order_for(cluster, *extents))
        await conductor.start(1, 2, 4, 5)
        await eventually(lambda: len(cluster.requests(methods.ROUND_ONE)) == 8)
        for _ in range(2):
            assert not (await conductor.report(4)).round_two_bytes
        assert not cluster.requests(methods.ROUND_TWO)

        await conductor.start(3)
        assert (await conductor.outcome(5)).finished


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"chunk": 1}, "out of turn"),
        ({"data": bytes(85)}, "wrong size"),
        ({"plan_digest": b"?"}, "no order"),
    ],
)
@on_virtual_clock
async def test_a_malformed_piece_is_refused(cluster, change, reason):
    await cluster.put("key", b"value")
    order = order_for(cluster, await cluster.extent("key"))
    piece = RoundOnePiece(**{"plan_digest": digest_of(cluster, order), "data": bytes(86)} | change)
    with Conductor(cluster) as conductor:
        await conductor.give(order, 1)
        with pytest.raises(Refused, match=reason):
            await send_piece(cluster, "node-2", "node-1", piece)


@on_virtual_clock
async def test_rule_5_keys_are_uniform_and_fresh_for_each_helper_chunk_and_attempt(cluster):
    await cluster.put("key", bytes(2 * MIB - 200))
    order = order_for(cluster, await cluster.extent("key"), receivers=(3, 4, 5), helpers=(1, 2, 3))
    receivers = linear.vandermonde((3, 4, 5), 3)
    unshare = linear.solve(receivers, linear.identity(3))
    keys = []
    for _ in range(2):  # The very same order, which a node cannot tell from a new one.
        cluster.traffic.clear()
        with Conductor(cluster) as conductor:
            await conductor.run(order)
        sent = {
            (seen.sender, seen.message.chunk, seen.receiver): seen.message.data
            for seen in cluster.requests(methods.ROUND_ONE)
        }
        for helper, chunk in [(h, c) for h in ("node-1", "node-2") for c in (0, 1)]:
            pieces = [sent[helper, chunk, f"node-{slot}"] for slot in (3, 4, 5)]
            keys += kernel.multiply(unshare, pieces, len(pieces[0]), [1, 1, 1])[1:]
    assert len({key[:32] for key in keys}) == 16
    counts = np.bincount(np.frombuffer(b"".join(keys), np.uint8), minlength=256)
    assert abs(counts / counts.mean() - 1).max() < 0.04  # Ten standard deviations.


@on_virtual_clock
async def test_rule_6_a_helper_names_each_share_that_it_cannot_supply(cluster):
    values = {name: os.urandom(20) for name in ("fine", "damaged", "absent")}
    extents = await lose_slot_5(cluster, **values, shortened=os.urandom(100_000))
    data = cluster.data("node-1")
    stored.flip_a_bit(data, "damaged")
    stored.query(data, "DELETE FROM shares WHERE key = ?", *stored.shares_named(data, "absent"))
    for key, content in stored.shares_named(data, "shortened").items():
        stored.overwrite(data, key, content[:-1])
    with Conductor(cluster) as conductor:
        assert (await conductor.give(order_for(cluster, *extents), 1)).unusable == [1, 2, 3]
        assert await conductor.report(1) is None
    assert not cluster.requests(methods.ROUND_ONE)


@on_virtual_clock
async def test_rule_6_a_damaged_block_is_not_fed_in_and_nothing_is_rebuilt(cluster):
    extents = await lose_slot_5(cluster, large=os.urandom(MIB + 1000))
    stored.flip_a_bit(cluster.data("node-1"), "large")
    with Conductor(cluster) as conductor:
        await conductor.give(order_for(cluster, *extents))
        await conductor.start()
        assert (await conductor.outcome(1)).unusable == [0]
    pieces = cluster.requests(methods.ROUND_ONE)
    assert not [seen for seen in pieces if seen.sender == "node-1" and seen.message.chunk == 1]
    assert not stored.share_digests(cluster.data("node-5"))
    await eventually(lambda: not any((cluster.data("node-5") / "store").glob("incoming/*")))


@on_virtual_clock
async def test_rule_10_a_repair_does_not_replace_an_intact_share(cluster):
    await cluster.put("key", b"value")
    before = stored.share_digests(cluster.data("node-5"))

    async def spoil(piece):
        piece.data = os.urandom(len(piece.data))

    cluster.hooks["node-5", methods.ROUND_TWO] = spoil
    with Conductor(cluster) as conductor:
        await conductor.run(order_for(cluster, await cluster.extent("key")))
    assert stored.share_digests(cluster.data("node-5")) == before
