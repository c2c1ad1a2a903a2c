"""Deals with shares that have no record: puts that were abandoned, or whose commit was lost.

Only a coordinator that has run since before a put began can be sure that it never committed, and
may abort it. An earlier put that enough nodes hold may have been acknowledged by a catalog that is
gone, so it is kept under lost+found/.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from reknit_cluster import limits, methods
from reknit_cluster.errors import BadRequest
from reknit_cluster.labels import Extent
from reknit_cluster.manifest import write_quorum
from reknit_cluster.runtime import Runtime, monotonic, repeat
from reknit_coordinator import catalog, merge
from reknit_coordinator.database import Database
from reknit_coordinator.roster import Roster, Seat, from_each
from reknit_protos.node_pb2 import PageRequest, Stray

log = logging.getLogger(__name__)

_PAGES_MAX = 50  # From one node, which may be lying. The next sweep gets the rest.


@dataclass
class _Put:
    holders: dict[Extent, set[int]] = field(default_factory=lambda: defaultdict(set))
    terms: set[str] = field(default_factory=set)

    @property
    def extent(self) -> Extent:
        return max(self.holders, key=lambda extent: len(self.holders[extent]))


class Strays:
    def __init__(
        self, database: Database, roster: Roster, runtime: Runtime, wake_repairs: Callable[[], None]
    ) -> None:
        self._database, self._roster, self._runtime = database, roster, runtime
        self._wake_repairs = wake_repairs
        self._first_seen: dict[tuple[str, bytes], float] = {}

    async def run(self) -> None:
        await repeat(self._sweep, limits.ABANDONED_S / 4, "collecting abandoned puts")

    async def rescue(self, seats: Collection[Seat]) -> int:
        """Keep every put that a lost catalog may have acknowledged, and count them."""
        puts, heard = await self._gather(seats)
        return sum([await self._keep(put) for put in puts.values() if self._is_owed(put, heard)])

    async def _sweep(self) -> None:
        roster = self._roster
        await roster.changed.until(lambda: roster.is_current)
        puts, heard = await self._gather([seat for seat in roster.seats.values() if seat.up])
        now = monotonic()
        self._first_seen = {key: self._first_seen.get(key, now) for key in puts}
        for key, put in puts.items():
            label = put.extent.label
            if now - self._first_seen[key] < limits.ABANDONED_S or roster.ahead():
                continue
            if self._is_owed(put, heard):
                await self._keep(put)
            elif self._is_abandoned(put, heard):
                abort = partial(catalog.abort_unknown, label=label, now=self._runtime.now())
                if await self._database.write(abort):
                    log.info("the put with version id %s was abandoned", label.version_id.hex())

    def _is_owed(self, put: _Put, heard: Collection[Seat]) -> bool:
        label, holders = put.extent.label, put.holders[put.extent]
        lacking = {seat.member.slot for seat in heard if seat.has_history} - holders
        return put.terms != {self._database.term} and (
            len(holders) >= label.scheme.need
            or label.scheme.n - len(lacking) >= write_quorum(label.scheme)
        )

    def _is_abandoned(self, put: _Put, heard: Collection[Seat]) -> bool:
        scheme = put.extent.label.scheme
        if put.terms == {self._database.term}:
            return len(heard) >= scheme.need
        return len(put.holders[put.extent]) + scheme.n - len(heard) < scheme.need

    async def _keep(self, put: _Put) -> bool:
        extent, now = put.extent, self._runtime.now()
        kept = await self._database.write(
            lambda db: merge.keep_found(db, extent, put.terms, put.holders[extent], now)
        )
        if kept:
            log.warning("version id %s is kept under lost+found/", extent.label.version_id.hex())
            self._wake_repairs()
        return kept

    async def _gather(
        self, seats: Collection[Seat]
    ) -> tuple[dict[tuple[str, bytes], _Put], list[Seat]]:
        puts: dict[tuple[str, bytes], _Put] = defaultdict(_Put)
        lists = await from_each(seats, self._list, "listing strays")
        for seat, strays in lists.items():
            for stray in strays:
                with suppress(BadRequest):
                    extent = Extent.from_wire(stray.extent, self._roster.manifest)
                    put = puts[extent.label.name, extent.label.version_id]
                    put.holders[extent].add(seat.member.slot)
                    put.terms.add(stray.term)
        return puts, list(lists)

    async def _list(self, seat: Seat) -> list[Stray]:
        strays: list[Stray] = []
        request, incarnation = PageRequest(), seat.incarnation
        for _ in range(_PAGES_MAX):
            page = await self._roster.link(seat).call(methods.LIST_STRAYS, request)
            seat.require_same_store(incarnation, page.incarnation)
            strays += page.strays
            if not page.next:
                break
            request.after = page.next
        return strays
