"""How many versions are in each gap, and which schemes are in use.

Counting takes time in proportion to the count. If every batch of a large repair counted again, the
repair would be quadratic. So a large count is kept for a while, and repairs are taken off it. A
count that is kept is never empty, so it cannot make a cluster look healthy.
"""

from collections import Counter
from collections.abc import Mapping

from reknit_cluster import limits
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement, repair_queue
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.nodes.roster import Roster


class VersionCounts:
    def __init__(self, database: Database, roster: Roster) -> None:
        self._database, self._roster = database, roster
        self._kept: dict[Gap, int] = {}
        self._kept_until = 0.0
        self._stores: list[str] = []
        self._kinds: set[tuple[str, str]] = set()
        self._kinds_until = 0.0
        self._totals: dict[tuple[str, str], int] = {}
        self._totals_until = 0.0

    async def gaps(self) -> dict[Gap, int]:
        stores = [node.liveness.incarnation for node in self._roster.nodes.values()]
        is_large = sum(self._kept.values()) > limits.RECOUNT_GAPS_MAX
        if not (is_large and stores == self._stores and monotonic() < self._kept_until):
            began = monotonic()
            self._kept, self._stores = await self._database.scan(repair_queue.gaps), stores
            self._kept_until = monotonic() + limits.RECOUNT_GAPS_REST * (monotonic() - began)
        return dict(self._kept)

    async def whole(self, gaps: Mapping[Gap, int]) -> dict[Gap, int]:
        """Count the versions that are in none of these gaps, as gaps with no slot missing."""
        began = monotonic()
        if sum(self._totals.values()) <= limits.RECOUNT_GAPS_MAX or began >= self._totals_until:
            self._totals = await self._database.scan(placement.totals)
            self._totals_until = monotonic() + limits.RECOUNT_GAPS_REST * (monotonic() - began)
        counts = Counter(self._totals)
        for gap, count in gaps.items():
            counts[gap.group, gap.spec] -= count
        return {Gap(group, spec, ()): count for (group, spec), count in counts.items() if count > 0}

    async def kinds_stored(self) -> set[tuple[str, str]]:
        if (began := monotonic()) >= self._kinds_until:
            self._kinds = await self._database.scan(placement.kinds_stored)
            self._kinds_until = monotonic() + limits.RECOUNT_GAPS_REST * (monotonic() - began)
        return self._kinds

    def subtract_repaired(self, gap: Gap, repaired: int) -> None:
        """Note a batch. An empty one shows that the count was wrong."""
        if 0 < repaired < self._kept.get(gap, 0):
            self._kept[gap] -= repaired
        else:
            self._kept_until = 0
