"""How a caller finds a coordinator that answers. The clock is virtual, so every time is exact."""

import asyncio
import functools
from math import inf

import pytest

from reknit_cluster.errors import NotFound, NotScheduler, Unreachable
from reknit_cluster.limits import (
    CALL_TIMEOUT_S,
    COORDINATOR_RETRY_S,
    FAILOVER_S,
    LEASE_S,
    RETRY_PAUSE_S,
)
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.runtime import monotonic
from reknit_protos.transport_pb2 import Empty
from tests.simulation.clock import Loop

TAKEOVER_S = LEASE_S + 0.5  # A little after a caller has begun to doubt its first try.
SLOW_S = CALL_TIMEOUT_S - 1


class Fake:
    """A coordinator, and the link to it. It answers with itself."""

    def __init__(self, *, delay_s=0, serves_from=0, schedules_from=inf, error=None):
        self.delay_s, self.error, self.calls = delay_s, error, []
        self.serves_from, self.schedules_from = serves_from, schedules_from

    async def call(self, method, request, *, timeout_s=CALL_TIMEOUT_S):
        self.calls.append(method)
        delay_s = self.delay_s(method) if callable(self.delay_s) else self.delay_s
        await asyncio.sleep(min(delay_s, timeout_s))
        if delay_s > timeout_s:
            raise Unreachable("timed out")
        if self.error:
            raise self.error
        needs_lease = method in methods.FOR_THE_SCHEDULER
        if monotonic() < (self.schedules_from if needs_lease else self.serves_from):
            raise NotScheduler("not yet")
        return self

    def begin(self, method, request):
        return asyncio.create_task(self.call(method, request))


def way_to(*fakes):
    class Network:
        def link(self, _, address):
            return by_address[address]

    by_address = {f"host-{place}:8201": fake for place, fake in enumerate(fakes)}
    identity = Identity("cluster", Role.COORDINATOR, "coordinator")
    return Coordinators(identity, ",".join(by_address), Network())


def ask(way, method=methods.LOCATE, retry_s=COORDINATOR_RETRY_S):
    return way.ask(method, Empty(), retry_s)


def on_virtual_clock(test):
    async def leaving_no_task(**arguments):
        await test(**arguments)
        await asyncio.sleep(RETRY_PAUSE_S / 10)
        assert len(asyncio.all_tasks()) == 1

    @functools.wraps(test)
    def run(**arguments):
        with asyncio.Runner(loop_factory=Loop) as runner:
            runner.run(leaving_no_task(**arguments))

    return run


@pytest.mark.parametrize("method", [methods.COMMIT, methods.GET_STATUS], ids=lambda m: m.name)
@pytest.mark.parametrize("frozen_at", range(3))
@on_virtual_clock
async def test_a_frozen_coordinator_delays_no_call_beyond_the_takeover(method, frozen_at):
    successor = Fake(serves_from=TAKEOVER_S, schedules_from=TAKEOVER_S)
    fakes = [Fake(serves_from=inf), successor]
    fakes.insert(frozen_at, Fake(delay_s=inf))
    assert await ask(way_to(*fakes), method) is successor
    assert monotonic() <= TAKEOVER_S + 2 * RETRY_PAUSE_S


@on_virtual_clock
async def test_a_silence_is_waited_for_once_and_not_again_for_the_scheduler():
    way = way_to(frozen := Fake(delay_s=inf), successor := Fake(schedules_from=LEASE_S))
    assert await ask(way) is successor
    assert await way.ask_once(methods.CHANGE, Empty()) is successor
    assert (monotonic(), frozen.calls) == (LEASE_S, [methods.LOCATE])


@on_virtual_clock
async def test_a_single_try_goes_to_the_successor_of_a_frozen_scheduler():
    way = way_to(frozen := Fake(delay_s=inf), successor := Fake(schedules_from=TAKEOVER_S))
    assert await way.ask_once(methods.CHANGE, Empty()) is successor
    assert monotonic() <= TAKEOVER_S + 2 * RETRY_PAUSE_S
    assert (frozen.calls + successor.calls).count(methods.CHANGE) == 1


@on_virtual_clock
async def test_a_single_try_that_a_scheduler_freezes_on_fails_at_the_takeover_unrepeated():
    freezing = Fake(delay_s=lambda m: inf if m is methods.CHANGE else 0, schedules_from=0)
    way = way_to(freezing, successor := Fake(schedules_from=TAKEOVER_S))
    with pytest.raises(Unreachable, match="may or may not have taken effect"):
        await way.ask_once(methods.CHANGE, Empty())
    assert monotonic() <= TAKEOVER_S + 2 * RETRY_PAUSE_S
    assert methods.CHANGE not in successor.calls


@pytest.mark.parametrize("others", [0, 1])
@on_virtual_clock
async def test_a_slow_scheduler_is_asked_once_and_heard(others):
    slow = Fake(delay_s=SLOW_S, schedules_from=0)
    way = way_to(slow, *[Fake() for _ in range(others)])
    assert await ask(way, methods.GET_STATUS) is slow
    assert await way.ask_once(methods.CHANGE, Empty()) is slow
    assert [slow.calls.count(m) for m in (methods.GET_STATUS, methods.CHANGE)] == [1, 1]


@on_virtual_clock
async def test_an_answer_or_a_refusal_in_time_troubles_no_other_coordinator():
    way = way_to(first := Fake(delay_s=LEASE_S / 2), second := Fake())
    assert await ask(way) is first
    first.error = NotFound("no such name")
    with pytest.raises(NotFound):
        await ask(way)
    assert not second.calls


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("error", "retry_s", "tried_for_s"),
    [(Unreachable, 0, 0), (Unreachable, 2, 2), (NotScheduler, 0, FAILOVER_S)],
)
@on_virtual_clock
async def test_a_caller_gives_up_in_time_having_tried_each(count, error, retry_s, tried_for_s):
    fakes = [Fake(error=error("no")) for _ in range(count)]
    with pytest.raises(error):
        await ask(way_to(*fakes), retry_s=retry_s)
    assert all(fake.calls for fake in fakes)
    assert tried_for_s <= monotonic() <= tried_for_s + 2 * RETRY_PAUSE_S


@on_virtual_clock
async def test_heartbeats_keep_from_a_silent_coordinator_until_the_takeover_and_not_for_ever():
    way, alone = way_to(Fake(), Fake()), way_to(Fake())
    way.pass_over(0)
    alone.pass_over(0)
    await asyncio.sleep(TAKEOVER_S - LEASE_S)
    assert (way.places_for_heartbeats(), alone.places_for_heartbeats()) == ([1], [0])
    await asyncio.sleep(LEASE_S)
    assert way.places_for_heartbeats() == [0, 1]


@on_virtual_clock
async def test_a_cancelled_caller_leaves_no_try_open():
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(ask(way_to(Fake(delay_s=inf), Fake(delay_s=inf))), TAKEOVER_S)
