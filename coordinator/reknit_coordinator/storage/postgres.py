"""A catalog in PostgreSQL, which any number of coordinators share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import (
    BadRequest,
    DiskFull,
    NotScheduler,
    ReknitError,
    SetupError,
    Unreachable,
)

_DISK_FULL, _READ_ONLY, _IDLE_TOO_LONG = "53100", "25006", "25P03"
_UNTRANSLATABLE = "22P05"  # A character that the database's encoding lacks.
_GONE = ("42P01", "3F000")  # A table or schema is missing, as in the middle of a restore.
_SILENCE_MS = int(1000 * limits.LEASE_S)
_SESSION = f"""
SET idle_in_transaction_session_timeout = {_SILENCE_MS};
SET tcp_user_timeout = {_SILENCE_MS};
SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""  # The two timeouts make a coordinator that is paused or cut off lose its locks quickly.


class PostgresStorage:
    """A pool of connections to the catalog's database, set up so that commits are durable."""

    is_shared, is_full = True, False
    server_run: sa.ColumnElement[str] = sa.literal_column(
        "extract(epoch FROM pg_postmaster_start_time())::text"
    )

    def __init__(self, url: str) -> None:
        try:
            import psycopg
        except ImportError:
            raise SetupError(
                "a catalog in PostgreSQL needs psycopg: install reknit with the extra [postgres]"
            ) from None
        try:
            if not url.startswith(("postgresql://", "postgres://")):
                raise psycopg.ProgrammingError
            given = psycopg.conninfo.conninfo_to_dict(url)
            host, port, name = (str(given.get(key, "")) for key in ("host", "port", "dbname"))
            # Part of a password was parsed as the host, port or database name.
            if "@" in host + name or port.strip("0123456789,"):
                raise psycopg.ProgrammingError
        except (psycopg.ProgrammingError, UnicodeError):  # The error would quote the password.
            raise SetupError(
                "the catalog must be a URL such as postgresql://user:password@host/database, "
                "with any '@' or '/' in the password as %40 or %2F"
            ) from None
        self.where = f"the database {name} at {host or 'localhost'}"
        settings = {
            "application_name": "reknit",
            "client_encoding": "UTF8",  # The default would be the database's own encoding.
            "connect_timeout": int(limits.LEASE_S),
            "tcp_user_timeout": 2 * _SILENCE_MS,
            "keepalives_idle": int(limits.LEASE_S),
            "keepalives_interval": 1,
            "target_session_attrs": "read-write",  # So that a URL may list a primary's standbys.
        } | given

        def connect() -> psycopg.Connection:
            connection = psycopg.connect(**settings)  # type: ignore[arg-type]
            connection.write_count = 0  # type: ignore[attr-defined]
            try:
                if connection.execute("SHOW fsync").fetchone() != ("on",):
                    raise SetupError(f"{self.where} has fsync off, so it could lose any write")
                connection.execute(_SESSION)
                connection.commit()
            except BaseException:
                connection.close()
                raise
            return connection

        # Hide parameters from errors: names are not secret, but do not belong in logs.
        self._engine = sa.create_engine(
            "postgresql+psycopg://",
            creator=connect,
            isolation_level="READ COMMITTED",
            hide_parameters=True,
        )
        # The dialect's events, since listening to the connection's would slow every statement.
        for event in ("do_execute", "do_executemany", "do_execute_no_params"):
            sa.event.listen(self._engine, event, _count_write)
        self._snapshots = self._engine.execution_options(isolation_level="REPEATABLE READ")

    @contextmanager
    def transaction(self, *, writes: bool) -> Iterator[sa.Connection]:
        """Open a transaction.

        A lost connection raises Unreachable, so that work that may have committed is not run again.
        """
        try:
            with (self._engine if writes else self._snapshots).begin() as connection:
                yield connection
        except sa.exc.DBAPIError as failure:
            state = getattr(failure.orig, "sqlstate", None)
            if state == _DISK_FULL:
                raise DiskFull.on("the catalog") from None
            is_away = isinstance(failure, sa.exc.OperationalError) or failure.connection_invalidated
            if not (is_away or state in (_READ_ONLY, _IDLE_TOO_LONG, *_GONE)):
                raise
            self._engine.dispose()
            raise Unreachable(f"{self.where} cannot be used: {_reason(failure)}") from None

    def write_count(self, connection: sa.Connection) -> int:
        return int(connection.connection.write_count)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DataError as failure:
            if getattr(failure.orig, "sqlstate", None) == _UNTRANSLATABLE:
                raise BadRequest(
                    "the request has a character that the encoding of the catalog's database "
                    "lacks: leave it out, or have the catalog moved to a UTF8 database"
                ) from None
            raise BadRequest("the request has a NUL character, or too large a number") from None
        except sa.exc.ProgrammingError as failure:  # For example, a missing privilege.
            raise SetupError(f"{self.where} cannot be used: {_reason(failure)}") from None

    def fenced_error(self) -> ReknitError:
        return NotScheduler("the coordinators are choosing a scheduler")

    def require_kept(self) -> None:
        """Do nothing: a commit that PostgreSQL has confirmed is durable."""

    def tend(self) -> None:
        """Do nothing: PostgreSQL watches its own files."""

    def set_aside(self) -> list[str]:
        return []

    def close(self) -> None:
        self._engine.dispose()


def _count_write(cursor: Any, sql: str, *_: object) -> None:
    """Count every statement but a SELECT as a write, whether or not it changes a row."""
    cursor.connection.write_count += not sql.startswith("SELECT")


def _reason(failure: sa.exc.DBAPIError) -> str:
    return str(failure.orig).partition("\n")[0]
