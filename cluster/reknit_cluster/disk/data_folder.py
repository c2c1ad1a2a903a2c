"""A service's data folder. Every file operation passes through here, so a fake can stand in.

Every method blocks. Paths are relative to the folder, and none is made from a secret's name.
"""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from reknit_cluster.disk import files, sqlite
from reknit_cluster.errors import Unavailable


class Disk:
    """The file operations under one data folder, `root`. Files are readable only by their owner."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def database(self, path: str) -> sqlite3.Connection:
        files.make_folder((self.root / path).parent)
        return sqlite.connect(self.root / path)

    def make_folder(self, path: str) -> None:
        files.make_folder(self.root / path)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def size_bytes(self) -> int:
        return shutil.disk_usage(self.root).total

    def allocate(self, path: str, size: int) -> None:
        """Create a file that really occupies `size` bytes of the disk: not a sparse one."""
        with open(self.root / path, "wb", opener=files.private_opener) as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.write(bytes(size))

    def new_file(self, path: str) -> "NewFile":
        return NewFile(self, path)

    def write(self, path: str, content: bytes) -> None:
        files.write_file(self.root / path, content)

    def append(self, path: str, content: bytes) -> None:
        """Append without syncing. The file is reopened each time, so a rename rotates it."""
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
        file = files.private_opener(f"{self.root}/{path}", flags)
        try:
            while content:
                content = content[os.write(file, content) :]
        finally:
            os.close(file)

    def read(self, path: str, offset: int, size: int) -> bytes:
        with (self.root / path).open("rb", buffering=0) as file:
            return os.pread(file.fileno(), size, offset)

    def stat(self, path: str) -> os.stat_result | None:
        try:
            return os.stat(f"{self.root}/{path}")  # noqa: PTH116 (joining a Path costs more)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names_in(self, folder: str) -> list[str]:
        try:
            return sorted(entry.name for entry in os.scandir(self.root / folder))
        except FileNotFoundError:
            return []

    def move(self, source: str, destination: str) -> None:
        """Rename durably, replacing any file that is there."""
        target = self.root / destination
        files.make_folder(target.parent)
        (self.root / source).replace(target)
        files.sync_folder(target.parent)

    def remove(self, path: str) -> None:
        """Remove a file or a whole folder durably, if it is there."""
        target = self.root / path
        with suppress(FileNotFoundError):
            if target.is_dir():
                shutil.rmtree(target)
            else:
                target.unlink()
            files.sync_folder(target.parent)


class NewFile:
    """A file that is written under a temporary name, and then published or discarded.

    The lock is there because a cancelled caller may discard the file while a thread still writes.
    """

    def __init__(self, disk: Disk, path: str) -> None:
        self._disk = disk
        self._path = path
        self._lock = threading.Lock()
        self._file: BinaryIO | None = None
        self._discarded = False
        self._published = False

    def append(self, parts: Iterable[bytes], *, sync: bool) -> None:
        with self._lock:
            self._require_wanted()
            if self._file is None:
                path = self._disk.root / self._path
                files.make_folder(path.parent)
                self._file = open(path, "xb", opener=files.private_opener)  # noqa: SIM115
            self._file.writelines(parts)
            if sync:
                self._file.flush()
                files.sync_file(self._file.fileno())
            else:
                files.begin_writeback(self._file.fileno())

    def publish(self, destination: str) -> None:
        """Rename the file, which must have been synced, to its final name. Safe to repeat."""
        with self._lock:
            if not self._published:
                self._require_wanted()
                self._disk.move(self._path, destination)
                self._published = True

    def discard(self) -> None:
        """Close the file, and remove it unless it was published."""
        with self._lock:
            self._discarded = True
            if self._file:
                with suppress(OSError):  # Closing flushes, which fails again on a full disk.
                    self._file.close()
                (self._disk.root / self._path).unlink(missing_ok=True)

    def _require_wanted(self) -> None:
        if self._discarded:
            raise Unavailable("the write was abandoned")
