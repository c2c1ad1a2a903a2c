"""Counts versions: by the slots that lack their shares (a *gap*), and by group and scheme.

Counting takes time in proportion to the count. If every batch of a large repair counted again, the
repair would be quadratic. So a large count is cached for a while, and repaired batches are
subtracted from it. A cached count never falls to zero, so it cannot make a cluster look healthy.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import sqlalchemy as sa

from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement, repair_queue
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.nodes.roster import Roster

K = TypeVar("K")


class _KeptCount(Generic[K]):
    """The result of a counting query, which is reused for a while if the count was large."""

    def __init__(self, database: Database, query: Callable[[sa.Connection], dict[K, int]]) -> None:
        self._database, self._query = database, query
        self.counts: dict[K, int] = {}
        self.expires_at = 0.0

    async def get(self, *, may_reuse: bool = True) -> dict[K, int]:
        limits = self._database.limits
        is_large, began = sum(self.counts.values()) > limits.recount_gaps_max, monotonic()
        if not (may_reuse and is_large and began < self.expires_at):
            self.counts = await self._database.scan(self._query)
            self.expires_at = monotonic() + limits.recount_gaps_rest * (monotonic() - began)
        return dict(self.counts)


class VersionCounts:
    """Counts versions for `status` and repairs, without recounting a large catalog each time."""

    def __init__(self, database: Database, roster: Roster) -> None:
        self._roster, self._gaps = roster, _KeptCount(database, repair_queue.gaps)
        self.totals = _KeptCount(database, placement.totals).get
        """Returns the number of versions for each group and scheme spec that has any."""
        self._stores: list[str] = []  # The nodes' store ids when the gaps were last counted.

    async def gaps(self) -> dict[Gap, int]:
        """Return each gap with its number of versions. A wiped node forces a new count."""
        stores = [node.liveness.incarnation for node in self._roster.nodes.values()]
        gaps = await self._gaps.get(may_reuse=stores == self._stores)
        self._stores = stores
        return gaps

    async def whole(self, gaps: Mapping[Gap, int]) -> dict[Gap, int]:
        """Count the versions that are in none of these gaps, as gaps with no slot missing."""
        counts = Counter(await self.totals())
        for gap, count in gaps.items():
            counts[gap.group, gap.spec] -= count
        return {Gap(group, spec, ()): count for (group, spec), count in counts.items() if count > 0}

    def subtract_repaired(self, gap: Gap, repaired: int) -> None:
        """Subtract a repaired batch from the cached count.

        The cache is dropped if the batch was empty, or if no version would be left in the gap.
        """
        if 0 < repaired < self._gaps.counts.get(gap, 0):
            self._gaps.counts[gap] -= repaired
        else:
            self._gaps.expires_at = 0
