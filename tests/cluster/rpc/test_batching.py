"""Calls that share a stream: each has its own deadline, and a broken stream is opened again."""

import asyncio

import pytest

from reknit_cluster.errors import Unreachable
from reknit_cluster.limits import CALL_TIMEOUT_S, OVERDUE_POLL_S
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_protos.transport_pb2 import Empty
from tests.support.clusters.virtual import on_virtual_clock
from tests.support.waiting import eventually


def stall_health(cluster):
    cluster.hooks["coordinator", methods.GET_HEALTH] = lambda _: asyncio.Event().wait()
    return cluster.link("gateway", "coordinator")


@on_virtual_clock
async def test_a_stalled_call_times_out_and_holds_up_no_other(cluster):
    link, began = stall_health(cluster), monotonic()
    stalled = link.begin(methods.GET_HEALTH, Empty())
    await link.call(methods.FIND_SCHEDULER, Empty())
    assert monotonic() - began < 0.1
    with pytest.raises(Unreachable, match="timed out"):
        await stalled
    assert CALL_TIMEOUT_S <= monotonic() - began <= CALL_TIMEOUT_S + 2 * OVERDUE_POLL_S


@on_virtual_clock
async def test_a_broken_stream_fails_its_calls_and_the_next_call_opens_another(cluster):
    link = stall_health(cluster)
    calls = [link.begin(methods.GET_HEALTH, Empty()) for _ in range(3)]
    await eventually(lambda: len(cluster.requests(methods.GET_HEALTH)) == 3)
    await cluster.stop("coordinator")
    for call in calls:
        with pytest.raises(Unreachable, match="unreachable"):
            await call
    await cluster.start("coordinator")
    await link.call(methods.FIND_SCHEDULER, Empty())
