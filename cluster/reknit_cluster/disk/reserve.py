"""A placeholder file that a service deletes when its disk fills, to get some room back.

A service with no room at all could neither start nor record the destroy that would free some. While
the reserve is spent (deleted), the service takes no new secrets, so the freed room lasts.
"""

import logging
from contextlib import suppress

from reknit_cluster import limits
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import DiskFull

log = logging.getLogger(__name__)

FILE = "reserve"


class Reserve:
    """Owns the placeholder file, and knows whether the disk has room for new data."""

    def __init__(self, disk: Disk, service: str) -> None:
        self._disk, self._service = disk, service
        file = disk.stat(FILE)
        self.is_spent = file is None or file.st_size < limits.RESERVE_BYTES
        self.free_bytes = self.size_bytes = 0
        """The disk's free and total space, when last measured."""
        self.tend()

    def require_room(self, size: int = 0, small_bytes: int = 0) -> None:
        """Raise DiskFull unless `size` bytes fit. The disk is not measured up to `small_bytes`."""
        if self.is_spent or (size > small_bytes and not self.has_room(size)):
            raise DiskFull.on(self._service)

    def has_room(self, size: int) -> bool:
        self.free_bytes = self._disk.free_bytes()
        return self.free_bytes >= size + limits.NEARLY_FULL_BYTES

    def spend(self) -> None:
        if not self.is_spent:
            log.error("the disk is full: no new secret is taken until there is room")
        self.is_spent = True
        with suppress(OSError):
            self._disk.remove(FILE)

    def tend(self) -> None:
        """Delete the placeholder if the disk is nearly full, and recreate it once there is room."""
        try:
            self.size_bytes = self._disk.size_bytes()
            if not self.has_room(0):
                self.spend()
            elif self.is_spent and self.has_room(limits.RESERVE_BYTES + limits.NEARLY_FULL_BYTES):
                self._disk.allocate(FILE, limits.RESERVE_BYTES)
                self.is_spent = False
        except OSError:  # The allocation can fail on a quota, which free space does not show.
            self.spend()
