"""Watches a service's database file for faults that SQLite ignores, such as its deletion."""

import logging
import sqlite3
from contextlib import AbstractContextManager, closing, suppress
from itertools import count

from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.reserve import Reserve
from reknit_cluster.disk.sqlite import explained, storage_errors
from reknit_cluster.errors import Damaged, DiskFull, SetupError, Unreachable

log = logging.getLogger(__name__)

SET_ASIDE = "unusable-"
OWNED_BY = "-from-"
_DAMAGE_MARKER = "damaged"


class DataFile:
    """A service's database file: notices damage to it, and sets a damaged one aside.

    The database has a folder of its own, so that one rename sets all its files aside.
    """

    def __init__(self, disk: Disk, folder: str, name: str, service: str) -> None:
        self.path = f"{folder}/{name}"
        self._disk, self._folder, self._service = disk, folder, service
        self._inode: int | None = None
        self._damage = ""
        with storage_errors(service):
            disk.make_folder(".")
            self.reserve = Reserve(disk, service)

    def connect(self) -> sqlite3.Connection:
        connection = self._disk.database(self.path)
        self._inode = self._inode or self._present_inode()
        return connection

    def damage(self) -> str:
        """Describe what is wrong with the file, or return "". Call before the file is used."""
        if self._disk.stat(f"{self._folder}/{_DAMAGE_MARKER}"):
            return "it failed while in use"
        file = self._disk.stat(self.path)
        if not file or not file.st_size:
            others = set(self._disk.names_in(self._folder)) - {self.path.rpartition("/")[2]}
            lost = any(not name.endswith("-journal") for name in others)
            return f"{self.path} is empty or gone" if lost else ""
        try:
            with storage_errors(self._service), closing(self._disk.database(self.path)) as db:
                (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
        except Damaged as error:
            return str(error)
        return "" if verdict == "ok" else f"{self.path} fails SQLite's check"

    def set_aside(self, reason: str, owner: str = "") -> None:
        """Rename the database's folder, so that a new database can be made.

        Nothing is erased, since the old database may hold a secret's last shares.
        """
        taken = set_aside_in(self._disk)
        names = (f"{SET_ASIDE}{n}{OWNED_BY if owner else ''}{owner}" for n in count(1))
        name = next(name for name in names if name not in taken)
        self._disk.move(self._folder, name)
        self._inode, self._damage = None, ""
        log.error("%s is set aside as %s, and is built anew: %s", self._folder, name, reason)

    def in_use(self) -> AbstractContextManager[None]:
        """Return a context manager that turns disk and SQLite failures into Reknit's errors.

        It also frees the reserve on a full disk, and remembers damage for `require_sound`.
        """
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        if failure is None:
            return
        error = explained(failure, self._service) or failure
        if isinstance(error, DiskFull):
            self.reserve.spend()
        elif isinstance(error, Damaged):
            self._damage = str(error)
        if error is not failure:
            raise error from None

    def require_kept(self) -> None:
        """Raise Unreachable if the file is gone or damaged. Call before acknowledging a write."""
        if self._damage or self._present_inode() != self._inode:
            message = f"the database of {self._service} was removed or damaged while in use"
            raise Unreachable(message, peer=self._service.removeprefix("the "))

    def require_sound(self) -> None:
        """Raise SetupError if the file is gone or damaged, which stops the service.

        At its next start, the service sets the damaged database aside and begins a new one.
        """
        # SQLite would go on writing to a deleted file, and those writes would be lost.
        if self._present_inode() != self._inode:
            raise SetupError(f"{self._disk.root / self.path} was removed while in use")
        if self._damage:
            with suppress(OSError):
                self._disk.write(f"{self._folder}/{_DAMAGE_MARKER}", b"")
            raise SetupError(f"{self._damage}; it is set aside at the next start")

    def _present_inode(self) -> int | None:
        file = self._disk.stat(self.path)
        return file.st_ino if file else None


def set_aside_in(disk: Disk) -> list[str]:
    """Return the folders that hold a database which was set aside as unusable."""
    return [name for name in disk.names_in(".") if name.startswith(SET_ASIDE)]
