"""Runs database work off the event loop, many callers to one transaction and one fsync."""

import asyncio
from asyncio import Future
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import repeat
from typing import Any, Generic, TypeVar

from reknit_cluster.errors import Overloaded, ReknitError, Unavailable
from reknit_cluster.limits import TRANSACTION_WRITES_MAX
from reknit_cluster.runtime import Runtime, Signal

Connection = TypeVar("Connection")
T = TypeVar("T")
Work = Callable[[Connection], T]
Opener = Callable[[], AbstractContextManager[Connection]]


class GroupCommit(Generic[Connection]):
    """A queue of database work, run in batches that each share one transaction.

    Work runs in the order of arrival, and its caller gets the result only after the commit.

    Work that raises leaves nothing in the database: the transaction is rolled back. With `reruns`,
    each piece of work then runs again alone, and without it the whole batch fails. A refusal, which
    is a ReknitError raised before the work's first write, needs no rollback and costs the batch
    nothing. `write_count` tells the two apart: it must rise with every write.

    Work that must both write and refuse returns its error, which is raised after the commit.
    """

    def __init__(
        self,
        transaction: Opener[Connection],
        write_count: Work[Connection, int],
        runtime: Runtime,
        *,
        reruns: bool = True,
    ) -> None:
        self._reruns = reruns
        self.committed = Signal()
        """Notified after each transaction, even if its callers were cancelled."""
        self._transaction, self._write_count, self._runtime = transaction, write_count, runtime
        self._waiting: deque[tuple[Work[Connection, Any], Future[Any], int]] = deque()
        self._weight = 0
        self._worker: asyncio.Task[None] | None = None

    async def run(self, work: Work[Connection, T], weight: int = 1) -> T:
        """Run work and return once it has committed. `weight` is how many requests it serves."""
        return await self.begin([work], weight)[0]

    def begin(self, works: Sequence[Work[Connection, T]], weight: int = 1) -> list[Future[T]]:
        """Queue work, and return a future for each piece. Work runs even if its future is
        cancelled.
        """
        waiting_max = self._runtime.limits.database_waiting_max
        if self._weight + weight * len(works) > waiting_max:
            raise Overloaded(f"{waiting_max:,} requests are waiting for a database")
        loop = asyncio.get_running_loop()
        futures: list[Future[T]] = [loop.create_future() for _ in works]
        self._waiting.extend(zip(works, futures, repeat(weight)))
        self._weight += weight * len(works)
        if self._worker is None or self._worker.done():
            self._worker = loop.create_task(self._work())
        return futures

    async def drain(self) -> None:
        while self._worker and not self._worker.done():
            await asyncio.shield(self._worker)

    async def _work(self) -> None:
        while self._waiting:
            batch, before = [], self._weight
            while self._waiting and before - self._weight < TRANSACTION_WRITES_MAX:
                work, future, weight = self._waiting.popleft()
                batch.append((work, future))
                self._weight -= weight
            outcomes = await self._runtime.offload(partial(self._commit, [w for w, _ in batch]))
            self.committed.notify()
            for (_, future), outcome in zip(batch, outcomes, strict=True):
                if future.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    future.set_exception(outcome)
                else:
                    future.set_result(outcome)

    def _commit(self, works: list[Work[Connection, Any]]) -> list[Any]:
        outcomes, raised_by_work = [], None
        try:
            with self._transaction() as connection:
                for work in works:
                    writes_before = self._write_count(connection)
                    try:
                        outcomes.append(work(connection))
                    except ReknitError as error:
                        if self._write_count(connection) != writes_before:
                            raised_by_work = error
                            raise
                        outcomes.append(error)
        except Exception as failure:
            if isinstance(failure, ReknitError) and failure is not raised_by_work:
                # The transaction itself failed. It may have committed, so no work may run again.
                return [failure] * len(works)
            if len(works) > 1 and self._reruns:
                return [self._commit([work])[0] for work in works]
            others = Unavailable("another write in the batch failed") if raised_by_work else failure
            return [failure if at == len(outcomes) else others for at in range(len(works))]
        return outcomes
