"""Puts and gets while nodes fail, stall or lie."""

import asyncio
import errno
import hashlib
import os

import pytest
from blake3 import blake3

from reknit_cluster import limits
from reknit_cluster.disk.data_folder import NewFile
from reknit_cluster.errors import (
    Corrupt,
    DiskFull,
    NotFound,
    PreconditionFailed,
    TooFewNodes,
    Unavailable,
)
from reknit_cluster.limits import MIB
from reknit_cluster.rpc import methods
from reknit_node.store.share_format import CHECKSUM_BYTES
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


def share_counts(cluster):
    return [node.store.summary().shares for node in cluster.nodes.values()]


@on_virtual_clock
async def test_a_read_asks_no_more_nodes_than_it_needs(cluster):
    await cluster.put("key", b"value")
    assert await cluster.get("key") == b"value"
    assert len(cluster.requests(methods.READ_BLOCK)) == 3


async def test_a_range_fetches_only_its_own_segments_and_the_last(cluster):
    await cluster.put("key", value := os.urandom(5 * MIB))
    download = await cluster.client.open(cluster.token, "key")
    assert download.size == len(value)
    pieces = [piece async for piece in download.read(2 * MIB, 2 * MIB + 10)]
    assert pieces == [value[2 * MIB : 2 * MIB + 10]]
    assert {seen.message.index for seen in cluster.requests(methods.READ_BLOCK)} == {2, 5}


@on_virtual_clock
async def test_a_read_gets_past_two_nodes_that_never_answer(cluster):
    await cluster.put("key", b"value")
    stalled = []

    async def stall_the_first_two(request):
        if len(stalled) < 2:
            stalled.append(request)
            await asyncio.Event().wait()

    for node in cluster.nodes:
        cluster.hooks[node, methods.READ_BLOCK] = stall_the_first_two
    assert await cluster.get("key") == b"value"


async def test_a_read_returns_what_was_written_or_an_error(cluster):
    for number in range(10):  # Each version starts with other readers.
        await cluster.put(f"key/{number}", b"value")
        await cluster.forge(f"key/{number}", "node-1", "node-2")
        assert await cluster.get(f"key/{number}") == b"value"
    await cluster.put("lost", b"value")
    await cluster.forge("lost", "node-1", "node-2", "node-3")
    with pytest.raises(Corrupt, match="no 3 of the shares"):
        await cluster.get("lost")


async def test_a_coordinator_cannot_pass_one_secret_off_as_another(cluster):
    await cluster.put("mine", b"one")
    await cluster.put("yours", b"another")

    async def swap(request):
        request.name = "yours"

    cluster.hooks["coordinator", methods.LOCATE] = swap
    with pytest.raises(TooFewNodes):
        await cluster.get("mine")


@on_virtual_clock
async def test_a_write_waits_for_a_slow_node_that_is_alive(cluster):
    async def dawdle(_):
        await asyncio.sleep(4 * limits.HEDGE_S)

    cluster.hooks["node-3", methods.PUT_SHARE] = dawdle
    await cluster.put("key", b"value")
    assert share_counts(cluster) == [1] * 5


@pytest.mark.limits(roster_fresh_s=3600)
async def test_a_write_reaches_a_node_that_has_just_restarted(cluster):
    await cluster.put("first", b"value")
    await cluster.stop("node-3")
    await cluster.start("node-3")
    await cluster.healthy()
    await cluster.put("second", b"value")
    assert len(cluster.requests(methods.COMMIT)[-1].message.stored) == 5


async def test_an_upload_outlives_one_node_and_a_download_two(cluster):
    value = os.urandom(6 * MIB)

    async def losing_a_node():
        yield value[: 3 * MIB]
        await cluster.stop("node-1")
        yield value[3 * MIB :]

    await cluster.put("key", losing_a_node())
    await cluster.start("node-1")
    await cluster.healthy()
    download, pieces = await cluster.client.open(cluster.token, "key"), []
    async for piece in download.read(0, download.size):
        if not pieces:
            await cluster.stop(*{s.receiver for s in cluster.requests(methods.READ_BLOCK)[:2]})
        pieces.append(piece)
    assert b"".join(pieces) == value


async def test_a_failed_write_leaves_no_version_and_no_shares(cluster):
    async def fail(_):
        raise Unavailable("injected")

    cluster.hooks["node-1", methods.PUT_SHARE] = cluster.hooks["node-2", methods.PUT_SHARE] = fail
    with pytest.raises(TooFewNodes) as failure:
        await cluster.put("key", b"value")
    assert failure.value.details == {"need": 4, "answered": 3, "silent": ["node-1", "node-2"]}
    await eventually(lambda: share_counts(cluster) == [0] * 5)
    with pytest.raises(NotFound):
        await cluster.get("key")


async def test_a_full_disk_is_named_and_one_can_be_done_without(cluster, monkeypatch):
    append, full = NewFile.append, [cluster.disks["node-1"]]

    def append_unless_full(file, parts, *, sync):
        append(file, parts, sync=sync)
        if file._disk in full:
            raise OSError(errno.ENOSPC, "injected")

    monkeypatch.setattr(NewFile, "append", append_unless_full)
    await cluster.put("fits", value := os.urandom(3 * MIB))
    full.append(cluster.disks["node-2"])
    with pytest.raises(DiskFull, match="node-1 is full; the disk of node-2 is full"):
        await cluster.put("does not", bytes(8 * MIB))
    full.clear()
    await cluster.healthy()
    assert await cluster.get("fits", only=["node-1", "node-2", "node-3"]) == value


async def test_of_many_writers_on_one_version_exactly_one_wins(cluster):
    await cluster.put("key", b"first")
    puts = [cluster.put("key", bytes([n]), condition=Condition(one_of=[1])) for n in range(20)]
    outcomes = await asyncio.gather(*puts, return_exceptions=True)
    assert sum(isinstance(outcome, PreconditionFailed) for outcome in outcomes) == 19
    assert await cluster.get("key") == bytes([outcomes.index(2)])
    await eventually(lambda: share_counts(cluster) == [2] * 5)


async def test_concurrent_writers_each_get_a_version_of_their_own(cluster):
    versions = await asyncio.gather(*(cluster.put("key", bytes([n])) for n in range(50)))
    assert sorted(versions) == list(range(1, 51))
    for n, version in enumerate(versions):
        assert await cluster.get("key", version=version) == bytes([n])
    history = await cluster.history("key")
    assert [record.version for record in history] == list(range(1, 51))


async def test_a_write_commits_across_a_restart_of_the_coordinator(cluster):
    async def restart(_):
        await cluster.stop("coordinator")

    cluster.hooks["node-1", methods.PUT_SHARE] = restart
    put = asyncio.create_task(cluster.put("key", b"value"))
    await eventually(lambda: share_counts(cluster) == [1] * 5)
    await cluster.start("coordinator")
    assert await put == 1


async def test_a_destroy_has_erased_the_bytes_when_it_answers(cluster):
    await cluster.put("key", b"value")
    await cluster.put("key", os.urandom(100_000))
    shares = {node: stored.shares_named(cluster.data(node), "key") for node in cluster.nodes}
    await cluster.client.change(cluster.token, "key", ChangeRequest.DESTROY)
    for node, held in shares.items():
        assert len(held) == 2
        for share in held.values():
            assert not stored.files_holding(cluster.data(node), share[-64:])


@on_virtual_clock
async def test_a_delete_is_not_acknowledged_until_enough_nodes_have_its_record(cluster):
    async def fail(_):
        raise Unavailable("injected")

    await cluster.put("key", b"value")
    for node in ("node-1", "node-2"):
        cluster.hooks[node, methods.APPLY_RECORDS] = fail
    with pytest.raises(TooFewNodes, match="node-1 has not confirmed it; node-2"):
        await cluster.client.change(cluster.token, "key", ChangeRequest.DELETE)


async def test_rule_7_no_hash_of_a_secret_or_a_share_is_ever_sent(cluster):
    await cluster.put("key", secret := b"hunter2 and then some")
    await cluster.get("key")
    shares = [
        share
        for n in cluster.nodes
        for share in stored.shares_named(cluster.data(n), "key").values()
    ]
    await cluster.wipe("node-2")
    await cluster.stop("node-3")
    await cluster.start("node-2", "node-3")
    await cluster.healthy()

    blocks = [share[-256 - CHECKSUM_BYTES : -CHECKSUM_BYTES] for share in shares]
    telltales = [secret, *(share[-CHECKSUM_BYTES:] for share in shares)]
    for content in (secret, *shares, *blocks):
        for digest in (blake3(content).digest(), hashlib.sha256(content).digest()):
            telltales += [digest[:8], digest.hex()[:16].encode()]
    sent = [(seen, seen.message.SerializeToString()) for seen in cluster.traffic]
    assert not [seen for seen, message in sent if any(text in message for text in telltales)]
    carriers = {seen.method for seen, message in sent if any(b[:16] in message for b in blocks)}
    assert carriers == {methods.PUT_SHARE, methods.READ_BLOCK}
