"""Calls to several nodes at once, none of which can hang the caller.

A slow node is waited for. One that has also stopped reporting to the coordinator is not.
"""

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any, Generic, TypeVar

from reknit._direct.cluster import Cluster
from reknit_cluster.errors import (
    DiskFull,
    Forbidden,
    ReknitError,
    TooFewNodes,
    Unauthenticated,
    Unreachable,
)
from reknit_cluster.limits import HEDGE_LARGE_S, HEDGE_S
from reknit_cluster.manifest import Member
from reknit_cluster.runtime import monotonic

T = TypeVar("T")


class NodeCalls(Generic[T]):
    def __init__(self, cluster: Cluster, *, large: bool = False) -> None:
        self._cluster = cluster
        self._patience_s = HEDGE_LARGE_S if large else HEDGE_S
        self._calls: dict[Member, tuple[asyncio.Task[T | ReknitError], float]] = {}

    def __enter__(self) -> "NodeCalls[T]":
        return self

    def __exit__(self, *_: object) -> None:
        for call, _started in self._calls.values():
            call.cancel()

    @property
    def waiting(self) -> list[Member]:
        return list(self._calls)

    def start(self, node: Member, call: Coroutine[Any, Any, T]) -> None:
        task = asyncio.create_task(_outcome(call))
        task.add_done_callback(lambda _: call.close())  # It may be cancelled before it begins.
        self._calls[node] = task, monotonic()

    async def outcomes(self) -> dict[Member, T | ReknitError]:
        """Return the calls that have ended, as soon as there is one, or none if all are slow."""
        tasks = [task for task, _ in self._calls.values()]
        done, _ = await asyncio.wait(
            tasks, timeout=self._patience_s, return_when=asyncio.FIRST_COMPLETED
        )
        if not done:
            self._cluster.refresh_soon()
        ended: dict[Member, T | ReknitError] = {}
        for node, (task, started) in self._calls.items():
            if task.done():
                ended[node] = task.result()
            elif (
                monotonic() - started > 1.5 * self._patience_s and not self._cluster.state(node).up
            ):
                task.cancel()
                ended[node] = Unreachable(f"{node.name} has stopped answering", peer=node.name)
        for node in ended:
            del self._calls[node]
        return ended


async def _outcome(call: Coroutine[Any, Any, T]) -> T | ReknitError:
    try:
        return await call
    except ReknitError as error:
        return error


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
