"""Private files that survive a power cut, and folders that one process owns.

The REST client imports this on Windows too, so `fcntl` is imported only where it is used.
"""

import ctypes
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from reknit_cluster.errors import SetupError

# The flag of sync_file_range(2) that starts writeback without waiting. Any error then shows in the
# later fsync.
_SYNC_FILE_RANGE_WRITE = 2


def read_file(path: Path, what: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read {what} at {path}: {error.strerror}") from None


def write_file(path: Path, content: bytes) -> None:
    make_folder(path.parent)
    try:
        with replacing(path) as file:
            file.write(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that only its owner can read, and replace `path` atomically and durably."""
    try:
        descriptor, draft = tempfile.mkstemp(prefix=".reknit-", dir=path.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            sync_file(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    sync_folder(path.parent)


def private_opener(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def make_folder(path: Path) -> None:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_folder(path.parent)


def sync_file(descriptor: int) -> None:
    import fcntl

    # On macOS, fsync stops at the drive's cache.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        fcntl.fcntl(descriptor, full_sync)
    else:
        os.fsync(descriptor)


def begin_writeback(descriptor: int) -> None:
    """Start writing a file to disk, on Linux, so that a later fsync has little to wait for."""
    if call := _sync_file_range():
        call(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), _SYNC_FILE_RANGE_WRITE)


@cache
def _sync_file_range() -> Any:
    return getattr(ctypes.CDLL(None), "sync_file_range", None)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_file(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Create the folder if need be, and keep other processes out of it."""
    import fcntl

    make_folder(folder)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"another reknit process is using {folder}: stop it first") from None
        yield
    finally:
        os.close(descriptor)
