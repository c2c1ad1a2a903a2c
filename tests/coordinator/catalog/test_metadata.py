"""Metadata, retention, expiry and mounts: on the nodes too, and never a cause of loss."""

import pytest

from reknit._core.admin import mounts
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, NotFound, PreconditionRequired, TooFewNodes
from reknit_cluster.model.labels import Extent
from reknit_cluster.model.metadata import Metadata
from reknit_cluster.model.records import METADATA_ID, MOUNT_ID
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import (
    AbortRequest,
    ChangeRequest,
    CommitRequest,
    Condition,
    MountRequest,
    Settings,
)
from tests.support import catalogs
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


async def configure(cluster, name, **settings):
    await cluster.client.configure(cluster.token, name, Settings(**settings))


async def metadata(cluster, name):
    return Metadata.from_json((await cluster.client.describe(cluster.token, name)).metadata_json)


async def mount(cluster, action, path):
    await mounts.change(cluster.client.cluster, cluster.token, path, action)


@pytest.mark.parametrize("fate", ["lost", "restored"])
@pytest.mark.limits(page_bytes=1000)
@on_virtual_clock
async def test_settings_and_mounts_come_back_from_the_nodes(cluster, fate):
    custom = {"note": "x" * limits.CUSTOM_VALUE_BYTES_MAX}
    await cluster.put("secret/key", b"doomed")
    await configure(cluster, "key", max_versions=1)
    if fate == "restored":
        await catalogs.back_up(cluster)
    await configure(cluster, "key", max_versions=2)
    for value in (b"1", b"2", b"3"):
        await cluster.put("key", value, idempotency_key=value.decode())
    for number in range(5):
        await configure(cluster, f"empty/{number}", custom=custom, cas_required=True)
    await mount(cluster, MountRequest.ADD, "kv/")
    await mount(cluster, MountRequest.REMOVE, "secret/")
    before = await metadata(cluster, "key")

    await catalogs.lose(cluster)
    await cluster.start("coordinator")
    await cluster.healthy()
    assert list(await mounts.find(cluster.client.cluster, cluster.token)) == ["kv/"]
    assert await metadata(cluster, "key") == before
    assert [record.destroyed for record in await cluster.history("key")] == [True, False, False]
    assert await cluster.put("key", b"3", idempotency_key="3") == 3
    for number in range(5):
        assert (await metadata(cluster, f"empty/{number}")).custom == custom
    with pytest.raises(PreconditionRequired):
        await cluster.put("empty/0", b"")
    with pytest.raises(NotFound, match="was destroyed"):
        await cluster.get("secret/key")


@on_virtual_clock
async def test_a_setting_is_refused_unless_enough_nodes_can_record_it(cluster):
    await cluster.put("key", b"value")
    await cluster.stop("node-1", "node-2")
    await cluster.down("node-1", "node-2")
    with pytest.raises(TooFewNodes):
        await configure(cluster, "key", max_versions=1)
    assert (await metadata(cluster, "key")).max_versions == 0


@on_virtual_clock
async def test_a_clock_hides_a_version_and_never_erases_it(cluster):
    await configure(cluster, "key", delete_after_s=100)
    await cluster.put("key", b"value")
    cluster.runtime.ahead_s += 101
    with pytest.raises(NotFound, match="has expired"):
        await cluster.get("key")
    assert not (await cluster.client.page(cluster.token)).entries
    await cluster.client.change(cluster.token, "key", ChangeRequest.UNDELETE)
    assert await cluster.get("key") == b"value"


@on_virtual_clock
async def test_a_read_of_the_latest_survives_its_being_pruned(cluster):
    async def overtake(_):
        cluster.hooks.clear()
        await cluster.put("key", b"new")
        await eventually(lambda: not any(old & set(held) for held in cluster.shares().values()))

    await configure(cluster, "key", max_versions=1)
    await cluster.put("key", b"old")
    old = set(cluster.shares()["node-1"])
    cluster.hooks["node-1", methods.READ_BLOCK] = overtake
    assert await cluster.get("key", only=["node-1", "node-2", "node-3"]) == b"new"


@pytest.mark.limits(erased_at_once=2)
@on_virtual_clock
async def test_a_large_mount_is_removed_in_steps_and_a_late_write_does_not_outlive_it(cluster):
    for number in range(5):
        await cluster.put(f"secret/{number}", b"value")
    await mount(cluster, MountRequest.REMOVE, "secret/")
    with pytest.raises(NotFound, match="no mount"):
        await cluster.put("secret/late", b"value", condition=Condition(mount="secret/"))
    await eventually(lambda: not any(cluster.shares().values()))


@pytest.mark.parametrize("reserved", [METADATA_ID, MOUNT_ID])
@on_virtual_clock
async def test_no_put_can_take_the_place_of_metadata(cluster, reserved):
    await cluster.put("key", b"value")
    extent = await cluster.extent("key")
    forged = Extent(extent.label._replace(version_id=reserved), extent.width).to_wire()
    with pytest.raises(BadRequest):
        await cluster.ask(methods.COMMIT, CommitRequest(extent=forged))
    with pytest.raises(BadRequest):
        await cluster.ask(methods.ABORT, AbortRequest(label=forged.label))
