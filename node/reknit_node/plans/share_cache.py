"""Small shares that have just passed their checksums, kept for the next plan of a repair."""

import asyncio
from collections.abc import Sequence

from reknit_cluster.limits import SHARE_CACHE_S
from reknit_cluster.model.labels import Extent
from reknit_node.store.share_store import HeldShares, ShareStore


class ShareCache:
    """Only an order of the same series gets them, so a scrub always reads the disk.

    So does the check of a share that was rebuilt, since its node did not hold it before.
    """

    def __init__(self, store: ShareStore) -> None:
        self._store = store
        self._kept: tuple[object, HeldShares] | None = None
        self._expiry: asyncio.TimerHandle | None = None

    async def holds(self, series: bytes, shares: Sequence[Extent]) -> HeldShares:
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
