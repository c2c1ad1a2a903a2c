"""Disks that fill up, and stores that are damaged or are not the node's own."""

import asyncio
import os
import shutil

import pytest

from reknit_cluster import limits
from reknit_cluster.errors import DiskFull, SetupError
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def test_with_full_disks_reads_and_destroys_go_on_and_redundancy_returns(cluster):
    for name in ("kept", "doomed"):
        await cluster.put(name, b"value")
    for full in ("node-1", "node-2", "coordinator"):
        cluster.disks[full].free_bytes = lambda: 0
        status = await cluster.until(
            lambda s, full=full: full in s.problem + "".join(n.problem for n in s.nodes)
        )
        assert not (cluster.data(full) / "reserve").exists()
        assert (status.health, status.writable) == ("degraded", full == "node-1")
        if status.writable:
            await cluster.put("missed", b"by node-1")
            continue
        with pytest.raises(DiskFull, match=f"{full} is full"):
            await cluster.put("refused", b"")
    assert await cluster.get("kept", only=["node-1", "node-2", "node-3"]) == b"value"
    await cluster.client.change(cluster.token, "doomed", ChangeRequest.DESTROY)
    for disk in cluster.disks.values():
        vars(disk).pop("free_bytes", None)
    await cluster.healthy()
    assert await cluster.get("missed", only=["node-1", "node-2", "node-3"]) == b"by node-1"


async def test_a_repair_that_cannot_fit_is_not_begun_and_status_says_why(cluster):
    await cluster.stop("node-1")
    await cluster.put("large", os.urandom(2 * limits.MIB))
    await cluster.start("node-1")
    cluster.disks["node-1"].free_bytes = lambda: 2 * limits.MIB
    await cluster.until(lambda status: "is full: a repair needs 2," in status.nodes[0].problem)
    assert not cluster.shares()["node-1"]
    del cluster.disks["node-1"].free_bytes
    await cluster.healthy()


def garble(index, start):
    with index.open("r+b") as file:
        file.seek(start)
        file.write(os.urandom(8192))


async def test_a_damaged_store_is_set_aside_and_the_node_heals(cluster):
    await cluster.put("small", b"value")
    await cluster.put("large", os.urandom(100_000))
    before = cluster.shares()
    damages = (
        lambda index: garble(index, 0),
        lambda index: garble(index, 8192),
        lambda index: os.truncate(index, 0),
        lambda index: os.truncate(index, 5000),
        lambda index: index.unlink(),
    )
    for node, damage in zip(cluster.manifest.members, damages, strict=True):
        await cluster.stop(node)
        damage(cluster.data(node) / "store" / "index.db")
        await cluster.start(node)
        await cluster.healthy()
        assert len(list(cluster.data(node).glob("unusable-1/shares/*/*"))) == 1
    assert cluster.shares() == before
    assert len((await cluster.status()).warnings) == 5


async def test_damage_that_shows_only_in_use_stops_the_node_and_its_next_start_mends_it(cluster):
    await cluster.put("key", b"value")
    stored.query(cluster.data("node-1"), "UPDATE shares SET label = x'00', damaged = 1")
    await eventually(lambda: cluster.has_stopped("node-1"))
    with pytest.raises(SetupError, match="set aside at the next start"):
        await cluster.stop("node-1")
    await cluster.start("node-1")
    await cluster.healthy()
    assert await cluster.get("key", only=["node-1", "node-2", "node-3"]) == b"value"


async def test_folders_that_were_mixed_up_lose_nothing_once_they_are_put_back(cluster):
    def rotate(nodes):
        for source, destination in zip(nodes, ["spare", *nodes], strict=False):
            cluster.data(destination).parent.mkdir(exist_ok=True)
            cluster.data(source).rename(cluster.data(destination))
        cluster.data("spare").rename(cluster.data(nodes[-1]))

    nodes = ["node-1", "node-2", "node-3"]
    await cluster.put("key", b"value")
    await cluster.stop(*nodes)
    rotate(nodes)
    await cluster.start(*nodes)
    await cluster.until(lambda status: status.versions_unrecoverable == 1)
    await cluster.stop(*nodes)
    rotate(nodes[::-1])
    await cluster.start(*nodes)
    await cluster.healthy()
    assert await cluster.get("key", only=nodes) == b"value"


@on_virtual_clock
async def test_a_write_that_commits_after_its_node_went_back_in_time_is_made_up(cluster):
    async def restore_node_1(_):
        await cluster.stop("node-1")
        stored.query(cluster.data("node-1"), "DELETE FROM shares")
        await cluster.start("node-1")
        await cluster.healthy()
        inventory = cluster.node_states["node-1"].inventory
        inventory.request()  # As a failed repair asks for. It comes too early as well.
        await eventually(lambda: not inventory.is_due)

    cluster.hooks["coordinator", methods.COMMIT] = restore_node_1
    await cluster.put("key", b"value")
    await asyncio.sleep(limits.RECOUNT_S)
    await eventually(lambda: all(cluster.shares().values()))


async def test_another_nodes_share_file_is_not_counted(cluster):
    await cluster.put("key", os.urandom(100_000))
    before = cluster.shares()
    await cluster.stop("node-1")
    shares = [cluster.data(node) / "store" / "shares" for node in ("node-2", "node-1")]
    shutil.copytree(*shares, dirs_exist_ok=True)
    await cluster.start("node-1")
    await cluster.healthy()
    assert cluster.shares() == before


async def test_a_store_of_another_cluster_is_left_alone(cluster):
    await cluster.stop("node-1")
    stored.query(cluster.data("node-1"), "UPDATE store SET owner = 'node-1.other'")
    with pytest.raises(SetupError, match="another cluster; nothing was changed"):
        await cluster.start("node-1")
    assert not list(cluster.data("node-1").glob("unusable-*"))
