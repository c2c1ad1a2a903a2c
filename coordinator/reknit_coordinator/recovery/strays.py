"""Deals with *strays*: shares with no record, because their put was abandoned or its commit lost.

Only a coordinator that has run since before a put began can be sure that the put never committed,
and may abort it. An earlier put that enough nodes hold may have been acknowledged by a catalog that
is gone, so that put is kept under lost+found/.

A later coordinator cannot tell whether such a put came before or after a destroy of its name. So a
destroy aborts the strays of its name before the destroy is acknowledged.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, ReknitError
from reknit_cluster.model.labels import Extent, Label, version_key
from reknit_cluster.model.manifest import write_quorum
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import Background, Runtime, monotonic, repeat
from reknit_coordinator.catalog import commits, merge, version_rows
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_protos.node_pb2 import PageRequest, StrayPage

log = logging.getLogger(__name__)

_COMMIT_GRACE_S = 1.0  # How long a destroy waits for a put of its name to commit.


@dataclass
class _StrayPut:
    """What the nodes say of one put with no record.

    Nodes may disagree on the shares' label and size, so `claims` has the slots behind each answer.
    """

    claims: dict[Extent, set[int]] = field(default_factory=lambda: defaultdict(set))
    terms: set[str] = field(default_factory=set)
    heard: list[NodeState] = field(default_factory=list)
    """The nodes whose lists would have included this put, had they held a share of it."""

    @property
    def extent(self) -> Extent:
        return max(self.claims, key=lambda extent: len(self.claims[extent]))

    @property
    def label(self) -> Label:
        return self.extent.label

    @property
    def holders(self) -> set[int]:
        return self.claims[self.extent]


class Strays:
    """Asks the nodes for their strays, and keeps or aborts each put."""

    def __init__(self, database: Database, roster: Roster, runtime: Runtime) -> None:
        self._database, self._roster, self._runtime = database, roster, runtime
        self._first_seen: dict[bytes, float] = {}
        self._surveying, self._surveys_begun = asyncio.Lock(), 0
        self._last_survey: tuple[int, dict[NodeState, StrayPage]] = 0, {}

    async def run(self) -> None:
        await repeat(self._sweep, self._runtime.limits.abandoned_s / 4, "collecting abandoned puts")

    async def rescue(self, nodes: Collection[NodeState]) -> int:
        """Keep every put that a lost catalog may have acknowledged. Returns how many were kept."""
        lists = await catalog_quorum.ask(self._roster, nodes, self._list)
        return sum([await self._keep(p) for p in self._puts(lists).values() if self._is_owed(p)])

    async def abort_puts(
        self, is_destroyed: Callable[[str], bool], quorums: Mapping[str, int], feed: RecordFeed
    ) -> None:
        """Abort the uncommitted puts of these names, and have the nodes erase their shares.

        A writer that is alive gets a moment to commit, and its put then follows the destroy.
        Raises unless each group in `quorums` has that many nodes that list their strays.
        """
        lists = await self._survey()
        action = "finish the destroy, which is recorded and should be sent again"
        for group, quorum in quorums.items():
            silent = [node for node in self._roster.of_group(group) if node not in lists]
            self._roster.require_quorum(group, quorum, action, silent, "has not listed its puts")
        puts = self._puts(lists, is_destroyed).values()
        sure = [p.label for p in puts if len(p.holders) > p.label.scheme.hide]
        doubtful = [p.label for p in puts if len(p.holders) <= p.label.scheme.hide]
        labels = sure + doubtful[: limits.DOUBTFUL_ABORTS_MAX]
        deadline = monotonic() + _COMMIT_GRACE_S
        while labels and monotonic() < deadline:
            if labels := await self._database.read(_unknown, labels):
                await asyncio.sleep(_COMMIT_GRACE_S / 20)
        if labels:
            sequence = await self._database.write(_abort, labels, self._runtime.now())
            for group in sorted({label.group for label in labels}):
                await feed.deliver(sequence, group, quorums.get(group, 0))

    async def _survey(self) -> dict[NodeState, StrayPage]:
        """Return the nodes' strays, as listed after this call began.

        Callers that arrive during one listing share the next.
        """
        too_early = self._surveys_begun
        async with self._surveying:
            if self._last_survey[0] <= too_early:
                self._surveys_begun += 1
                self._last_survey = self._surveys_begun, await self._list_all_but_one()
            return self._last_survey[1]

    async def _list_all_but_one(self) -> dict[NodeState, StrayPage]:
        """List the nodes' strays, without waiting for each group's slowest node.

        A put that only that node holds would never be kept in lost+found/, so it needs no abort.
        """
        roster, lists = self._roster, dict[NodeState, StrayPage]()
        awaited, asking = set(roster.up()), Background()

        async def ask(node: NodeState) -> None:
            with suppress(ReknitError):
                lists[node] = await self._list(node)
            awaited.remove(node)
            roster.changed.notify()

        def is_heard(group: str) -> bool:
            nodes, schemes = roster.of_group(group), roster.manifest.schemes_of(group).values()
            enough = max(len(nodes) - 1, *map(write_quorum, schemes))
            is_over = not any(node.up and node in awaited for node in nodes)
            return is_over or sum(node in lists for node in nodes) >= enough

        try:
            for node in roster.up():
                asking.start(ask(node))
            await roster.changed.until(
                lambda: all(map(is_heard, roster.manifest.groups)), limits.CALL_TIMEOUT_S / 2
            )
        finally:
            await asking.close()
        return lists

    async def _sweep(self) -> None:
        """Keep or abort each put that has been a stray for `Limits.abandoned_s`."""
        roster = self._roster
        await roster.changed.until(
            lambda: roster.is_current and catalog_quorum.is_quorum_up(roster)
        )
        lists = await catalog_quorum.ask(roster, roster.up(), self._list)
        puts, now, doubtful = self._puts(lists), monotonic(), 0
        # Skip puts that any node is still receiving, or one liar could get an upload aborted.
        arriving = {version_id for found in lists.values() for version_id in found.arriving}
        self._first_seen = {
            key: self._first_seen.get(key, now)
            for key, put in puts.items()
            if put.label.version_id not in arriving
        }
        for key, seen_at in self._first_seen.items():
            put, label = puts[key], puts[key].label
            if now - seen_at < self._runtime.limits.abandoned_s:
                continue
            if self._is_owed(put):
                await self._keep(put)
            elif self._is_abandoned(put):
                is_doubtful = len(put.holders) <= label.scheme.hide
                if is_doubtful and (doubtful := doubtful + 1) > limits.DOUBTFUL_ABORTS_MAX:
                    continue
                if await self._database.write(commits.abort_unknown, label, self._runtime.now()):
                    log.info("the put with version id %s was abandoned", label.version_id.hex())

    def _is_owed(self, put: _StrayPut) -> bool:
        """Say whether a put must be kept: an earlier scheduler may have acknowledged it."""
        scheme = put.label.scheme
        lacking = {node.slot for node in put.heard if node.cursor.has_history} - put.holders
        may_be_acknowledged = scheme.n - len(lacking) >= write_quorum(scheme)
        return put.terms != {self._database.term} and (
            len(put.holders) >= scheme.need or (may_be_acknowledged and len(put.holders) > 1)
        )

    def _is_abandoned(self, put: _StrayPut) -> bool:
        """Say whether a put may be aborted: it began under this scheduler, or is unreadable."""
        scheme = put.label.scheme
        lacking = {
            s.slot for s in put.heard if not s.report.set_aside and not s.cursor.ahead
        } - put.holders
        return put.terms == {self._database.term} or scheme.n - len(lacking) < scheme.need

    async def _keep(self, put: _StrayPut) -> bool:
        extent, now = put.extent, self._runtime.now()
        kept = await self._database.write(merge.keep_found, extent, put.terms, put.holders, now)
        if kept:
            log.warning("version id %s is kept under lost+found/", extent.label.version_id.hex())
            self._roster.repair_wakeup.set()
        return kept

    def _puts(
        self, lists: dict[NodeState, StrayPage], is_wanted: Callable[[str], bool] = lambda _: True
    ) -> dict[bytes, _StrayPut]:
        puts: dict[bytes, _StrayPut] = defaultdict(_StrayPut)
        for node, found in lists.items():
            for stray in (s for s in found.strays if is_wanted(s.extent.label.name)):
                with suppress(BadRequest):
                    extent = Extent.from_wire(stray.extent, self._roster.manifest)
                    if extent.label.group != node.member.group:
                        continue
                    put = puts[version_key(extent.label.name, extent.label.version_id)]
                    put.claims[extent].add(node.slot)
                    put.terms.add(stray.term)
        for key, put in puts.items():
            put.heard = [
                node
                for node, found in lists.items()
                if node.member.group == put.label.group and (not found.next or key <= found.next)
            ]
        return puts

    async def _list(self, node: NodeState) -> StrayPage:
        """Return a node's pages of strays, joined. If there were too many, `next` stays set."""
        found, incarnation = StrayPage(), node.liveness.incarnation
        for _ in range(self._runtime.limits.stray_pages_max):
            request = PageRequest(after=found.next)
            page = await self._roster.link(node).call(methods.LIST_STRAYS, request)
            node.require_same_store(incarnation, page.incarnation)
            # Cap what a node can send, but allow a few shares for each version: two epochs, or a
            # copy set aside.
            found.strays.extend(page.strays[: 4 * limits.PAGE_ROWS])
            found.arriving.extend(page.arriving[: limits.CALLS_MAX])
            found.next = page.next
            if not page.next:
                break
        return found


def _unknown(db: sa.Connection, labels: Sequence[Label]) -> list[Label]:
    return [label for label in labels if not version_rows.by_id(db, label.name, label.version_id)]


def _abort(db: sa.Connection, labels: Sequence[Label], now: float) -> int:
    """Abort these puts, and return the catalog's sequence number."""
    for label in labels:
        commits.abort_unknown(db, label, now)
    return version_rows.last_sequence(db)
