"""Runs the catalog's transactions from the event loop, for one term (one scheduler's run).

Every transaction first checks that the term is still current, and a write locks the row that holds
the term. So all writes have one order, whichever coordinator makes them, and a coordinator that has
missed a change of term can do nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

import sqlalchemy as sa

from reknit_cluster.disk.group_commit import GroupCommit
from reknit_cluster.errors import DiskFull
from reknit_cluster.runtime import Runtime
from reknit_coordinator.catalog import terms
from reknit_coordinator.catalog.version_rows import last_sequence
from reknit_coordinator.storage import schema
from reknit_coordinator.storage.engine import EmbeddedStorage, Storage
from reknit_coordinator.storage.prepared import Prepared
from reknit_coordinator.storage.tables import catalog

T = TypeVar("T")
P = ParamSpec("P")
Work: TypeAlias = Callable[Concatenate[sa.Connection, P], T]


class Database:
    """Runs functions on the catalog in batched transactions, until the term ends."""

    def __init__(self, storage: Storage, term: str, runtime: Runtime) -> None:
        self.storage, self.term, self.limits = storage, term, runtime.limits
        self.has_ended = False
        self.writes_done = 0
        place = sa.select(catalog.c.sequence).where(
            catalog.c.term == term, catalog.c.run == storage.server_run
        )
        self._position, self._locked_position = Prepared(place), Prepared(place.with_for_update())
        self._writes = GroupCommit(self._counted_write, storage.write_count, runtime)
        self.written = self._writes.committed
        self._reads = GroupCommit(partial(self._fenced, writes=False), storage.write_count, runtime)
        self._scans = GroupCommit(partial(self._fenced, writes=False), storage.write_count, runtime)
        self._sequence = 0

    @classmethod
    def alone(cls, storage: Storage, cluster: str, runtime: Runtime) -> "Database":
        """Open a catalog that no other coordinator uses, and begin a term."""
        term = runtime.random(16).hex()
        with storage.in_use(), storage.transaction(writes=True) as db:
            schema.prepare(db, cluster, storage.where)
            terms.begin(db, term, storage.server_run)
        return cls(storage, term, runtime)

    def at_start(self, work: Callable[[sa.Connection], T]) -> T:
        """Like `write`, but blocking. Use this only before the coordinator serves anything."""
        with self.storage.in_use(), self._fenced(writes=True) as connection:
            return work(connection)

    async def write(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Run `work(db, ...)` after all earlier writes, and return its result once durable.

        If `work` raises, none of its writes are kept. If it returns an error, its writes are
        committed, and the error is then raised here.
        """
        with self.storage.in_use():
            result = await self._writes.run(lambda db: work(db, *args, **kwargs))
            self.storage.require_kept()
        return result

    async def write_each(
        self, works: Sequence[Callable[[sa.Connection], T]]
    ) -> list[T | Exception]:
        """Like `write` for several pieces of work. Returns the result or error of each."""
        outcomes: list[T | Exception] = []
        futures = self._writes.begin(works)
        try:
            for future in futures:
                try:
                    with self.storage.in_use():
                        outcomes.append(await future)
                except Exception as failure:
                    outcomes.append(failure)
        finally:
            # If the caller was cancelled, keep asyncio from logging the errors that nobody read.
            for future in futures:
                future.cancel()
        with self.storage.in_use():
            self.storage.require_kept()
        return outcomes

    async def read(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Run short work, on a snapshot that has every write acknowledged before this call."""
        with self.storage.in_use():
            if not isinstance(self.storage, EmbeddedStorage):
                return await self._reads.run(lambda db: work(db, *args, **kwargs))
            self.require_term()
            sequence = self._sequence
            with self.storage.inline_read() as connection:
                self._require_position(self._position.first(connection), sequence)
                return work(connection, *args, **kwargs)

    async def scan(self, work: Work[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Like `read`, for long work that should not hold up short reads."""
        with self.storage.in_use():
            return await self._scans.run(lambda db: work(db, *args, **kwargs))

    def notice(self, sequence: int) -> bool:
        """Note the catalog's sequence number. Returns whether another coordinator has written."""
        if is_news := sequence > self._sequence:
            self._sequence = sequence
            self.writes_done += 1
            self.written.notify()
        return is_news

    def require_room(self) -> None:
        if self.storage.is_full:
            raise DiskFull.on("the coordinator")

    def require_term(self) -> None:
        if self.has_ended:
            raise self.storage.fenced_error()

    async def aclose(self) -> None:
        for queue in (self._writes, self._reads, self._scans):
            await queue.drain()

    @contextmanager
    def _fenced(self, *, writes: bool) -> Iterator[sa.Connection]:
        """Open a transaction. Raises if the term has ended, or an older catalog was restored."""
        self.require_term()
        sequence = self._sequence
        with self.storage.transaction(writes=writes) as connection:
            place = self._locked_position if writes else self._position
            self._require_position(place.first(connection), sequence)
            yield connection

    def _require_position(self, found: Any, sequence: int) -> None:
        if found is None or found.sequence < sequence:
            self.has_ended = True
        self.require_term()

    @contextmanager
    def _counted_write(self) -> Iterator[sa.Connection]:
        with self._fenced(writes=True) as connection:
            yield connection
            sequence = last_sequence(connection)
        self._sequence = max(self._sequence, sequence)
        self.writes_done += 1
