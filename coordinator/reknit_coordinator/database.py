"""The catalog's database: opened, migrated, and used from the event loop without blocking it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from reknit_cluster import sqlite
from reknit_cluster.errors import SetupError
from reknit_cluster.group_commit import GroupCommit
from reknit_cluster.runtime import Runtime
from reknit_coordinator import tables

T = TypeVar("T")
_NAME = "the coordinator"


class Database:
    def __init__(self, path: Path, cluster: str, runtime: Runtime) -> None:
        self._path = path
        self._engine = sa.create_engine(
            "sqlite://", creator=partial(sqlite.connect, path), poolclass=sa.QueuePool
        )
        with sqlite.storage_errors(_NAME), self._transaction("BEGIN IMMEDIATE") as connection:
            self._migrate(connection)
            if not connection.execute(sa.select(tables.catalog)).first():
                first = {"id": runtime.random(16).hex(), "cluster": cluster, "sequence": 0}
                connection.execute(sa.insert(tables.catalog), first)
            catalog = connection.execute(sa.select(tables.catalog)).one()
        if catalog.cluster != cluster:
            raise SetupError(f"{path} is the catalog of another cluster; nothing was changed")
        self.catalog_id: str = catalog.id
        self._inode = path.stat().st_ino
        self.writes_done = 0
        self._writes = GroupCommit(self._counted_write, runtime)
        self._reads = GroupCommit(partial(self._transaction, "BEGIN"), runtime)
        self._scans = GroupCommit(partial(self._transaction, "BEGIN"), runtime)

    async def write(self, work: Callable[[sa.Connection], T]) -> T:
        """Run after all earlier writes, and return once it is durable."""
        with sqlite.storage_errors(_NAME):
            result = await self._writes.run(work)
            self.require_in_place()
        return result

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        """Run on a snapshot that has every write acknowledged before this call."""
        with sqlite.storage_errors(_NAME):
            return await self._reads.run(work)

    async def scan(self, work: Callable[[sa.Connection], T]) -> T:
        """Like `read`, for long work that should not hold up short reads."""
        with sqlite.storage_errors(_NAME):
            return await self._scans.run(work)

    def require_in_place(self) -> None:
        """SQLite would go on writing to a deleted file, and those writes would be lost."""
        if not self._path.exists() or self._path.stat().st_ino != self._inode:
            raise SetupError(f"the catalog {self._path} was removed while in use")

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
    def _counted_write(self) -> Iterator[sa.Connection]:
        with self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection
        self.writes_done += 1

    def _migrate(self, connection: sa.Connection) -> None:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "reknit_coordinator:migrations")
        try:
            command.upgrade(config, "head")
        except CommandError:
            raise SetupError(f"{self._path} has a format that needs a newer reknit") from None
