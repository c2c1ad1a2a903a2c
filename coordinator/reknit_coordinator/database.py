"""The catalog's database: opened, migrated, and used from the event loop without blocking it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from reknit_cluster.data_file import DataFile, set_aside_in
from reknit_cluster.disk import Disk
from reknit_cluster.errors import Damaged, SetupError
from reknit_cluster.group_commit import GroupCommit
from reknit_cluster.runtime import Runtime
from reknit_coordinator import tables, terms

T = TypeVar("T")
FORMAT = "1"


class Database:
    def __init__(self, disk: Disk, cluster: str, runtime: Runtime) -> None:
        """Open the catalog, or an empty one in place of a damaged one, and begin a term."""
        self.file = DataFile(disk, "catalog", "catalog.db", "the coordinator")
        self.term = runtime.random(16).hex()
        self.writes_done = 0
        self._disk, self._where = disk, disk.root / self.file.path
        self._engine = sa.create_engine(
            "sqlite://", creator=self.file.connect, poolclass=sa.QueuePool
        )
        self._writes = GroupCommit(self._counted_write, runtime)
        self.written = self._writes.committed
        self._reads = GroupCommit(partial(self._as_left, "BEGIN"), runtime)
        self._scans = GroupCommit(partial(self._as_left, "BEGIN"), runtime)
        self._sequence = 0
        try:
            with self.file.in_use():
                if damage := self.file.damage():
                    self.file.set_aside(damage)
            self.at_start(partial(self._open, cluster))
        except Exception:
            self._engine.dispose()
            raise

    def at_start(self, work: Callable[[sa.Connection], T]) -> T:
        """Like `write`, but it blocks, so it is only for before anything is served."""
        with self.file.in_use(), self._transaction("BEGIN IMMEDIATE") as connection:
            return work(connection)

    async def write(self, work: Callable[[sa.Connection], T]) -> T:
        """Run after all earlier writes, and return once it is durable."""
        with self.file.in_use():
            result = await self._writes.run(work)
            self.file.require_kept()
        return result

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        """Run on a snapshot that has every write acknowledged before this call."""
        with self.file.in_use():
            return await self._reads.run(work)

    async def scan(self, work: Callable[[sa.Connection], T]) -> T:
        """Like `read`, for long work that should not hold up short reads."""
        with self.file.in_use():
            return await self._scans.run(work)

    def set_aside(self) -> list[str]:
        return set_aside_in(self._disk)

    async def aclose(self) -> None:
        for queue in (self._writes, self._reads, self._scans):
            await queue.drain()
        self._engine.dispose()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sa.Connection]:
        with self._engine.begin() as connection:
            connection.exec_driver_sql(begin)
            yield connection

    @contextmanager
    def _as_left(self, begin: str) -> Iterator[sa.Connection]:
        """SQLite would work on in a file over which an old copy was put."""
        sequence = self._sequence
        with self._transaction(begin) as connection:
            term, found = _place(connection)
            if term != self.term or found < sequence:
                raise Damaged("the catalog was overwritten while in use")
            yield connection

    @contextmanager
    def _counted_write(self) -> Iterator[sa.Connection]:
        with self._as_left("BEGIN IMMEDIATE") as connection:
            yield connection
            _, sequence = _place(connection)
        self._sequence = sequence
        self.writes_done += 1

    def _open(self, cluster: str, db: sa.Connection) -> None:
        is_new = not sa.inspect(db).has_table("alembic_version")
        if is_new or db.exec_driver_sql("SELECT * FROM alembic_version").scalar() != FORMAT:
            self._migrate(db)
        if is_new:
            db.execute(sa.insert(tables.catalog), {"cluster": cluster, "term": "", "sequence": 0})
        if db.execute(sa.select(tables.catalog.c.cluster)).scalar_one() != cluster:
            raise SetupError(f"{self._where} is the catalog of another cluster; it was not changed")
        terms.begin(db, self.term)

    def _migrate(self, connection: sa.Connection) -> None:
        from alembic import command
        from alembic.config import Config
        from alembic.util import CommandError

        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "reknit_coordinator:migrations")
        try:
            command.upgrade(config, "head")
        except CommandError:
            raise SetupError(f"{self._where} has a format that needs a newer reknit") from None


def _place(db: sa.Connection) -> tuple[str, int]:
    term, sequence = db.exec_driver_sql("SELECT term, sequence FROM catalog").first() or ("", 0)
    return term, sequence
