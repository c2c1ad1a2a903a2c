"""Shares that are kept from one plan of a repair to the next never hide a loss."""

import asyncio
from contextlib import aclosing

import pytest

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import ShareUnusable
from reknit_cluster.limits import SHARE_CACHE_S
from reknit_cluster.model.labels import Extent
from reknit_cluster.runtime import Runtime
from reknit_node.api.drills import corrupt_share
from reknit_node.plans.share_cache import ShareCache
from reknit_node.store.share_store import ShareStore
from reknit_protos.node_pb2 import Records
from reknit_protos.shares_pb2 import Record
from tests.node.store.test_durability import ME, keep
from tests.support.clusters.virtual import on_virtual_clock

BLOCK = b"x" * 256


async def rot(store, label):
    await corrupt_share(store._disk, store, label)


@pytest.fixture
async def store(tmp_path):
    async with aclosing(ShareStore(Disk(tmp_path), ME, Runtime())) as store:
        yield store


@pytest.fixture
async def shares(store):
    return (Extent(await keep(store, "key", BLOCK), len(BLOCK)),)


@pytest.mark.parametrize(
    ("first", "second", "is_kept"), [(b"1", b"1", True), (b"1", b"2", False), (b"", b"", False)]
)
async def test_only_the_same_series_is_spared_the_disk(store, shares, first, second, is_kept):
    cache = ShareCache(store)
    (await cache.holds(first, shares)).blocks.clear()
    await rot(store, shares[0].label)
    assert await cache.holds(second, shares) == ([is_kept], {0: BLOCK} if is_kept else {})


async def destroy(store, label):
    record = Record(name=label.name, version_id=label.version_id, version=1, destroyed=True)
    await store.apply(Records(incarnation=store.incarnation, records=[record]))


async def displace(store, label):
    await store.displace([label])


async def find_damage(store, label):
    await rot(store, label)
    with pytest.raises(ShareUnusable):
        await store.read_block(label, 0)


@pytest.mark.parametrize("lose", [destroy, displace, find_damage])
async def test_a_share_that_the_store_has_lost_is_not_fed_in(store, shares, lose):
    cache = ShareCache(store)
    await cache.holds(b"1", shares)
    await lose(store, shares[0].label)
    assert await cache.holds(b"1", shares) == ([False], {})


@on_virtual_clock
async def test_they_are_soon_forgotten(cluster):
    await cluster.put("key", b"value")
    store, shares = cluster.nodes["node-1"].store, (await cluster.extent("key"),)
    await cluster.stop("coordinator")  # Or it would repair the share.
    cache = ShareCache(store)
    await cache.holds(b"1", shares)
    await rot(store, shares[0].label)
    assert (await cache.holds(b"1", shares)).held == [True]
    await asyncio.sleep(SHARE_CACHE_S)
    assert (await cache.holds(b"1", shares)).held == [False]
