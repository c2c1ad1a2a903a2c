"""A put whose writer died does not outlive a destroy of its name."""

import asyncio

import pytest

from reknit_cluster.errors import NotFound, PreconditionFailed, TooFewNodes, Unavailable
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest, Condition, MountRequest
from tests.support import catalogs
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually

pytestmark = pytest.mark.limits(aborts_max=0)  # As if each gateway died.


async def abandon(cluster, name):
    with (
        catalogs.failing(cluster, methods.COMMIT, ["coordinator"]),
        pytest.raises(Unavailable, match="injected"),
    ):
        await cluster.put(name, b"abandoned")


async def destroy(cluster, name, **fields):
    request = ChangeRequest(name=name, action=ChangeRequest.DESTROY, **fields)
    await cluster.ask(methods.CHANGE, request)


def held(cluster):
    return {len(shares) for shares in cluster.shares().values()}


@pytest.mark.parametrize("catalog", ["kept", pytest.param("lost", marks=pytest.mark.slow)])
@on_virtual_clock
async def test_a_destroyed_name_does_not_come_back_in_lost_and_found(cluster, catalog):
    await cluster.put("key", b"value")
    for name in ("key", "never committed", "secret/in a mount", "key2"):
        await abandon(cluster, name)
    await destroy(cluster, "key")
    with pytest.raises(NotFound):
        await destroy(cluster, "never committed")
    await cluster.ask(
        methods.CHANGE_MOUNT, MountRequest(path="secret/", action=MountRequest.REMOVE)
    )
    assert held(cluster) == {1}
    await (cluster.stop("coordinator") if catalog == "kept" else catalogs.lose(cluster))
    await cluster.start("coordinator")
    await asyncio.sleep(cluster.runtime.limits.abandoned_s)
    await cluster.until(lambda status: status.warnings)
    entries = (await cluster.client.page(cluster.token)).entries
    assert [entry.name for entry in entries] == ["lost+found/key2"]


@pytest.mark.slow
@on_virtual_clock
async def test_rule_10_only_a_destroy_of_the_whole_name_aborts_its_puts(cluster):
    for _ in range(2):
        await cluster.put("key", b"value")
    await abandon(cluster, "key")
    await destroy(cluster, "key", versions=[1])
    with pytest.raises(PreconditionFailed):
        await destroy(cluster, "key", condition=Condition(one_of=[1]))
    with pytest.raises(NotFound):
        await destroy(cluster, "lost+found/key")
    assert held(cluster) == {2}


@pytest.mark.slow
@on_virtual_clock
async def test_rule_10_a_put_that_follows_a_destroy_is_found_if_its_commit_is_lost(cluster):
    await cluster.put("key", b"first")
    await destroy(cluster, "key")
    with catalogs.failing(cluster):
        await cluster.put("key", b"second")
        await catalogs.lose(cluster)
    await cluster.start("coordinator")
    assert await cluster.get("lost+found/key") == b"second"


@pytest.mark.slow
@on_virtual_clock
async def test_a_put_that_is_about_to_commit_follows_the_destroy(cluster):
    await cluster.put("key", b"first")
    cluster.traffic.clear()
    cluster.hooks["coordinator", methods.COMMIT] = lambda _: eventually(
        lambda: len(cluster.requests(methods.LIST_STRAYS)) >= 4
    )
    put = asyncio.create_task(cluster.put("key", b"second"))
    await eventually(lambda: held(cluster) == {2})
    await destroy(cluster, "key")
    assert (await put, await cluster.get("key")) == (2, b"second")


@pytest.mark.slow
@on_virtual_clock
async def test_a_destroy_is_acknowledged_only_once_enough_nodes_have_listed_their_puts(cluster):
    await cluster.put("key", b"value")
    await abandon(cluster, "key")
    with (
        catalogs.failing(cluster, methods.LIST_STRAYS, ["node-1", "node-2"]),
        pytest.raises(TooFewNodes, match="should be sent again"),
    ):
        await destroy(cluster, "key")
    cluster.hooks["node-1", methods.LIST_STRAYS] = lambda _: asyncio.Event().wait()
    await destroy(cluster, "key")
    assert held(cluster) == {0}
