"""A destroy that overtakes an order stops no job, and is nobody's fault."""

import os

import pytest

from reknit._core.admin.moving import start_move
from reknit_cluster.rpc import methods
from reknit_protos.coordinator_pb2 import ChangeRequest
from tests.support import stored
from tests.support.clusters.virtual import on_virtual_clock

NAMES = [f"key/{number}" for number in range(12)]


def destroy_under_orders(cluster, node, times):
    """Each of the node's first orders lists a version that it erases before it can look."""
    destroyed = []

    async def destroy(command):
        if command.order.shares and len(destroyed) < times:
            destroyed.append(name := command.order.shares[0].label.name)
            await cluster.client.change(cluster.token, name, ChangeRequest.DESTROY)

    cluster.hooks[node, methods.REPAIR] = destroy
    return destroyed


@pytest.mark.slow
@on_virtual_clock
async def test_a_move_to_another_group_outlasts_destroys_and_leaves_nothing_behind(cluster):
    for name in NAMES:
        await cluster.put(name, os.urandom(100_000))
    await cluster.add_group(5)
    destroyed = destroy_under_orders(cluster, "node-6", times=6)
    move = await start_move(cluster.client.cluster, cluster.token, "group-1", "group-2", "", "")
    job = await cluster.finished(move)
    assert (job.state, job.done, len(destroyed)) == ("succeeded", 6, 6)
    assert [len(shares) for shares in cluster.shares().values()] == [0] * 5 + [6] * 5
    assert not any(node.found_damaged for node in (await cluster.status()).nodes)


@on_virtual_clock
async def test_rule_6_damage_is_found_in_an_order_that_a_destroy_overtook(cluster):
    for name in NAMES:
        await cluster.put(name, b"value")
    stored.flip_a_bit(cluster.data("node-1"), NAMES[-1])
    destroyed = destroy_under_orders(cluster, "node-1", times=6)
    job = await cluster.upkeep("refresh")
    assert (job.state, job.done, len(destroyed)) == ("succeeded", 6, 6)
    assert [len(shares) for shares in cluster.shares().values()] == [6] * 5
    assert [node.found_damaged for node in (await cluster.status()).nodes] == [1, 0, 0, 0, 0]
    assert await cluster.get(NAMES[-1], only=["node-1", "node-2", "node-3"]) == b"value"
