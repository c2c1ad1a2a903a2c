"""Calls to several nodes at once, none of which can hang the caller.

A slow node is waited for. One that has also stopped reporting to the coordinator is not.
"""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from typing import Generic, TypeVar

from reknit._core.cluster import Cluster
from reknit_cluster.errors import (
    DiskFull,
    Forbidden,
    ReknitError,
    TooFewNodes,
    Unauthenticated,
    Unreachable,
)
from reknit_cluster.limits import HEDGE_LARGE_S, HEDGE_S
from reknit_cluster.model.manifest import Member

T = TypeVar("T")


class NodeCalls(Generic[T]):
    def __init__(self, cluster: Cluster, *, large: bool = False) -> None:
        self._cluster, self._loop = cluster, asyncio.get_running_loop()
        self._patience_s = HEDGE_LARGE_S if large else HEDGE_S
        self.waiting: dict[Member, tuple[asyncio.Future[T], float]] = {}
        self.are_slow = False
        """The last wait for outcomes ran out."""
        self._waker: asyncio.Future[bool] | None = None
        self._lacking = 0

    def __enter__(self) -> "NodeCalls[T]":
        return self

    def __exit__(self, *_: object) -> None:
        for call, _started in self.waiting.values():
            call.cancel()

    def start(self, node: Member, begin: Callable[[Member], Awaitable[T]]) -> None:
        call: asyncio.Future[T]
        try:
            begun = begin(node)
            call = begun if isinstance(begun, asyncio.Future) else asyncio.ensure_future(begun)
        except ReknitError as error:
            (call := self._loop.create_future()).set_exception(error)
        call.add_done_callback(self._ended)
        self.waiting[node] = call, self._loop.time()

    async def outcomes(self, enough: int = 1) -> dict[Member, T | ReknitError]:
        """Return the calls that have ended: once enough have, one has failed, or it is slow."""
        self.are_slow = False
        if not any(call.done() for call, _ in self.waiting.values()):
            self._waker, self._lacking = self._loop.create_future(), min(enough, len(self.waiting))
            timer = self._loop.call_later(self._patience_s, self._wake, True)
            try:
                self.are_slow = await self._waker
            finally:
                timer.cancel()
        if self.are_slow:
            self._cluster.refresh_soon()
        ended: dict[Member, T | ReknitError] = {}
        too_early = self._loop.time() - 1.5 * self._patience_s
        for node, (call, started) in self.waiting.items():
            if call.done():
                error = call.exception()
                ended[node] = (
                    error.with_traceback(None) if isinstance(error, ReknitError) else call.result()
                )
            elif started < too_early and not self._cluster.state(node).up:
                call.cancel()
                ended[node] = Unreachable(f"{node.name} has stopped answering", peer=node.name)
        for node in ended:
            del self.waiting[node]
        return ended

    def _ended(self, call: "asyncio.Future[T]") -> None:
        self._lacking -= 1
        if call.cancelled() or call.exception() or self._lacking <= 0:
            self._wake(False)

    def _wake(self, is_late: bool) -> None:
        if self._waker and not self._waker.done():
            self._waker.set_result(is_late)


async def prove_slow(cluster: Cluster, calls: "Collection[asyncio.Future[T]]") -> bool:
    """Wait until small calls have all ended, or one has failed. Says if that took too long."""
    if all(call.done() for call in calls):
        return False
    ended, late = await asyncio.wait(calls, timeout=HEDGE_S, return_when=asyncio.FIRST_EXCEPTION)
    if is_slow := bool(late) and not any(call.exception() for call in ended):
        cluster.refresh_soon()
    return is_slow


def too_few(
    action: str, need: int, answered: int, failures: Mapping[Member, ReknitError]
) -> ReknitError:
    """Return the one error that best explains why too few nodes took part."""
    for refusal in (Unauthenticated, Forbidden):
        if failures and all(isinstance(error, refusal) for error in failures.values()):
            return next(iter(failures.values()))
    reasons = {
        node.name: str(error) if node.name in str(error) else f"{node.name}: {error}"
        for node, error in failures.items()
    }
    error = TooFewNodes.to(action, need, answered, reasons)
    if full := full_among(failures):
        return DiskFull(str(error), **error.details | {"full": full})
    return error


def full_among(failures: Mapping[Member, ReknitError]) -> list[str]:
    return sorted(node.name for node, error in failures.items() if isinstance(error, DiskFull))
