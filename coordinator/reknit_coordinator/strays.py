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
from reknit_cluster.labels import Extent, version_key
from reknit_cluster.manifest import write_quorum
from reknit_cluster.runtime import Runtime, monotonic, repeat
from reknit_coordinator import commits, merge, witnesses
from reknit_coordinator.database import Database
from reknit_coordinator.roster import Roster, Seat
from reknit_protos.node_pb2 import PageRequest, StrayPage

log = logging.getLogger(__name__)


@dataclass
class _Put:
    claims: dict[Extent, set[int]] = field(default_factory=lambda: defaultdict(set))
    terms: set[str] = field(default_factory=set)
    heard: list[Seat] = field(default_factory=list)
    """The nodes that would have listed it, had they held it."""

    @property
    def extent(self) -> Extent:
        return max(self.claims, key=lambda extent: len(self.claims[extent]))

    @property
    def holders(self) -> set[int]:
        return self.claims[self.extent]


class Strays:
    def __init__(
        self, database: Database, roster: Roster, runtime: Runtime, wake_repairs: Callable[[], None]
    ) -> None:
        self._database, self._roster, self._runtime = database, roster, runtime
        self._wake_repairs = wake_repairs
        self._first_seen: dict[bytes, float] = {}

    async def run(self) -> None:
        await repeat(self._sweep, limits.ABANDONED_S / 4, "collecting abandoned puts")

    async def rescue(self, seats: Collection[Seat]) -> int:
        """Keep every put that a lost catalog may have acknowledged, and count them."""
        lists = await witnesses.ask(self._roster, seats, self._list)
        return sum([await self._keep(p) for p in self._puts(lists).values() if self._is_owed(p)])

    async def _sweep(self) -> None:
        roster = self._roster
        await roster.changed.until(lambda: roster.is_current and witnesses.are_up(roster))
        lists = await witnesses.ask(roster, roster.up(), self._list)
        puts, now, doubtful = self._puts(lists), monotonic(), 0
        # A node that lies could otherwise call any long upload abandoned.
        arriving = {version_id for found in lists.values() for version_id in found.arriving}
        self._first_seen = {
            key: self._first_seen.get(key, now)
            for key, put in puts.items()
            if put.extent.label.version_id not in arriving
        }
        for key, seen_at in self._first_seen.items():
            put, label = puts[key], puts[key].extent.label
            if now - seen_at < limits.ABANDONED_S:
                continue
            if self._is_owed(put):
                await self._keep(put)
            elif self._is_abandoned(put):
                is_doubtful = len(put.holders) <= label.scheme.hide
                if is_doubtful and (doubtful := doubtful + 1) > limits.DOUBTFUL_ABORTS_MAX:
                    continue
                abort = partial(commits.abort_unknown, label=label, now=self._runtime.now())
                if await self._database.write(abort):
                    log.info("the put with version id %s was abandoned", label.version_id.hex())

    def _is_owed(self, put: _Put) -> bool:
        scheme = put.extent.label.scheme
        lacking = {seat.member.slot for seat in put.heard if seat.has_history} - put.holders
        may_be_acknowledged = scheme.n - len(lacking) >= write_quorum(scheme)
        return put.terms != {self._database.term} and (
            len(put.holders) >= scheme.need or (may_be_acknowledged and len(put.holders) > 1)
        )

    def _is_abandoned(self, put: _Put) -> bool:
        """An earlier term's put goes only if it could never be read, whoever else has a share."""
        scheme = put.extent.label.scheme
        lacking = {
            s.member.slot for s in put.heard if not s.set_aside and not s.ahead
        } - put.holders
        return put.terms == {self._database.term} or scheme.n - len(lacking) < scheme.need

    async def _keep(self, put: _Put) -> bool:
        extent, now = put.extent, self._runtime.now()
        kept = await self._database.write(
            lambda db: merge.keep_found(db, extent, put.terms, put.holders, now)
        )
        if kept:
            log.warning("version id %s is kept under lost+found/", extent.label.version_id.hex())
            self._wake_repairs()
        return kept

    def _puts(self, lists: dict[Seat, StrayPage]) -> dict[bytes, _Put]:
        puts: dict[bytes, _Put] = defaultdict(_Put)
        for seat, found in lists.items():
            for stray in found.strays:
                with suppress(BadRequest):
                    extent = Extent.from_wire(stray.extent, self._roster.manifest)
                    if extent.label.group != seat.member.group:
                        continue
                    put = puts[version_key(extent.label.name, extent.label.version_id)]
                    put.claims[extent].add(seat.member.slot)
                    put.terms.add(stray.term)
        for key, put in puts.items():
            put.heard = [
                seat
                for seat, found in lists.items()
                if seat.member.group == put.extent.label.group
                and (not found.next or key <= found.next)
            ]
        return puts

    async def _list(self, seat: Seat) -> StrayPage:
        """Return the node's pages as one. If there are too many, `next` says how far it goes."""
        found, incarnation = StrayPage(), seat.incarnation
        for _ in range(limits.STRAY_PAGES_MAX):
            request = PageRequest(after=found.next)
            page = await self._roster.link(seat).call(methods.LIST_STRAYS, request)
            seat.require_same_store(incarnation, page.incarnation)
            # A version can have a few shares on a node: in two epochs, or displaced.
            found.strays.extend(page.strays[: 4 * limits.PAGE_ROWS])
            found.arriving.extend(page.arriving[: limits.CALLS_MAX])
            found.next = page.next
            if not page.next:
                break
        return found
