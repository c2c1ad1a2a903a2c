"""A short-lived cache of small shares, so that a repair and its checks read them only once."""

import asyncio
from collections.abc import Sequence

from reknit_cluster.limits import SHARE_CACHE_S
from reknit_cluster.model.labels import Extent
from reknit_node.store.share_store import HeldShares, ShareStore


class ShareCache:
    """Keeps the last order's shares in memory, if all were small and passed their checksums.

    Only an order of the same series (one repair and its checks) is served from the cache, so a
    scrub always reads the disk. The check of a rebuilt share reads the disk too, since its node had
    no such share to cache. The cache lapses as soon as the store erases a share or finds one
    damaged.
    """

    def __init__(self, store: ShareStore) -> None:
        self._store = store
        self._kept: tuple[object, HeldShares] | None = None
        self._expiry: asyncio.TimerHandle | None = None

    async def holds(self, series: bytes, shares: Sequence[Extent]) -> HeldShares:
        """Like `ShareStore.holds`, but from the cache when possible."""
        key = series, self._store.loss_count, shares
        if self._kept and self._kept[0] == key:
            found = self._kept[1]
        else:
            self._forget()
            found = await self._store.holds(shares)
            if series and len(found.blocks) == len(shares):
                self._forget()
                self._kept = key, found
                self._expiry = asyncio.get_running_loop().call_later(SHARE_CACHE_S, self._forget)
        return HeldShares(found.held, dict(found.blocks))

    def _forget(self) -> None:
        self._kept = None
        if self._expiry:
            self._expiry.cancel()
