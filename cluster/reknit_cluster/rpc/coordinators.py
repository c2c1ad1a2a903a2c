"""Calls a cluster's coordinators, and fails over between them.

One coordinator, the scheduler, holds a lease and runs the jobs. Some calls only it can serve.

A frozen coordinator cannot be told from a slow one. So after `LEASE_S` with no answer, a call
stays open (the coordinator may be slow) while the other coordinators are asked (it may be frozen).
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
    """A caller's list of coordinators, known by index, and its memory of which ones answer."""

    def __init__(self, identity: Identity, addresses: str, network: Network) -> None:
        self.addresses = split_addresses(addresses)
        self._identities = [replace(identity, serial=str(n)) for n in range(len(self.addresses))]
        self._network, self._are_several = network, len(self.addresses) > 1
        self._first = {False: 0, True: 0}
        """Which coordinator to ask first, keyed by whether the call needs the scheduler."""
        self._passed_over_until = [0.0] * len(self.addresses)

    def link(self, index: int) -> Link:
        return self._network.link(self._identities[index], self.addresses[index])

    def places_for_heartbeats(self) -> list[int]:
        """Return the indexes of the coordinators that a node should try, in turn, to report to."""
        indexes, now = range(len(self.addresses)), monotonic()
        return [index for index in indexes if self._passed_over_until[index] <= now] or list(
            indexes
        )

    def pass_over(self, index: int) -> None:
        """Send no heartbeats for a while to a coordinator that was silent for a whole lease.

        Another coordinator is about to take over. A node that went back to the silent one would go
        unheard for a second lease, and count as down. The pause is short, because the silent
        coordinator may have kept its lease.
        """
        self._passed_over_until[index] = monotonic() + limits.LEASE_S / 2

    async def ask(self, method: Unary[Ask, Answer], request: Ask, retry_s: float) -> Answer:
        """Make a call that is safe to repeat, for up to `retry_s`. Every coordinator is tried."""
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
        """Send the scheduler a call that is unsafe to repeat. Only a refused call is resent."""
        deadline = monotonic() + limits.FAILOVER_S
        while True:
            index = await self._find_scheduler() if self._are_several else 0
            try:
                return await self._call_scheduler(index, method, request)
            except NotScheduler:
                if monotonic() >= deadline:
                    raise
            await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def _find_scheduler(self) -> int:
        return (await self._ask_any(methods.FIND_SCHEDULER, Empty(), limits.COORDINATOR_RETRY_S))[0]

    async def _ask_any(
        self, method: Unary[Ask, Answer], request: Ask, retry_s: float
    ) -> tuple[int, Answer]:
        """Return the index of the first coordinator to answer, and its answer.

        Each coordinator has at most one try open at a time.
        """
        kind, retries = method in methods.FOR_THE_SCHEDULER, _Retries(retry_s)
        first = self._first[kind]
        tries = {self.link(first).begin(method, request): first}
        unasked = self._others(first)
        try:
            await self._wait_a_lease(first, *tries)
            while True:
                for call in [call for call in tries if call.done()]:
                    index, error = tries.pop(call), call.exception()
                    if not isinstance(error, Unreachable | NotScheduler):
                        self._first[kind] = index
                        return index, call.result()
                    if retries.allow_after(error):
                        tries[self._start(index, method, request, limits.RETRY_PAUSE_S)] = index
                    elif not (tries or unasked):
                        raise error
                tries |= {self._start(index, method, request): index for index in unasked}
                unasked = []
                await asyncio.wait(tries, return_when=asyncio.FIRST_COMPLETED)
        finally:
            _abandon(tries)

    async def _call_scheduler(self, index: int, method: Unary[Ask, Answer], request: Ask) -> Answer:
        """Call once, and stop waiting if another coordinator takes over from a silent scheduler."""
        call, successors = self.link(index).begin(method, request), list[asyncio.Future[Any]]()
        try:
            await self._wait_a_lease(index, call)
            if not call.done():
                successors = [
                    asyncio.create_task(self._await_takeover(p)) for p in self._others(index)
                ]
                await asyncio.wait([call, *successors], return_when=asyncio.FIRST_COMPLETED)
            if call.done():
                return call.result()
        finally:
            _abandon([call, *successors])
        raise Unreachable(
            f"the scheduler at {self.addresses[index]} fell silent and was replaced, "
            "so the request may or may not have taken effect",
            peer=self._identities[index].name,
        )

    async def _await_takeover(self, index: int) -> None:
        """Return once the coordinator at `index` is the scheduler."""
        while True:
            with suppress(Unreachable, NotScheduler):
                await self.link(index).call(methods.FIND_SCHEDULER, Empty())
                return
            await asyncio.sleep(limits.RETRY_PAUSE_S)

    async def _wait_a_lease(self, index: int, call: "asyncio.Future[Any]") -> None:
        """Wait up to LEASE_S for the call. If it is unanswered, later calls start elsewhere."""
        await asyncio.wait([call], timeout=limits.LEASE_S)
        if not call.done():
            for kind, first in self._first.items():
                if first == index:
                    self._first[kind] = (index + 1) % len(self.addresses)

    def _start(
        self, index: int, method: Unary[Ask, Answer], request: Ask, pause_s: float = 0
    ) -> "asyncio.Future[Answer]":
        async def call() -> Answer:
            await asyncio.sleep(pause_s)
            return await self.link(index).call(method, request)

        return asyncio.create_task(call())

    def _others(self, index: int) -> list[int]:
        return [other for other in range(len(self.addresses)) if other != index]


class _Retries:
    """The time for which one request may be retried. A failover in progress extends it."""

    def __init__(self, retry_s: float) -> None:
        self._began, self._retry_s = monotonic(), retry_s

    def allow_after(self, error: Unreachable | NotScheduler) -> bool:
        if isinstance(error, NotScheduler):
            self._retry_s = max(self._retry_s, limits.FAILOVER_S)
        return monotonic() - self._began < self._retry_s


def _abandon(calls: Iterable["asyncio.Future[Any]"]) -> None:
    for call in calls:
        if not (call.cancel() or call.cancelled()):
            call.exception()  # Retrieve the error, or asyncio would log it as unhandled.
