"""Sends the catalog's records to the nodes, in order, so that they could rebuild it.

Each node has a cursor. A wipe sets it back to the start, which is all that healing records takes.
"""

from functools import partial

from reknit_cluster import limits, methods
from reknit_cluster.errors import TooFewNodes
from reknit_cluster.runtime import repeat, together
from reknit_coordinator import catalog
from reknit_coordinator.database import Database
from reknit_coordinator.roster import Roster, Seat
from reknit_protos.node_pb2 import Records


class RecordFeed:
    def __init__(self, database: Database, roster: Roster) -> None:
        self._database, self._roster = database, roster
        self._awaited = 0

    async def run(self) -> None:
        await self._roster.heard()
        await together(
            *(
                repeat(partial(self._feed, seat), limits.HEARTBEAT_S, f"records for {seat.name}")
                for seat in self._roster.seats.values()
            )
        )

    async def deliver(self, sequence: int, group: str, quorum: int) -> None:
        """Return once every responsive node has the record. Raises unless `quorum` nodes do."""
        self._awaited = max(self._awaited, sequence)
        self._roster.changed.notify()
        seats = self._roster.of_group(group)
        await self._roster.changed.until(
            lambda: all(seat.cursor >= sequence for seat in seats if seat.up),
            limits.CALL_TIMEOUT_S / 2,
        )
        silent = {s.name: f"{s.name} has not confirmed it" for s in seats if s.cursor < sequence}
        if len(seats) - len(silent) < quorum:
            action = "confirm the change, which is recorded and will reach them when they answer"
            raise TooFewNodes.to(action, quorum, len(seats) - len(silent), silent)

    async def _feed(self, seat: Seat) -> None:
        caught_up = None
        while True:
            await self._roster.changed.until(lambda: seat.up and not self._roster.catalog_problem())
            state = (self._database.writes_done, seat.incarnation, seat.cursor)
            if state == caught_up or not await self._send_page(seat):
                caught_up = state
                await self._roster.changed.until(
                    lambda: self._awaited > seat.cursor, limits.RECORDS_PAUSE_S
                )

    async def _send_page(self, seat: Seat) -> bool:
        """Send the node its next records. Returns whether there may be more."""
        cursor, incarnation = seat.cursor, seat.incarnation
        records = await self._database.scan(
            partial(catalog.records_after, sequence=cursor, limit=limits.PAGE_ROWS)
        )
        if records:
            page = Records(
                incarnation=incarnation,
                catalog_id=self._database.catalog_id,
                through=records[-1].sequence,
                records=records,
            )
            await self._roster.link(seat).call(methods.APPLY_RECORDS, page)
            if (seat.cursor, seat.incarnation) == (cursor, incarnation):
                seat.cursor, seat.is_ahead = page.through, False
                self._roster.changed.notify()
        return len(records) == limits.PAGE_ROWS
