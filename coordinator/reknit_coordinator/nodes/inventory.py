"""Compares the catalog with what each node holds: after the node starts, and now and then.

It corrects the catalog both ways. It never tells a node to erase anything.
"""

import logging
from collections.abc import Callable
from functools import partial

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, Unavailable, Unreachable
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placed
from reknit_coordinator.nodes.roster import Roster, Seat
from reknit_protos.node_pb2 import InventoryRequest

log = logging.getLogger(__name__)


class Inventory:
    def __init__(
        self, database: Database, roster: Roster, wake_repairs: Callable[[], None]
    ) -> None:
        self._database, self._roster, self._wake_repairs = database, roster, wake_repairs

    async def run(self) -> None:
        await self._roster.for_each_seat(self._take, "inventory of")

    async def _take(self, seat: Seat) -> None:
        every_s = max(limits.INVENTORY_EVERY_S, limits.INVENTORY_REST * seat.inventory_took_s)
        pause_s = min(every_s, max(0, seat.inventory_at - monotonic()))
        if not await self._roster.changed.until(lambda: seat.inventory_due, pause_s):
            seat.inventories_wanted += 1
            if seat.inventory_at <= monotonic() + limits.HEARTBEAT_S:
                seat.inventory_at = float("inf")
        await self._roster.changed.until(lambda: seat.up and self._roster.is_current)
        wanted, after, began = seat.inventories_wanted, 0, monotonic()
        try:
            while page := await self._database.scan(
                partial(placement.page, group=seat.member.group, after_id=after)
            ):
                await self._compare(seat, page)
                after = page[-1].id
        except ReknitError as error:
            if not isinstance(error, Unreachable):
                seat.inventory_failure = f"its shares cannot be checked: {error}"
            raise
        seat.inventories_done, seat.inventory_failure = wanted, ""
        seat.inventory_took_s = monotonic() - began
        self._roster.changed.notify()

    async def _compare(self, seat: Seat, page: list[Placed]) -> None:
        request = InventoryRequest(shares=[share.extent.to_wire() for share in page])
        reply = await self._roster.link(seat).call(
            methods.INVENTORY, request, timeout_s=limits.STREAM_TIMEOUT_S
        )
        if len(reply.held) != len(page):
            raise Unavailable(f"{seat.name} sent a malformed inventory")
        # A catalog that was rebuilt learns of these only here.
        if aside := [page[i] for i in reply.displaced if i < len(page) and not page[i].displaced]:
            await self._database.write(partial(placement.note_displaced, shares=aside))
        for held in (False, True):
            wrong = [
                share
                for share, answer in zip(page, reply.held, strict=True)
                if answer == held == (seat.member.slot in share.missing)
            ]
            mark = partial(
                placement.mark,
                node=seat.member,
                incarnation=reply.incarnation,
                shares=wrong,
                held=held,
            )
            if wrong and (changed := await self._database.write(mark)):
                log.info("%s %s %d shares", seat.name, "has" if held else "lacks", changed)
                seat.found_damaged += 0 if held else changed
                self._wake_repairs()
