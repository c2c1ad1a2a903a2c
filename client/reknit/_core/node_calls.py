"""Calls to several nodes at once, none of which can hang the caller.

A node that is merely slow is waited for. A call is given up only when the roster shows that the
slow node has also stopped reporting to the coordinator.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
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
from reknit_cluster.model.manifest import Member, write_quorum
from reknit_coding.schemes.scheme import Scheme

T = TypeVar("T")


class NodeCalls(Generic[T]):
    """One operation's open calls, at most one per node. Leaving a `with` block cancels them."""

    def __init__(self, cluster: Cluster, *, large: bool = False) -> None:
        self._roster, self._loop = cluster.roster, asyncio.get_running_loop()
        self._slow_after_s = HEDGE_LARGE_S if large else HEDGE_S
        self.waiting: dict[Member, tuple[asyncio.Future[T], float]] = {}
        """Each call whose outcome has not been collected, with the time at which it started."""
        self.are_slow = False
        """Whether the last call of `outcomes` returned because its wait timed out."""
        self._unwatched: list[asyncio.Future[T]] = []
        """Calls with no done-callback yet. `_wait` adds one only to calls that are still open."""
        self._waker: asyncio.Future[bool] | None = None
        self._lacking = 0
        """How many more calls must end before `outcomes` returns."""

    def __enter__(self) -> "NodeCalls[T]":
        return self

    def cancel(self, *_: object) -> None:
        for call, _started in self.waiting.values():
            call.cancel()

    __exit__ = cancel

    def start(self, node: Member, begin: Callable[[Member], Awaitable[T]]) -> None:
        """Start `begin(node)`. A ReknitError that it raises becomes the outcome of the call."""
        call: asyncio.Future[T]
        try:
            begun = begin(node)
            call = begun if isinstance(begun, asyncio.Future) else asyncio.ensure_future(begun)
        except ReknitError as error:
            (call := self._loop.create_future()).set_exception(error)
        self._unwatched.append(call)
        self.waiting[node] = call, self._loop.time()

    async def outcomes(self, enough: int = 1) -> list[tuple[Member, T | ReknitError]]:
        """Wait until `enough` calls have ended, one has failed, or the rest count as slow.

        Returns the answer or error of each call that has ended, and removes it from `waiting`.
        """
        self.are_slow, self._lacking = False, min(enough, len(self.waiting))
        for call, _started in self.waiting.values():
            if call.done():
                self._lacking = 0 if call.exception() else self._lacking - 1
        if self._lacking > 0:
            await self._wait()
        ended: list[tuple[Member, T | ReknitError]] = []
        still_open, overdue_before = {}, self._loop.time() - 1.5 * self._slow_after_s
        for node, (call, started) in self.waiting.items():
            if call.done():
                if isinstance(error := call.exception(), ReknitError):
                    ended.append((node, error.with_traceback(None)))
                else:
                    ended.append((node, call.result()))
            elif started < overdue_before and not self._roster.state(node).up:
                call.cancel()
                silence = Unreachable(f"{node.name} has stopped answering", peer=node.name)
                ended.append((node, silence))
            else:
                still_open[node] = call, started
        self.waiting = still_open
        return ended

    async def _wait(self) -> None:
        for call in self._unwatched:
            if not call.done():
                call.add_done_callback(self._ended)
        self._unwatched, self._waker = [], self._loop.create_future()
        timer = self._loop.call_later(self._slow_after_s, self._wake, True)
        try:
            self.are_slow = await self._waker
        finally:
            timer.cancel()
        if self.are_slow:
            self._roster.refresh_soon()

    def _ended(self, call: "asyncio.Future[T]") -> None:
        self._lacking -= 1
        if call.cancelled() or call.exception() or self._lacking <= 0:
            self._wake(False)

    def _wake(self, is_late: bool) -> None:
        if self._waker and not self._waker.done():
            self._waker.set_result(is_late)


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


def require_write_quorum(scheme: Scheme, failures: Mapping[Member, ReknitError]) -> None:
    """Raise unless a write quorum is left once the nodes in `failures` are taken out."""
    if (left := scheme.n - len(failures)) < write_quorum(scheme):
        raise too_few("write", write_quorum(scheme), left, failures)


def full_among(failures: Mapping[Member, ReknitError]) -> list[str]:
    """Return the names of the nodes that failed because their disks are full."""
    return sorted(node.name for node, error in failures.items() if isinstance(error, DiskFull))
