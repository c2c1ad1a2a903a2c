"""A write is acknowledged only once it is on stable storage."""

import asyncio
import errno
import os
from contextlib import aclosing
from unittest.mock import AsyncMock

import pytest

from reknit_cluster.disk import files, sqlite
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import Conflict, DiskFull, ReknitError, SetupError, Unavailable
from reknit_cluster.limits import SMALL_BYTES
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.model.labels import Label
from reknit_cluster.model.manifest import Member
from reknit_cluster.runtime import Runtime
from reknit_node.store.share_format import share_key
from reknit_node.store.share_store import ShareStore
from tests.support import stored

ME = Member(Identity("c", Role.NODE, "node-1"), "g", 1)


async def keep(store, name, block):
    label = Label(name, bytes(16), "g", "shamir:n=5,need=3", 1 << 20)
    async with aclosing(store.draft(label)) as draft:
        await draft.append(block)
        assert await store.keep([draft]) == [None]
    return label


def test_every_commit_is_synced(tmp_path):
    connection = sqlite.connect(tmp_path / "any.db")
    assert connection.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL.
    connection.close()


async def test_a_file_and_then_its_name_are_synced_before_the_index_lists_it(tmp_path, monkeypatch):
    synced = []

    def record(descriptor):
        file = os.fstat(descriptor)
        synced.append((file.st_ino, file.st_size, stored.query(tmp_path, "SELECT key FROM shares")))

    async with aclosing(ShareStore(Disk(tmp_path), ME, Runtime())) as store:
        monkeypatch.setattr(files, "sync_file", record)
        await keep(store, "large", bytes(100_000))
    (path,) = tmp_path.glob("store/shares/*/*")
    assert (path.stat().st_ino, path.stat().st_size, []) in synced[:-1]
    assert (synced[-1][0], synced[-1][2]) == (path.parent.stat().st_ino, [])


async def test_a_full_index_refuses_the_write_and_keeps_the_rest(tmp_path):
    class SmallDisk(Disk):
        def database(self, path):
            connection = super().database(path)
            connection.execute("PRAGMA max_page_count = 12")
            return connection

    async with aclosing(ShareStore(SmallDisk(tmp_path), ME, Runtime())) as store:
        label = await keep(store, "first", b"x" * 256)
        with pytest.raises(DiskFull, match="the disk of node-1 is full"):
            await keep(store, "second", bytes(60_000))
        assert (await store.read_block(label, 0), store.summary().shares) == (b"x" * 256, 1)


async def test_nothing_is_acknowledged_into_a_deleted_index(tmp_path):
    async with aclosing(ShareStore(Disk(tmp_path), ME, Runtime())) as store:
        (tmp_path / "store" / "index.db").unlink()
        with pytest.raises(Unavailable, match="removed or damaged while in use"):
            await keep(store, "key", bytes(256))


async def test_a_store_of_a_later_release_is_left_alone(tmp_path):
    await ShareStore(Disk(tmp_path), ME, Runtime()).aclose()
    stored.query(tmp_path, "PRAGMA user_version = 2")
    with pytest.raises(SetupError, match="format 2, which needs a newer reknit"):
        ShareStore(Disk(tmp_path), ME, Runtime())


async def test_work_that_writes_and_then_raises_leaves_the_index_as_it_was(tmp_path):
    def regrets(index):
        index.erase(share_key(label))
        raise Conflict("too late")

    async with aclosing(ShareStore(Disk(tmp_path), ME, Runtime())) as store:
        label = await keep(store, "first", b"x" * 256)
        large, refused = await asyncio.gather(
            keep(store, "large", bytes(100_000)), store.transact(regrets), return_exceptions=True
        )
        assert isinstance(refused, Conflict)
        assert await store.read_block(label, 0) == b"x" * 256
        assert await store.read_block(large, 0) == bytes(100_000)


async def test_rule_10_a_failed_batch_does_not_run_again_over_the_files_that_it_moved(tmp_path):
    def fail(_):
        raise OSError(errno.EIO, "input/output error")

    store, size = ShareStore(Disk(tmp_path), ME, Runtime()), 2 * SMALL_BYTES
    label = await keep(store, "key", b"a" * size)
    await (draft := store.draft(label)).append(b"b" * size)
    await draft.seal()
    draft.seal = AsyncMock()  # So that all three pieces of work are queued for one transaction.
    outcomes = await asyncio.gather(
        store.displace([label]),
        store.keep_rebuilt([draft]),
        store.transact(fail),
        return_exceptions=True,
    )
    assert all(isinstance(outcome, ReknitError) for outcome in outcomes)
    await store.displace([label])
    assert await store.read_block(label, 0, displaced=True) == b"a" * size
    await store.aclose()
