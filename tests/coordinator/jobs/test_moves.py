"""Moves between groups and schemes, with liars and crashes."""

import asyncio
import os

import pytest

from reknit._core.admin.moving import start_move
from reknit._core.write.group_choice import choose_group
from reknit_cluster.auth import move_orders
from reknit_cluster.auth.access import Operation
from reknit_cluster.errors import Conflict, Forbidden, NotFound, Refused, Unavailable
from reknit_cluster.limits import MIB
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest
from reknit_protos.node_pb2 import RepairOrder
from tests.support import catalogs, stored
from tests.support.clusters.embedded import Embedded
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.conductor import Conductor, order_for
from tests.support.waiting import eventually

OLD, NEW = ["node-1", "node-2", "node-3"], ["node-4", "node-5", "node-6", "node-7"]
SPECS = {"shamir:n=3,need=2": "shamir:n=4,need=3"}
VALUES = {"small": b"value", "empty": b"", "large": os.urandom(2 * MIB + 1)}

TWO_OF_THREE = ["default=shamir:n=3,need=2"]
with_2_of_3 = on_virtual_clock(profiles=TWO_OF_THREE)


async def fill_and_add_a_group(cluster):
    """Store some secrets on the 2-of-3 group, and then add an empty 3-of-4 group."""
    for name, value in VALUES.items():
        await cluster.put(name, value)
    await cluster.add_group(4)


async def move(cluster, source="group-1", destination="group-2", profile="", prefix=""):
    asking = cluster.client.cluster, cluster.token
    return await start_move(*asking, source, destination, profile, prefix)


async def assert_moved(cluster, holders=NEW):
    for name, value in VALUES.items():
        assert await cluster.get(name, only=holders) == value
    counts = {node: len(VALUES) * (node in holders) for node in cluster.nodes}
    await eventually(lambda: {n: len(held) for n, held in cluster.shares().items()} == counts)


async def test_versions_move_there_and_back_and_no_piece_passes_the_coordinator(tmp_path):
    async with Embedded(tmp_path, TWO_OF_THREE) as cluster:  # Over real gRPC, unlike the rest.
        await fill_and_add_a_group(cluster)
        download = await cluster.client.open(cluster.token, "large")
        job = await cluster.finished(await move(cluster))
        assert (job.state, job.done, job.total) == ("succeeded", 3, 3)
        await assert_moved(cluster)
        assert b"".join([data async for data in download.read(0, download.size)]) == VALUES["large"]
        pieces = cluster.requests(methods.ROUND_ONE)
        assert (
            {seen.sender for seen in pieces} <= {*OLD, *NEW} >= {seen.receiver for seen in pieces}
        )

        await cluster.wipe("node-5")
        await cluster.start("node-5")
        await cluster.healthy()
        assert (await cluster.finished(await move(cluster, "group-2", "group-1"))).done == 3
        await assert_moved(cluster, OLD)


@on_virtual_clock(profiles=["ramp=ramp:n=5,need=3,hide=1", "mbr=mbr:n=5,need=3,hide=2,helpers=4"])
async def test_a_move_within_a_group_changes_the_scheme_and_its_alpha(cluster):
    await cluster.put("other", b"value")
    for name, value in VALUES.items():
        await cluster.put(f"app/{name}", value, profile="ramp")
    with pytest.raises(Conflict, match="same message size") as refusal:
        await move(cluster, "group-1", "group-1", "mbr")
    assert "reknit rewrite" in refusal.value.details["hint"]
    job = await cluster.finished(await move(cluster, "group-1", "group-1", "mbr", "app/"))
    assert (job.state, job.done) == ("succeeded", 3)
    for name, value in VALUES.items():
        assert await cluster.get(f"app/{name}") == value
        assert (await cluster.extent(f"app/{name}")).label.scheme.family == "mbr"
    assert {len(held) for held in cluster.shares().values()} == {4}


@pytest.mark.parametrize("spoilt", [NEW, ["node-5"]], ids=["a changed message", "one share"])
@with_2_of_3
async def test_a_lying_helper_changes_no_secret(cluster, spoilt):
    """Adding one byte to every node's piece adds it to the message, and is a perfect codeword."""
    await fill_and_add_a_group(cluster)

    async def lie(piece):
        if cluster.traffic[-1].sender == "node-1" and kinds()[-1] == RepairOrder.MOVE:
            piece.data = bytes([piece.data[0] ^ 1]) + piece.data[1:]

    def kinds():
        commands = [seen.message for seen in cluster.requests(methods.REPAIR)]
        return [command.order.kind for command in commands if command.HasField("order")]

    cluster.hooks |= {(node, methods.ROUND_ONE): lie for node in spoilt}
    assert (await cluster.finished(await move(cluster))).state == "succeeded"
    assert kinds().count(RepairOrder.CHECK_MOVE) == 3 * len(OLD + NEW)  # Slot 1 is in two tries.
    await assert_moved(cluster)


@pytest.mark.parametrize("victim", ["coordinator", "node-2", "node-6"])
@pytest.mark.parametrize("moment", [RepairOrder.MOVE, RepairOrder.CHECK_MOVE])
@with_2_of_3
async def test_a_crash_in_mid_move_changes_no_secret(cluster, victim, moment):
    await fill_and_add_a_group(cluster)

    async def hold(_):
        if any(seen.message.order.kind == moment for seen in cluster.requests(methods.REPAIR)):
            reached.set()
            await asyncio.Event().wait()

    reached = asyncio.Event()
    cluster.hooks["node-6", methods.ROUND_ONE] = hold
    job = await move(cluster)
    await reached.wait()
    cluster.hooks.clear()
    await cluster.stop(victim)
    await cluster.start(victim)
    assert await cluster.get("large") == VALUES["large"]
    assert (await cluster.finished(job)).state == "succeeded"
    await assert_moved(cluster)


@with_2_of_3
async def test_rule_10_a_destroy_reaches_what_a_failed_move_left_behind(cluster):
    await fill_and_add_a_group(cluster)

    async def refuse_the_check(command):
        if command.order.kind == RepairOrder.CHECK_MOVE:
            raise Unavailable("injected")

    cluster.hooks["node-1", methods.REPAIR] = refuse_the_check
    assert (await cluster.finished(await move(cluster))).state == "failed"
    assert {len(held) for held in cluster.shares().values()} == {3}
    await catalogs.lose(cluster)
    await cluster.start("coordinator")
    for name, value in VALUES.items():
        assert await cluster.get(name, only=OLD) == value
        await cluster.client.change(cluster.token, name, ChangeRequest.DESTROY)
    await eventually(lambda: not any(cluster.shares().values()))


@pytest.mark.parametrize("fate", ["lost", "restored"])
@with_2_of_3
async def test_the_new_group_is_enough_once_the_old_one_is_drained(cluster, fate):
    await fill_and_add_a_group(cluster)
    if fate == "restored":
        await catalogs.back_up(cluster)
    await cluster.put("small", b"destroyed", group="group-1")
    await cluster.client.change(cluster.token, "small", ChangeRequest.DESTROY, [2])
    await cluster.hand_out(cluster.folder.begin_draining("group-1", None, "")[0])
    assert '"drained": true' in (await cluster.finished(await move(cluster))).report_json
    with pytest.raises(Unavailable, match="was drained during the write"):
        await cluster.put("late", b"value", group="group-1")
    await cluster.stop(*OLD)
    await cluster.hand_out(cluster.folder.retire_group("group-1"))

    await catalogs.lose(cluster)
    await cluster.start("coordinator")
    await cluster.healthy()
    assert await cluster.get("large") == VALUES["large"]
    with pytest.raises(NotFound, match="version 2 of 'small' was destroyed"):
        await cluster.get("small")
    assert await cluster.put("small", b"new") == 3


@with_2_of_3
async def test_rule_3_a_node_moves_only_what_an_admin_ordered_and_only_there(cluster):
    await fill_and_add_a_group(cluster)

    def signed(token=cluster.token, prefix=""):
        return move_orders.sign(cluster.tokens, token, "group-1", "group-2", prefix, SPECS)

    def changed(order, **fields):
        order.MergeFrom(type(order)(**fields))
        return order

    async def give(move):
        fields = {"kind": RepairOrder.MOVE, "helpers": (1, 2), "receivers": (), "targets": ()}
        addresses = {place: cluster.addresses[n] for place, n in enumerate(OLD + NEW, 1)}
        order = order_for(cluster, share, **fields, addresses=addresses, move=move)
        with Conductor(cluster) as conductor:
            await conductor.give(order, 1)

    share, good = await cluster.extent("small"), signed()
    await give(good)
    no_admin = cluster.authority.issue_token([(Operation.READ, ""), (Operation.WRITE, "")])
    for forged in (
        signed(no_admin),
        signed(prefix="large"),
        changed(signed(prefix="large"), prefix="s"),
        changed(signed(), destination="group-1", schemes=dict.fromkeys(SPECS, *SPECS)),
        changed(signed(), token=cluster.token),
        changed(signed(), token=cluster.narrowed("node-1")),
    ):
        with pytest.raises(Refused):
            await give(forged)
    with pytest.raises(Forbidden):
        await cluster.client.get(good.token, "small")


@with_2_of_3
async def test_new_versions_go_by_free_space_and_around_a_group_with_a_node_down(cluster):
    await fill_and_add_a_group(cluster)

    async def groups_of_new_versions(free_gib):
        for node, disk in cluster.disks.items():
            disk.free_bytes = lambda gib=free_gib[node in NEW]: gib << 30
        await cluster.until(lambda s: {n.free_bytes >> 30 for n in s.nodes if n.up} == {*free_gib})
        await cluster.client.cluster.refresh()
        return [choose_group(cluster.client.cluster, "default") for _ in range(4000)]

    assert 2800 < (await groups_of_new_versions((10, 30))).count("group-2") < 3200
    await cluster.stop("node-7")
    await cluster.down("node-7")
    assert set(await groups_of_new_versions((10, 30))) == {"group-1"}


@with_2_of_3
async def test_a_node_keeps_only_its_own_groups_records(cluster):
    await fill_and_add_a_group(cluster)
    await cluster.put("theirs", b"value", group="group-2")
    await cluster.client.change(cluster.token, "theirs", ChangeRequest.DELETE)
    for node, names in (("node-1", sorted(VALUES)), ("node-4", ["theirs"])):
        found = stored.query(cluster.data(node), "SELECT name FROM records ORDER BY name")
        assert [name for (name,) in found] == names


@with_2_of_3
async def test_rule_3_a_move_of_a_made_up_label_cannot_pass_for_a_real_shares_next_epoch(cluster):
    """Its helpers could plant zeros, and a check of the difference would then show the secret."""
    await fill_and_add_a_group(cluster)
    real, digest = (await cluster.extent("small")).label, os.urandom(32)
    made_up = real._replace(group="group-2", spec="shamir:n=4,need=3")
    planted = made_up.moved(real.group, real.spec, digest)
    assert planted._replace(epoch_digest=real.refreshed(digest).epoch_digest) == real.refreshed(
        digest
    )
    assert planted != real.refreshed(digest)


@with_2_of_3
async def test_a_coordinator_from_before_a_group_was_added_learns_of_it_first(cluster):
    await cluster.put("key", b"old")
    await catalogs.back_up(cluster)
    manifest = cluster.folder.credentials("coordinator") / "manifest.json"
    before = manifest.read_bytes()
    await cluster.add_group(3)
    await cluster.put("key", b"new", group="group-2")
    await catalogs.lose(cluster)
    manifest.write_bytes(before)
    await cluster.start("coordinator")
    assert await cluster.get("key") == b"new"
