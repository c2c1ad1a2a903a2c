"""Clocks that disagree are measured and named, and no valid token is called unauthenticated."""

from copy import copy

import pytest

from reknit._core.clock_skew import judge_clocks
from reknit_cluster.errors import Unavailable
from reknit_cluster.rpc import methods
from reknit_protos.transport_pb2 import Empty
from tests.support.clusters.virtual import on_virtual_clock


async def restart_ahead(cluster, ahead_s, *names):
    shared, cluster.runtime = cluster.runtime, copy(cluster.runtime)
    cluster.runtime.ahead_s = ahead_s
    await cluster.stop(*names)
    await cluster.start(*names)
    skewed, cluster.runtime = cluster.runtime, shared
    return skewed


def about_clocks(status):
    return [warning.partition(":")[0] for warning in status.warnings if "clock" in warning]


@on_virtual_clock
async def test_nodes_that_drift_are_named_early_and_stop_writes_only_when_far_ahead(cluster):
    await cluster.put("key", b"value")
    assert not about_clocks(await cluster.status())
    clock = await restart_ahead(cluster, -150, "node-1", "node-2")
    status = await cluster.until(lambda s: len(about_clocks(s)) == 2 and s.health == "healthy")
    assert about_clocks(status)[0].endswith("minutes behind the others")
    assert status.writable
    await cluster.put("key", b"value")

    clock.ahead_s = 600
    with pytest.raises(Unavailable, match=r"the clock of node-1 is (about )?10 minutes ahead"):
        await cluster.put("key", b"other")
    status = await cluster.until(lambda status: "behind" not in str(status.warnings))
    assert about_clocks(status) == [
        f"the clock of node-{n} is 10 minutes ahead of the others" for n in (1, 2)
    ]
    assert (status.health, status.writable) == ("degraded", False)
    with pytest.raises(Unavailable, match="the clock of node-2 is 10 minutes ahead"):
        await cluster.client.require_writable()
    assert await cluster.get("key") == b"value"

    clock.ahead_s = 0
    await cluster.until(lambda status: status.writable and not about_clocks(status))
    await cluster.client.require_writable()


@on_virtual_clock
async def test_a_coordinator_that_is_far_ahead_is_named_in_every_refusal(cluster):
    await restart_ahead(cluster, 600, "coordinator")
    for call in (cluster.status, cluster.client.require_writable, lambda: cluster.get("key")):
        with pytest.raises(Unavailable, match=r"the clock of (the )?coordinator is .*10 minutes"):
            await call()
    health = await cluster.client.cluster.ask(methods.GET_HEALTH, Empty())
    offsets = judge_clocks(health, cluster.client.cluster)
    assert [name for name, seconds in offsets.items() if abs(seconds) > 300] == ["coordinator"]
    assert not health.writable
