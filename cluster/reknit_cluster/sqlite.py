"""SQLite as both services need it: durable, private, and with errors that name their cause."""

import errno
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from reknit_cluster.errors import DiskFull, Unavailable
from reknit_cluster.files import private_opener, sync_folder
from reknit_cluster.limits import CALL_TIMEOUT_S


def connect(path: Path) -> sqlite3.Connection:
    """Open or create a database. The caller begins its own transactions."""
    if not path.exists():
        os.close(private_opener(str(path), os.O_CREAT | os.O_WRONLY))
        sync_folder(path.parent)
    connection = sqlite3.connect(
        path, timeout=CALL_TIMEOUT_S, isolation_level=None, check_same_thread=False
    )
    try:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")  # With less, a power cut loses commits.
        connection.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the drive's cache.
        connection.execute("PRAGMA secure_delete = ON")
    except sqlite3.Error:
        connection.close()
        raise
    return connection


@contextmanager
def storage_errors(service: str) -> Iterator[None]:
    """Turn a failure of the disk or the database into DiskFull or Unavailable."""
    try:
        yield
    except Exception as failure:
        cause = getattr(failure, "orig", failure)  # SQLAlchemy wraps the driver's error.
        if isinstance(cause, sqlite3.Error):
            full = getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
            reason = str(cause)
        elif isinstance(cause, OSError) and cause.errno:
            full, reason = cause.errno in (errno.ENOSPC, errno.EDQUOT), os.strerror(cause.errno)
        else:
            raise
        if full:
            raise DiskFull(f"the disk of {service} is full") from None
        raise Unavailable(f"{service} cannot use its data folder: {reason}") from None
