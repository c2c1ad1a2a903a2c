"""The scheduler, with real nodes."""

import asyncio
import errno
import os
import shutil

import pytest

from reknit_cluster.errors import Unavailable
from reknit_cluster.limits import MIB
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def finished_repair(cluster):
    async def latest():
        jobs = await cluster.client.jobs(cluster.token)
        return jobs and jobs[0].state != "running" and jobs[0]

    return await eventually(latest)


@pytest.mark.parametrize(
    ("profile", "victims", "cost"),
    [
        ("default", ["node-2"], 16 / 3),
        ("ramp", ["node-2"], 4),
        ("default", ["node-1", "node-4"], 10 / 3),
    ],
)
async def test_wiped_nodes_get_the_same_bytes_back_at_the_planned_cost(
    cluster, profile, victims, cost
):
    for number, size in enumerate([0, 1, 500, 70_000, 3 * MIB]):
        await cluster.put(f"key/{number}", os.urandom(size), profile=profile)
    before = {name: stored.share_digests(cluster.data(name)) for name in victims}
    await cluster.stop("coordinator")
    await cluster.wipe(*victims)
    await cluster.start(*victims, "coordinator")
    await cluster.healthy()
    assert {name: stored.share_digests(cluster.data(name)) for name in victims} == before
    job = await finished_repair(cluster)
    assert (job.state, job.done, job.total) == ("succeeded", 5 * len(victims), 5 * len(victims))
    wire = job.round_one_bytes + job.round_two_bytes
    assert wire / job.repaired_bytes == pytest.approx(cost, rel=0.001)
    assert job.lower_bound_bytes <= wire <= job.upper_bound_bytes


@on_virtual_clock
async def test_a_node_catches_up_on_the_writes_deletes_and_destroys_that_it_missed(cluster):
    await cluster.put("doomed", os.urandom(100_000))
    await cluster.put("hidden", b"value")
    await cluster.stop("node-3")
    await cluster.put("new", b"value")
    await cluster.client.change(cluster.token, "doomed", ChangeRequest.DESTROY)
    await cluster.client.change(cluster.token, "hidden", ChangeRequest.DELETE)
    status = await cluster.status()
    assert (status.health, status.shares_missing) == ("degraded", 1)

    await cluster.start("node-3")
    await cluster.healthy()
    assert await cluster.get("new", only=["node-1", "node-2", "node-3"]) == b"value"
    records = (
        "SELECT name, version, deleted_at > 0, destroyed FROM records WHERE version ORDER BY 1"
    )
    expected = [("doomed", 1, None, 1), ("hidden", 1, 1, 0), ("new", 1, None, 0)]
    await eventually(lambda: stored.query(cluster.data("node-3"), records) == expected)
    assert not any(cluster.data("node-3").glob("store/shares/*/*"))

    await cluster.wipe("node-3")
    await cluster.start("node-3")
    await eventually(lambda: stored.query(cluster.data("node-3"), records) == expected)


@on_virtual_clock
async def test_the_most_endangered_secrets_are_repaired_first(cluster):
    await cluster.put("safer", b"value")
    await cluster.stop("node-1")
    await cluster.put("endangered", b"value")
    await cluster.stop("coordinator")
    await cluster.wipe("node-2")
    await cluster.start("node-1", "node-2", "coordinator")
    await cluster.healthy()
    orders = [s.message.order for s in cluster.requests(methods.REPAIR) if s.receiver == "node-2"]
    repairs = [order for order in orders if order.targets]
    assert [share.label.name for order in repairs for share in order.shares] == [
        "endangered",
        "safer",
    ]


@on_virtual_clock
async def test_repair_works_with_another_node_down(cluster):
    await cluster.put("key", b"value")
    await cluster.stop("node-1")
    await cluster.wipe("node-2")
    await cluster.start("node-2")
    await eventually(lambda: stored.share_digests(cluster.data("node-2")))
    assert await cluster.get("key", only=["node-2", "node-3", "node-4"]) == b"value"


@on_virtual_clock
async def test_with_too_few_helpers_repair_waits_and_says_so(cluster):
    await cluster.put("key", b"value")
    await cluster.stop("node-1", "node-3")
    await cluster.wipe("node-2")
    await cluster.start("node-2")
    status = await cluster.until(lambda status: status.shares_missing and status.nodes[1].up)
    assert (status.health, status.writable, status.versions_unreadable) == ("degraded", False, 1)
    await cluster.start("node-1", "node-3")
    await cluster.healthy()
    assert await cluster.get("key", only=["node-2", "node-3", "node-4"]) == b"value"


@pytest.mark.parametrize("size", [10, 100_000])
@on_virtual_clock
async def test_damage_that_a_read_finds_is_repaired(cluster, size):
    await cluster.put("key", value := os.urandom(size))
    before = stored.share_digests(cluster.data("node-1"))
    stored.flip_a_bit(cluster.data("node-1"), "key")
    has_read = asyncio.Event()  # Otherwise the repair may finish before the client's last retry.
    cluster.hooks["node-1", methods.REPAIR] = lambda _: has_read.wait()
    with pytest.raises(Unavailable, match="node-1 is damaged"):
        await cluster.get("key", only=["node-1", "node-2", "node-3"])
    has_read.set()
    assert await cluster.get("key") == value
    await eventually(lambda: stored.share_digests(cluster.data("node-1")) == before)


@on_virtual_clock
async def test_a_helpers_damaged_share_is_repaired_along_with_the_lost_one(cluster):
    await cluster.put("key", os.urandom(100_000))
    before = {name: stored.share_digests(cluster.data(name)) for name in cluster.nodes}
    stored.flip_a_bit(cluster.data("node-1"), "key")
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await cluster.healthy()
    assert {name: stored.share_digests(cluster.data(name)) for name in cluster.nodes} == before


@on_virtual_clock
async def test_an_inventory_finds_a_store_that_went_back_in_time_or_lost_a_file(cluster, tmp_path):
    await cluster.put("old", os.urandom(100_000))
    await cluster.stop("node-1")
    shutil.copytree(cluster.data("node-1"), tmp_path / "backup")
    await cluster.start("node-1")
    await cluster.healthy()
    await cluster.put("new", b"value")
    before = stored.share_digests(cluster.data("node-1"))

    await cluster.wipe("node-1")
    shutil.rmtree(tmp_path / "backup/store/shares")
    (tmp_path / "backup").rename(cluster.data("node-1"))
    await cluster.start("node-1")
    assert (await finished_repair(cluster)).state == "succeeded"
    await cluster.healthy()
    assert stored.share_digests(cluster.data("node-1")) == before


async def test_a_helper_that_dies_in_mid_repair_is_replaced(cluster):
    await cluster.put("key", os.urandom(6 * MIB))
    before = stored.share_digests(cluster.data("node-5"))
    halfway = asyncio.Event()

    async def hold(piece):
        if piece.chunk == 2 and not halfway.is_set():
            halfway.set()
            await asyncio.Event().wait()

    cluster.hooks["node-5", methods.ROUND_ONE] = hold
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await halfway.wait()
    await cluster.stop("node-1")
    await eventually(lambda: stored.share_digests(cluster.data("node-5")) == before)


@on_virtual_clock
async def test_a_node_that_spoils_attempts_is_left_out(cluster):
    await cluster.put("key", b"value")

    async def fail(_):
        raise OSError(errno.EIO, "injected")

    cluster.hooks["node-1", methods.REPAIR] = fail
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await cluster.healthy()
    assert await cluster.get("key", only=["node-3", "node-4", "node-5"]) == b"value"


@on_virtual_clock
async def test_a_secret_destroyed_during_its_repair_stays_destroyed(cluster):
    await cluster.put("key", b"value")
    arrived, release = asyncio.Event(), asyncio.Event()

    async def hold(_):
        arrived.set()
        await release.wait()

    cluster.hooks["node-5", methods.ROUND_TWO] = hold
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await arrived.wait()
    await cluster.client.change(cluster.token, "key", ChangeRequest.DESTROY)
    release.set()
    assert (await finished_repair(cluster)).state == "succeeded"
    assert not stored.share_digests(cluster.data("node-5"))


async def test_repair_goes_round_a_broken_link(cluster):
    await cluster.put("key", b"value")
    network = cluster.nodes["node-1"]._network
    link = network.link
    wrong = {"node-5": cluster.addresses["node-1"]}
    network.link = lambda peer, address: link(peer, wrong.get(peer.name, address))
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await cluster.healthy()
    assert await cluster.get("key", only=["node-3", "node-4", "node-5"]) == b"value"


@on_virtual_clock
async def test_a_rebuilt_share_that_went_uncounted_is_found_when_it_is_needed(cluster):
    await cluster.put("key", b"value")
    handlers = cluster.nodes["node-2"].service.handlers
    repair = handlers[methods.REPAIR]

    async def never_finishing(peer, commands):
        async for report in repair(peer, commands):
            if report.finished and not report.masked_folds:
                await asyncio.Event().wait()
            yield report

    handlers[methods.REPAIR] = never_finishing
    await cluster.wipe("node-5")
    await cluster.start("node-5")
    await eventually(lambda: stored.share_digests(cluster.data("node-5")))
    await cluster.wipe("node-2", "node-4")
    await cluster.start("node-2", "node-4")
    await cluster.healthy()
    assert await cluster.get("key", only=["node-2", "node-4", "node-5"]) == b"value"


@on_virtual_clock
async def test_shares_that_were_only_away_count_again(cluster):
    await cluster.put("key", os.urandom(100_000))
    folders = [cluster.data(f"node-{slot}") / "store" for slot in (1, 2, 3)]
    for folder in folders:
        (folder / "shares").rename(folder / "away")
    with pytest.raises(Unavailable):
        await cluster.get("key")
    await cluster.until(lambda status: status.versions_unreadable)
    await cluster.stop("node-1", "node-2", "node-3")
    for folder in folders:
        (folder / "away").rename(folder / "shares")
    await cluster.start("node-1", "node-2", "node-3")
    await cluster.healthy()
