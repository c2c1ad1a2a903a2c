"""Compares the catalog with what each node holds: after the node starts, and periodically.

Such a comparison is an *inventory*. It marks lost shares as missing, and shares that turn up as
held. It never tells a node to erase anything.
"""

import logging
from collections.abc import Sequence
from functools import partial

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, Unavailable, Unreachable
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement, share_health
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_protos.node_pb2 import InventoryRequest

log = logging.getLogger(__name__)


async def note_missing(
    database: Database, node: NodeState, incarnation: str, shares: Sequence[Placement]
) -> int:
    """Record that a node's store lacks these shares. Returns how many were newly marked missing."""
    count = await database.write(share_health.mark, node.member, incarnation, shares, held=False)
    node.reputation.lost_shares(count)
    return count


class InventoryChecker:
    """Runs a loop of inventories for each node."""

    def __init__(self, database: Database, roster: Roster) -> None:
        self._database, self._roster = database, roster

    async def run(self) -> None:
        await self._roster.for_each_node(self._take, "inventory of")

    async def _take(self, node: NodeState) -> None:
        """Wait for a request or for the timer, and then take one inventory of the node."""
        state = node.inventory
        every_s = max(limits.INVENTORY_EVERY_S, limits.INVENTORY_REST * state.took_s)
        pause_s = min(every_s, max(0, state.recheck_at - monotonic()))
        if not await self._roster.changed.until(lambda: state.is_due, pause_s):
            state.timer_fired()
        await self._roster.changed.until(lambda: node.up and self._roster.is_current)
        request, after, began = state.requested, 0, monotonic()
        try:
            rows = self._database.limits.page_rows
            next_page = partial(placement.page, group=node.member.group, rows=rows)
            while page := await self._database.scan(next_page, after):
                await self._compare(node, page)
                after = page[-1].id
        except ReknitError as error:
            if not isinstance(error, Unreachable):
                state.failed(error)
            raise
        state.finished(request, monotonic() - began)
        self._roster.changed.notify()

    async def _compare(self, node: NodeState, page: list[Placement]) -> None:
        request = InventoryRequest(shares=[share.extent.to_wire() for share in page])
        reply = await self._roster.link(node).call(
            methods.INVENTORY, request, timeout_s=limits.STREAM_TIMEOUT_S
        )
        if len(reply.held) != len(page):
            raise Unavailable(f"{node.name} sent a malformed inventory")
        # Records do not say which shares a node has set aside, so a rebuilt catalog learns it here.
        if aside := [page[i] for i in reply.displaced if i < len(page) and not page[i].displaced]:
            await self._database.write(share_health.note_displaced, aside)
        answers = list(zip(page, reply.held, strict=True))
        lost = [share for share, held in answers if not held and node.slot not in share.missing]
        if lost and (count := await note_missing(self._database, node, reply.incarnation, lost)):
            log.info("%s lacks %d shares", node.name, count)
            self._roster.repair_wakeup.set()
        found = [share for share, held in answers if held and node.slot in share.missing]
        mark = partial(share_health.mark, node=node.member, incarnation=reply.incarnation)
        if found and (count := await self._database.write(mark, shares=found, held=True)):
            log.info("%s has %d shares", node.name, count)
            self._roster.repair_wakeup.set()
