"""The interface to a catalog's database, and its SQLite implementation for a single coordinator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import sqlalchemy as sa

from reknit_cluster.disk.data_file import DataFile, set_aside_in
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import Damaged, ReknitError


class Storage(Protocol):
    """A database that holds a catalog."""

    where: str
    """The database's location, for messages. Never includes a password."""
    is_shared: bool
    server_run: sa.ColumnElement[str]
    """SQL for a value that changes whenever commits may have been lost, as in a failover."""

    def transaction(self, *, writes: bool) -> AbstractContextManager[sa.Connection]:
        """Open a transaction, blocking. A read-only transaction sees one snapshot."""

    def write_count(self, connection: sa.Connection) -> int:
        """Return a count that rises with each write on a connection. Makes no query."""

    def in_use(self) -> AbstractContextManager[None]:
        """Return a context that turns the database's errors into Reknit's."""

    def require_kept(self) -> None:
        """Raise if the database file was removed or damaged. Call before acknowledging a write."""

    def fenced_error(self) -> ReknitError:
        """Return the error to raise if another scheduler took over, or a backup was restored."""

    @property
    def is_full(self) -> bool: ...

    def tend(self) -> None:
        """Check the database's files, blocking. A SetupError from this stops the coordinator."""

    def set_aside(self) -> list[str]: ...

    def close(self) -> None: ...


class EmbeddedStorage:
    """A catalog in one SQLite file, in the coordinator's data folder."""

    is_shared = False
    server_run: sa.ColumnElement[str] = sa.literal_column("''")

    def __init__(self, disk: Disk) -> None:
        self._disk, self._file = disk, DataFile(disk, "catalog", "catalog.db", "the coordinator")
        self.where = str(disk.root / self._file.path)
        self._engine = sa.create_engine(
            "sqlite://", creator=self._file.connect, poolclass=sa.QueuePool
        )
        self._inline_connection: sa.Connection | None = None

    def replace_if_damaged(self) -> "EmbeddedStorage":
        with self.in_use():
            if damage := self._file.damage():
                self._file.set_aside(damage)
        return self

    @contextmanager
    def transaction(self, *, writes: bool) -> Iterator[sa.Connection]:
        with self._engine.begin() as connection:
            _driver(connection).execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield connection

    @contextmanager
    def inline_read(self) -> Iterator[sa.Connection]:
        """Open a snapshot on the event loop's thread. A short read costs less than a thread hop.

        Fetch whole results, since a cursor left open would hold later reads to this snapshot.
        """
        connection = self._inline_connection = self._inline_connection or self._engine.connect()
        (driver := _driver(connection)).execute("BEGIN")
        try:
            yield connection
        finally:
            driver.rollback()

    def write_count(self, connection: sa.Connection) -> int:
        return int(_driver(connection).total_changes)

    def in_use(self) -> AbstractContextManager[None]:
        return self._file.in_use()

    def require_kept(self) -> None:
        self._file.require_kept()

    def fenced_error(self) -> ReknitError:
        """Report an overwritten file, since no other coordinator can have taken over."""
        return Damaged("the catalog was overwritten while in use")

    @property
    def is_full(self) -> bool:
        return self._file.reserve.is_spent

    def tend(self) -> None:
        self._file.require_sound()
        self._file.reserve.tend()

    def set_aside(self) -> list[str]:
        return set_aside_in(self._disk)

    def close(self) -> None:
        if self._inline_connection:
            self._inline_connection.close()
        self._inline_connection = None
        self._engine.dispose()


def _driver(connection: sa.Connection) -> Any:
    return connection.connection.dbapi_connection
