"""Holds repairs, checks and refreshes to a rate, and to a lower one while clients are served."""

import asyncio
import math

from reknit_cluster import limits
from reknit_cluster.runtime import monotonic


class Pace:
    def __init__(self) -> None:
        self._busy_until = self._free_at = -math.inf

    def note_client(self) -> None:
        self._busy_until = monotonic() + limits.BUSY_S

    async def spend(self, size: int, bytes_per_s: int) -> None:
        """Wait until the bytes that went before have been paid for."""
        if not bytes_per_s:
            return
        now = monotonic()
        slowdown = limits.BUSY_SLOWDOWN if now < self._busy_until else 1
        rate = max(bytes_per_s / slowdown, 4 * limits.SLOWEST_BYTES_PER_S)
        start = max(now, self._free_at)
        self._free_at = start + size / rate
        await asyncio.sleep(start - now)
