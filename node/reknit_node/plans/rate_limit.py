"""Limits the speed of repairs and other plans, more tightly while the node serves clients."""

import asyncio
import math

from reknit_cluster import limits
from reknit_cluster.runtime import monotonic


class RateLimiter:
    """Limits the rate at which all of a node's plans together read shares."""

    def __init__(self) -> None:
        self._busy_until = self._free_at = -math.inf

    def note_client(self) -> None:
        """Note a client's request, which slows plans down for the next `BUSY_S` seconds."""
        self._busy_until = monotonic() + limits.BUSY_S

    async def spend(self, size: int, bytes_per_s: int, busy_slowdown: int, lag: float) -> None:
        """Wait until the rate allows `size` more bytes. A rate of 0 means no limit.

        While clients are being served, the rate is divided by `busy_slowdown`, and the wait grows
        by `lag` times the time that these bytes take at that rate.
        """
        if not bytes_per_s:
            return
        now = monotonic()
        slowdown, lag = (busy_slowdown, lag) if now < self._busy_until else (1, 0)
        seconds = size / max(bytes_per_s / slowdown, 4 * limits.SLOWEST_BYTES_PER_S)
        start = max(now, self._free_at) + lag * seconds
        self._free_at = start + seconds
        await asyncio.sleep(start - now)
