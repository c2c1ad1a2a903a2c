"""Refreshes, their schedule, replacing a node, and renewal."""

import asyncio
import os
import shutil
from contextlib import aclosing
from datetime import timedelta

import pytest

from reknit._core import segments
from reknit_cli.local.rollout import roll_out
from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Forbidden, SetupError, Unavailable, Unreachable
from reknit_cluster.limits import MIB
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_coding.protocols.read import read_plan
from reknit_node.store.share_format import ShareFormat
from reknit_protos.node_pb2 import RepairOrder
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def put_values(cluster):
    values = {"small": b"value", "large": os.urandom(2 * MIB), "ramp": os.urandom(100_000)}
    for name, value in values.items():
        await cluster.put(name, value, profile="ramp" if name == "ramp" else "default")
    return values


async def assert_readable(cluster, values):
    for name, value in values.items():
        for only in (["node-1", "node-2", "node-3"], ["node-3", "node-4", "node-5"]):
            assert await cluster.get(name, only=only) == value


async def epochs(cluster, values):
    return {(await cluster.extent(name)).label.epoch for name in values}


async def test_a_refresh_changes_every_share_and_erases_the_old_bytes(cluster):
    values = await put_values(cluster)
    old = {
        n: [s for name in values for s in stored.shares_named(cluster.data(n), name).values()]
        for n in cluster.nodes
    }
    job = await cluster.upkeep("refresh")
    assert (job.state, job.done, await epochs(cluster, values)) == ("succeeded", 3, {1})
    for node, shares in old.items():
        assert len(cluster.shares()[node]) == 3
        assert not [
            share for share in shares if stored.files_holding(cluster.data(node), share[-80:-16])
        ]
    await assert_readable(cluster, values)

    before = cluster.shares()
    await cluster.wipe("node-2")
    await cluster.start("node-2")
    await cluster.healthy()
    assert cluster.shares() == before


@on_virtual_clock
async def test_shares_from_before_and_after_do_not_decode_together(cluster):
    await put_values(cluster)

    async def blocks():
        label = (await cluster.extent("small")).label
        shares = [stored.shares_named(cluster.data(f"node-{slot}"), "small") for slot in (1, 2, 3)]
        return label, [
            ShareFormat(label, slot).unframed(0, *s.values()) for slot, s in enumerate(shares, 1)
        ]

    def opened(*three):
        return segments.open_payload(
            label, 0, True, read_plan(label.scheme, (1, 2, 3)).decode(three, 256)
        )

    label, old = await blocks()
    await cluster.upkeep("refresh")
    _, new = await blocks()
    assert opened(*old) == opened(*new) == b"value"
    assert opened(old[0], old[1], new[2]) is opened(old[0], new[1], new[2]) is None


@on_virtual_clock
async def test_reads_and_writes_go_on_across_a_refresh(cluster):
    await cluster.put("key", value := os.urandom(6 * MIB))
    download, pieces = await cluster.client.open(cluster.token, "key"), []
    async for piece in download.read(0, download.size):
        if not pieces:
            refreshing = asyncio.create_task(cluster.upkeep("refresh"))
            await cluster.put("meanwhile", b"value")
            assert (await refreshing).state == "succeeded"
        pieces.append(piece)
    assert b"".join(pieces) == value
    assert await cluster.get("meanwhile") == b"value"


@on_virtual_clock
async def test_a_refresh_that_is_not_zero_is_dropped_and_dealt_again(cluster):
    """Every node is dealt the same nudge: a valid codeword, whose message is not zero."""
    values = await put_values(cluster)
    refreshing = set()

    async def note(command):
        if command.order.kind == RepairOrder.REFRESH and command.HasField("order"):
            refreshing.add(command.order.attempt)

    def nudging(store):
        keep = store.draft

        def draft(label):
            made = keep(label)
            append = made.append
            if len(refreshing) == 1 and label.name == "small":
                made.append = lambda block: append(bytes([block[0] ^ 1]) + block[1:])
            return made

        return draft

    for name, node in cluster.nodes.items():
        cluster.hooks[name, methods.REPAIR] = note
        node.store.draft = nudging(node.store)
    assert (await cluster.upkeep("refresh")).state == "succeeded"
    assert len(refreshing) == 3  # Twice for the default profile, and once for the other.
    await assert_readable(cluster, values)
    assert {len(shares) for shares in cluster.shares().values()} == {3}


STEPS = {
    "dealing": (methods.REPAIR, lambda message: message.order.kind == RepairOrder.REFRESH),
    "checking": (methods.REPAIR, lambda message: message.order.kind == RepairOrder.CHECK_REFRESH),
    "erasing": (methods.APPLY_RECORDS, lambda message: any(r.epoch for r in message.records)),
}


@pytest.mark.parametrize("victim", ["coordinator", "node-3"])
@pytest.mark.parametrize("step", STEPS)
@on_virtual_clock
async def test_a_crash_at_any_step_of_a_refresh_loses_nothing(cluster, step, victim):
    values = await put_values(cluster)
    (method, is_the_step), reached = STEPS[step], asyncio.Event()

    async def hold(message):
        if is_the_step(message) and not reached.is_set():
            reached.set()
            await asyncio.Event().wait()

    cluster.hooks["node-3", method] = hold
    job = await cluster.client.begin_upkeep(cluster.token, "refresh")
    await reached.wait()
    await cluster.stop(victim)
    await cluster.start(victim)
    await cluster.finished(job)
    await cluster.healthy()
    await assert_readable(cluster, values)
    assert (await cluster.upkeep("refresh")).state == "succeeded"
    await assert_readable(cluster, values)
    assert {len(shares) for shares in cluster.shares().values()} == {3}


@on_virtual_clock
async def test_a_refresh_needs_every_node(cluster):
    await put_values(cluster)
    await cluster.stop("node-4")
    await cluster.down("node-4")
    with pytest.raises(Unavailable, match="needs every node, and lacks node-4"):
        await cluster.upkeep("refresh")


@on_virtual_clock
async def test_an_old_backup_of_a_node_is_brought_forward_and_its_shares_erased(cluster, tmp_path):
    await put_values(cluster)
    await cluster.stop("node-1")
    shutil.copytree(cluster.data("node-1"), tmp_path / "backup")
    await cluster.start("node-1")
    await cluster.healthy()
    await cluster.upkeep("refresh")
    refreshed = cluster.shares()
    await cluster.wipe("node-1")
    (tmp_path / "backup").rename(cluster.data("node-1"))
    await cluster.start("node-1")
    await eventually(
        lambda: (
            stored.query(cluster.data("node-1"), "SELECT key FROM shares ORDER BY key")
            == [(k,) for k in sorted(refreshed["node-1"])]
        )
    )


@on_virtual_clock
async def test_scrubs_run_weekly_and_refreshes_monthly(cluster):
    values = await put_values(cluster)

    async def succeeded():
        return {
            job.kind for job in await cluster.client.jobs(cluster.token) if job.state == "succeeded"
        }

    async def reached(kinds):
        return await succeeded() == kinds

    for days, kinds in ((7, {"scrub"}), (30, {"scrub", "refresh"})):
        cluster.runtime.ahead_s = days * limits.DAY_S + 60
        await eventually(lambda kinds=kinds: reached(kinds))
    assert await epochs(cluster, values) == {1}


async def test_replacing_a_node_retires_it_everywhere_heals_and_refreshes(cluster, tmp_path):
    values = await put_values(cluster)
    retired = Credentials(
        shutil.copytree(cluster.folder.credentials("node-2"), tmp_path / "old"), Role.NODE
    )
    await cluster.wipe("node-2")
    authority = cluster.folder.replace_node("node-2")
    await roll_out(authority, cluster.addresses["coordinator"], "node-2")
    assert "a node was replaced" in (await cluster.status()).warnings[0]

    network = GrpcNetwork(retired)
    for server, method in (("node-1", methods.ROUND_ONE), ("coordinator", methods.HEARTBEAT)):
        link = network.link(cluster.identities[server], cluster.addresses[server])
        with link.stream(method) as stream, pytest.raises(Forbidden, match="no slot"):
            await stream.receive()
    await network.aclose()
    retired.adopt(authority.signed_manifest.decode())
    with pytest.raises(SetupError, match="it is retired"):
        await retired.follow(cluster.runtime)

    await cluster.start("node-2")
    await cluster.until(lambda status: status.health == "healthy" and not status.warnings)
    assert await epochs(cluster, values) == {1}
    await assert_readable(cluster, values)


async def test_certificates_are_renewed_while_the_cluster_runs_after_a_warning(cluster):
    values = await put_values(cluster)
    node, folder = cluster.identities["node-1"], cluster.folder.credentials("node-1")

    async def is_trusted():
        async with aclosing(GrpcNetwork(cluster.credentials("coordinator"))) as network:
            try:
                return (
                    await network.link(node, cluster.addresses["node-1"]).call(
                        methods.INVENTORY, methods.INVENTORY.request()
                    )
                    is not None
                )
            except Unreachable:
                return False

    cluster.authority.renew(node, folder, timedelta(hours=-1))
    status = await cluster.until(lambda status: status.warnings)
    assert list(status.warnings) == [
        "the certificate of node-1 expires in 0 days: run `reknit renew`"
    ]

    async def is_refused():
        return not await is_trusted()

    await eventually(is_refused)
    assert len(cluster.folder.renew()) == 7
    await cluster.until(lambda status: not status.warnings)
    await eventually(is_trusted)
    await cluster.healthy()
    await assert_readable(cluster, values)
