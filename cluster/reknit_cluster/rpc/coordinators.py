"""The way to a cluster's coordinators, by a list of addresses. Callers fail over between them.

A frozen coordinator cannot be told from a slow one. So a call that has had no answer for `LEASE_S`
stays open, in case the coordinator is slow, while the others are asked, in case it is frozen.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import NotScheduler, Unreachable
from reknit_cluster.model.addresses import split_addresses
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Answer, Ask, Link, Network, Unary
from reknit_cluster.runtime import monotonic
from reknit_protos.transport_pb2 import Empty


class Coordinators:
    def __init__(self, identity: Identity, addresses: str, network: Network) -> None:
        self.addresses = split_addresses(addresses)
        self._identities = [replace(identity, serial=str(n)) for n in range(len(self.addresses))]
        self._network, self._are_several = network, len(self.addresses) > 1
        self._first = {False: 0, True: 0}
        """The place to ask first: for any call, and for one that needs the scheduler."""
        self._passed_over_until = [0.0] * len(self.addresses)

    def link(self, turn: int) -> Link:
        place = turn % len(self.addresses)
        return self._network.link(self._identities[place], self.addresses[place])

    def places_for_heartbeats(self) -> list[int]:
        """A node has one stream of heartbeats, so it tries these one after another."""
        places, now = range(len(self.addresses)), monotonic()
        return [place for place in places if self._passed_over_until[place] <= now] or list(places)

    def pass_over(self, place: int) -> None:
        """For one that was silent for a lease. Its successor is about to take over.

        A node that came back to it before then would be unheard for another lease, and count as
        down. It is passed over only briefly, since it may have kept the lease.
        """
        self._passed_over_until[place] = monotonic() + limits.LEASE_S / 2

    async def ask(self, method: Unary[Ask, Answer], request: Ask, retry_s: float) -> Answer:
        """For a call that is safe to repeat. Each coordinator gets at least one try."""
        if self._are_several:
            return (await self._ask_any(method, request, retry_s))[1]
        retries = _Retries(retry_s)
        while True:
            try:
                return await self.link(0).call(method, request)
            except (Unreachable, NotScheduler) as error:
                if not retries.allow_after(error):
                    raise
            await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def ask_once(self, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """For a call whose second try could undo another's work. Only the scheduler takes those."""
        deadline = monotonic() + limits.FAILOVER_S
        while True:
            place = await self._find_scheduler() if self._are_several else 0
            try:
                return await self._call_scheduler(place, method, request)
            except NotScheduler:
                if monotonic() >= deadline:
                    raise
            await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def _find_scheduler(self) -> int:
        return (await self._ask_any(methods.FIND_SCHEDULER, Empty(), limits.COORDINATOR_RETRY_S))[0]

    async def _ask_any(
        self, method: Unary[Ask, Answer], request: Ask, retry_s: float
    ) -> tuple[int, Answer]:
        """Return the first answer, and the place of its coordinator. Each has one try at a time."""
        kind, retries = method in methods.FOR_THE_SCHEDULER, _Retries(retry_s)
        first = self._first[kind]
        tries = {self.link(first).begin(method, request): first}
        unasked = self._others(first)
        try:
            await self._wait_a_lease(first, *tries)
            while True:
                for call in [call for call in tries if call.done()]:
                    place, error = tries.pop(call), call.exception()
                    if not isinstance(error, Unreachable | NotScheduler):
                        self._first[kind] = place
                        return place, call.result()
                    if retries.allow_after(error):
                        tries[self._start(place, method, request, limits.RETRY_PAUSE_S)] = place
                    elif not (tries or unasked):
                        raise error
                tries |= {self._start(place, method, request): place for place in unasked}
                unasked = []
                await asyncio.wait(tries, return_when=asyncio.FIRST_COMPLETED)
        finally:
            _abandon(tries)

    async def _call_scheduler(self, place: int, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """Call once, and stop waiting if another coordinator takes over from a silent scheduler."""
        if not self._are_several:
            return await self.link(place).call(method, request)
        call, successors = self.link(place).begin(method, request), list[asyncio.Future[Any]]()
        try:
            await self._wait_a_lease(place, call)
            if not call.done():
                successors = [asyncio.create_task(self._takeover(p)) for p in self._others(place)]
                await asyncio.wait([call, *successors], return_when=asyncio.FIRST_COMPLETED)
            if call.done():
                return call.result()
        finally:
            _abandon([call, *successors])
        raise Unreachable(
            f"the scheduler at {self.addresses[place]} fell silent and was replaced, "
            "so the request may or may not have taken effect",
            peer=self._identities[place].name,
        )

    async def _takeover(self, place: int) -> None:
        """Return once the coordinator at this place is the scheduler."""
        while True:
            with suppress(Unreachable, NotScheduler):
                await self.link(place).call(methods.FIND_SCHEDULER, Empty())
                return
            await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def _wait_a_lease(self, place: int, call: "asyncio.Future[Any]") -> None:
        """If the coordinator stays silent, later calls of both kinds go to another one first."""
        await asyncio.wait([call], timeout=limits.LEASE_S)
        if not call.done():
            for kind, first in self._first.items():
                if first == place:
                    self._first[kind] = (place + 1) % len(self.addresses)

    def _start(
        self, place: int, method: Unary[Ask, Answer], request: Ask, pause_s: float = 0
    ) -> "asyncio.Future[Answer]":
        async def call() -> Answer:
            await asyncio.sleep(pause_s)
            return await self.link(place).call(method, request)

        return asyncio.create_task(call())

    def _others(self, place: int) -> list[int]:
        return [other for other in range(len(self.addresses)) if other != place]


class _Retries:
    """How long one request is tried again. A failover that is under way extends that time."""

    def __init__(self, retry_s: float) -> None:
        self._began, self._retry_s = monotonic(), retry_s

    def allow_after(self, error: Unreachable | NotScheduler) -> bool:
        if isinstance(error, NotScheduler):
            self._retry_s = max(self._retry_s, limits.FAILOVER_S)
        return monotonic() - self._began < self._retry_s


def _abandon(calls: Iterable["asyncio.Future[Any]"]) -> None:
    for call in calls:
        if not (call.cancel() or call.cancelled()):
            call.exception()  # Otherwise asyncio would log a failure that nobody needs.
