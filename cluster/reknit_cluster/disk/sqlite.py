"""SQLite for nodes and coordinators: durable, private, and with errors that name their cause."""

import errno
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from reknit_cluster.disk.files import private_opener, sync_folder
from reknit_cluster.errors import Damaged, DiskFull, ReknitError, Unavailable
from reknit_cluster.limits import CALL_TIMEOUT_S

_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
# How SQLite's messages start when the file's header, or a text value, is corrupt.
_DAMAGE_TEXTS = ("unsupported file format", "Could not decode")


def connect(path: Path) -> sqlite3.Connection:
    """Open or create a database. The caller begins its own transactions."""
    if not path.exists():
        os.close(private_opener(str(path), os.O_CREAT | os.O_WRONLY))
        sync_folder(path.parent)
    connection = sqlite3.connect(
        path, timeout=CALL_TIMEOUT_S, isolation_level=None, check_same_thread=False
    )
    try:
        configure(connection)
    except Exception:
        connection.close()
        raise
    return connection


def configure(connection: sqlite3.Connection) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # NORMAL loses commits in a power cut.
    connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the drive's cache.
    connection.execute("PRAGMA secure_delete = ON")


@contextmanager
def storage_errors(service: str) -> Iterator[None]:
    """Re-raise failures of the disk or the database as DiskFull, Damaged or Unavailable."""
    try:
        yield
    except Exception as failure:
        if error := explained(failure, service):
            raise error from None
        raise


def explained(failure: BaseException, service: str) -> ReknitError | None:
    """Turn a failure of the disk or the database into DiskFull, Damaged or Unavailable."""
    cause = getattr(failure, "orig", failure)  # SQLAlchemy wraps the driver's error.
    if isinstance(cause, sqlite3.Error):
        code, reason = getattr(cause, "sqlite_errorcode", 0) & 0xFF, str(cause)
        if code in _DAMAGE_CODES or reason.startswith(_DAMAGE_TEXTS):
            return Damaged(f"the database of {service} is damaged")
        full = code == sqlite3.SQLITE_FULL
    elif isinstance(cause, OSError) and cause.errno:
        full, reason = cause.errno in (errno.ENOSPC, errno.EDQUOT), os.strerror(cause.errno)
    else:
        return None
    if full:
        return DiskFull.on(service)
    return Unavailable(f"{service} cannot use its data folder: {reason}")
