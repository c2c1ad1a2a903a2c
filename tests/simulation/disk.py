"""A disk in memory, which fills up, and which forgets in a power cut what was not synced.

Its databases are real SQLite, in memory. A commit is durable if the connection asked for that.
"""

import errno
import itertools
import sqlite3
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

from reknit_cluster.disk import sqlite
from reknit_cluster.errors import Unavailable

ROOMY = 1 << 40
_inodes = itertools.count(1)


@dataclass
class File:
    """A plain file or a database, and how much of it would survive a power cut."""

    content: bytes = b""
    synced: int = 0
    size: int = 0
    database: sqlite3.Connection | None = None
    rolls_back_to: bytes | None = None
    inode: int = field(default_factory=lambda: next(_inodes))

    def load(self, image):
        self.database, self.size = sqlite3.connect(":memory:", isolation_level=None), len(image)
        if image:
            self.database.deserialize(image)

    def image(self):
        return self.database.serialize() if self.size else b""

    def copy(self):
        twin = File(self.content, self.synced, self.size)
        if self.database:
            twin.load(self.image())
        return twin


class Drive:
    """A host's files and free space, which outlive its processes."""

    def __init__(self):
        self.files, self.room = {}, ROOMY
        self.fuse = None
        """Called before and after each change, so that a crash can come just there."""

    def copy(self):
        return {path: file.copy() for path, file in self.files.items()}

    def query(self, path, statement):
        file = self.files.get(path)
        try:
            return file.database.execute(statement).fetchall() if file else []
        except sqlite3.DatabaseError:
            return []

    def interrupt(self):
        for file in self.files.values():
            if file.database and file.database.in_transaction:
                file.database.rollback()

    def lose_power(self, dice):
        self.interrupt()
        for file in self.files.values():
            if file.rolls_back_to is not None:
                file.load(file.rolls_back_to)
            elif len(file.content) > file.synced:
                kept = file.content[: int(dice.between(file.synced, len(file.content)))]
                file.content = kept.ljust(file.size, b"\0") if dice.chance(0.5) else kept
                file.synced = file.size = len(file.content)

    def take(self, size):
        if size > self.room:
            raise OSError(errno.ENOSPC, "no space")
        self.room -= size


class Disk:
    """One process's view of a drive, with the methods of `reknit_cluster.disk.data_folder.Disk`."""

    root = Path("data")

    def __init__(self, drive, process):
        self.drive, self._process = drive, process

    @property
    def files(self):
        if not self._process.alive:
            raise OSError(errno.EIO, "the process is dead")
        return self.drive.files

    def step(self):
        if self.drive.fuse and self._process.alive:
            self.drive.fuse()
        return self.files

    def database(self, path):
        if path not in self.files:
            self.files[path] = File()
            self.files[path].load(b"")
        connection = Connection(self, self.files[path])
        sqlite.configure(connection)
        return connection

    def make_folder(self, path):
        pass

    def free_bytes(self):
        return self.drive.room

    def size_bytes(self):
        return 1 << 40

    def allocate(self, path, size):
        self.drive.take(size)
        self.files[path] = File(size=size)

    def new_file(self, path):
        return NewFile(self, path)

    def write(self, path, content):
        self.drive.take(len(content))
        self.step()[path] = File(content, len(content), len(content))

    def append(self, path, content):
        """Only the audit log is written this way, and nothing reads it."""
        self.drive.take(len(content))

    def read(self, path, offset, size):
        if path not in self.files:
            raise FileNotFoundError(errno.ENOENT, "no such file")
        return self.files[path].content[offset : offset + size]

    def stat(self, path):
        if file := self.files.get(path):
            return SimpleNamespace(st_size=file.size, st_ino=file.inode)
        return SimpleNamespace() if self._under(path) else None

    def names_in(self, folder):
        start = "" if folder == "." else f"{folder}/"
        return sorted({p[len(start) :].split("/")[0] for p in self.files if p.startswith(start)})

    def move(self, source, destination):
        files = self.step()
        if not self._under(source):
            raise FileNotFoundError(errno.ENOENT, "no such file")
        for path in self._under(source):
            files[destination + path[len(source) :]] = files.pop(path)
        self.step()

    def remove(self, path):
        for doomed in self._under(path):
            self.drive.room += self.step().pop(doomed).size
            self.step()

    def _under(self, path):
        return [p for p in self.files if p == path or p.startswith(f"{path}/")]


class NewFile:
    """A file that is written under a temporary name, and then published or discarded."""

    def __init__(self, disk, path):
        self._disk, self._path, self._state = disk, path, "open"

    def append(self, parts, *, sync):
        self._require_wanted()
        file, data = self._disk.step().setdefault(self._path, File()), b"".join(parts)
        self._disk.drive.take(len(data))
        file.content += data
        file.size = len(file.content)
        if sync:
            file.synced = file.size

    def publish(self, destination):
        if self._state != "published":
            self._require_wanted()
            self._disk.move(self._path, destination)
            self._state = "published"

    def discard(self):
        if self._state == "open":
            self._state = "discarded"
            self._disk.remove(self._path)

    def _require_wanted(self):
        if self._state == "discarded":
            raise Unavailable("the write was abandoned")


class Connection:
    """A SQLite connection that can meet faults.

    Simulated transactions never overlap, so all connections to a file share one real connection.
    """

    isolation_level = None

    def __init__(self, disk, file):
        self._disk, self._file, self._changes = disk, file, file.database.total_changes

    @property
    def in_transaction(self):
        return self._db.in_transaction

    @property
    def total_changes(self):
        return self._db.total_changes

    @property
    def _db(self):
        assert self._disk.files is not None
        return self._file.database

    def execute(self, statement, values=()):
        if statement == "COMMIT":
            return self.commit()
        if statement.startswith("BEGIN"):
            self._changes = self._db.total_changes
        if statement.startswith("PRAGMA synchronous"):
            self._file.rolls_back_to = None if "FULL" in statement else self._file.image()
        return self._db.execute(statement, values)

    def executemany(self, statement, rows):
        return self._db.executemany(statement, rows)

    def cursor(self):
        self._changes = self._changes if self.in_transaction else self._db.total_changes
        return self._db.cursor()

    def commit(self):
        changed, self._changes = self._db.total_changes != self._changes, self._db.total_changes
        if changed:
            self._disk.step()
            if self._disk.drive.room < 4096:
                self._db.rollback()
                full = sqlite3.OperationalError("database or disk is full")
                full.sqlite_errorcode = sqlite3.SQLITE_FULL
                raise full
            self._disk.drive.take(4096)
        self._db.commit()
        if changed:
            self._file.size = 1
            self._disk.step()

    def rollback(self):
        if self._disk._process.alive:
            self._db.rollback()

    def create_function(self, *arguments, **options):
        pass

    def close(self):
        pass
