"""Where a catalog is kept, and the embedded kind: one SQLite file, for one coordinator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import sqlalchemy as sa

from reknit_cluster.disk.data_file import DataFile, set_aside_in
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import Damaged, ReknitError


class Storage(Protocol):
    where: str
    """For messages. It has no password."""
    is_shared: bool
    server_run: sa.ColumnElement[str]
    """Changes when the engine may have lost commits unseen, as in a failover to a replica."""

    def transaction(self, *, writes: bool) -> AbstractContextManager[sa.Connection]:
        """One that only reads has a snapshot. This blocks."""

    def in_use(self) -> AbstractContextManager[None]:
        """Turn the engine's errors into ours."""

    def require_kept(self) -> None:
        """Call after a write, and before it is acknowledged."""

    def fenced_error(self) -> ReknitError:
        """Return the error for a catalog that is in another term, or has gone back."""

    @property
    def is_full(self) -> bool: ...

    def tend(self) -> None:
        """Call now and then. Raises SetupError, on which the coordinator stops. This blocks."""

    def set_aside(self) -> list[str]: ...

    def close(self) -> None: ...


class EmbeddedStorage:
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
        """A snapshot for the event loop's own thread. A few rows cost less than a switch would.

        Fetch whole results: a cursor that is left open would keep later glances in the past.
        """
        connection = self._inline_connection = self._inline_connection or self._engine.connect()
        (driver := _driver(connection)).execute("BEGIN")
        try:
            yield connection
        finally:
            driver.rollback()

    def in_use(self) -> AbstractContextManager[None]:
        return self._file.in_use()

    def require_kept(self) -> None:
        self._file.require_kept()

    def fenced_error(self) -> ReknitError:
        """SQLite would work on in a file over which an old copy was put."""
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
