"""Sends the catalog's records to the nodes, in order, so that they could rebuild it.

A node gets those of its own group. It has a cursor. A wipe sets that back to the start, which is
all that healing records takes.
"""

from functools import partial
from typing import TypeAlias

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Conflict, TooFewNodes
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.nodes.roster import Roster, Seat
from reknit_protos.node_pb2 import Records
from reknit_protos.shares_pb2 import Cursor, Record

_Page: TypeAlias = tuple[list[Record], bool, int]
"""Records, whether they are the last, and the catalog's sequence."""


class RecordFeed:
    def __init__(self, database: Database, roster: Roster, seals: Seals) -> None:
        self._database, self._roster, self._seals = database, roster, seals
        self._awaited = 0
        self._kept: tuple[object, _Page] = None, ([], True, 0)

    async def run(self) -> None:
        await self._roster.for_each_seat(self._feed, "records for")

    async def deliver(self, sequence: int, group: str, quorum: int) -> None:
        """Return once every responsive node has the record. Raises unless `quorum` nodes do."""
        seats = self._roster.of_group(group)
        await self._hurry(sequence, seats, limits.CALL_TIMEOUT_S / 2)
        silent = {s.name: f"{s.name} has not confirmed it" for s in seats if s.level < sequence}
        if len(seats) - len(silent) < quorum:
            action = "confirm the change, which is recorded and will reach them when they answer"
            raise TooFewNodes.to(action, quorum, len(seats) - len(silent), silent)

    async def flush(self) -> None:
        if self._roster.is_current:
            sequence = await self._database.read(version_rows.last_sequence)
            await self._hurry(sequence, list(self._roster.seats.values()), limits.FAREWELL_S)

    async def _hurry(self, sequence: int, seats: list[Seat], timeout_s: float) -> None:
        self._awaited = max(self._awaited, sequence)
        self._roster.changed.notify()
        self._database.written.notify()
        await self._roster.changed.until(
            lambda: all(seat.level >= sequence for seat in seats if seat.up and not seat.ahead),
            timeout_s,
        )

    async def _feed(self, seat: Seat) -> None:
        roster = self._roster
        while True:
            # A cursor that is ahead must stay until the catalog has what it stands for.
            await roster.changed.until(lambda: seat.up and roster.is_current and not seat.ahead)
            writes, admitted = self._database.writes_done, seat.admissions
            if await self._send_page(seat):
                await self._await_news(seat, writes, admitted)

    async def _await_news(self, seat: Seat, writes: int, admitted: int) -> None:
        database = self._database

        def is_urgent() -> bool:
            return self._awaited > seat.level or seat.admissions != admitted

        await database.written.until(lambda: is_urgent() or database.writes_done != writes)
        deadline = monotonic() + limits.RECORDS_PAUSE_S
        while not is_urgent() and database.writes_done != writes and monotonic() < deadline:
            writes = database.writes_done
            await self._roster.changed.until(is_urgent, limits.RECORDS_LULL_S)

    async def _send_page(self, seat: Seat) -> bool:
        """Send the node its next records. Returns whether it now has them all."""
        after, admitted, incarnation = seat.cursor, seat.admissions, seat.incarnation
        session = seat.session
        records, is_last, last = await self._database.scan(
            partial(self._read_page, after, seat.member.group, self._database.writes_done)
        )
        cursor = Cursor(
            term=self._database.term, sequence=last if is_last else records[-1].sequence
        )
        if cursor.sequence != after and seat.admissions == admitted:
            self._seals.seal(cursor)
            page = Records(incarnation=incarnation, cursor=cursor, records=records, follows=after)
            page.resets, page.session = seat.has_foreign_seal, session
            try:
                await self._roster.link(seat).call(methods.APPLY_RECORDS, page)
            except Conflict:
                seat.cursor = 0
                raise
        if seat.admissions != admitted:
            return False
        # Not before the last page: a record that was changed again has moved to a later one.
        seat.cursor, seat.level = cursor.sequence, last if is_last else seat.level
        if is_last:
            seat.has_history, seat.has_foreign_seal = True, False
        self._roster.changed.notify()
        return is_last

    def _read_page(self, after: int, group: str, writes: int, db: sa.Connection) -> _Page:
        """A group's nodes are mostly at the same place, so a page is kept until the next write."""
        last = version_rows.last_sequence(db)
        if (key := (after, group, writes, last)) != self._kept[0]:
            records, is_full = version_rows.records_after(db, after, group)
            for record in records:
                self._seals.seal(record)
            self._kept = key, (records, not is_full, last)
        return self._kept[1]
