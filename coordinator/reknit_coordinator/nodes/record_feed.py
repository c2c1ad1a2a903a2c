"""Sends the catalog's records to the nodes in order, so that the nodes could rebuild the catalog.

A *record* is the latest state of one row of the catalog. Each node gets the records of its own
group, and keeps a *cursor* that says how far it has got. A wipe resets the cursor to the start, so
a wiped node is simply sent every record again.
"""

from collections.abc import Iterable
from typing import TypeAlias

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Conflict
from reknit_cluster.rpc import methods
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_protos.node_pb2 import Records
from reknit_protos.shares_pb2 import Cursor, Record

_Page: TypeAlias = tuple[list[Record], bool, int]
"""A page of records, whether that page is the last, and the catalog's sequence number."""


def _can_feed(node: NodeState) -> bool:
    """Say whether a node may be sent records.

    A node with records that the catalog lacks gets none until a rebuild has merged them: sending
    would overwrite the cursor that shows the need for that rebuild.
    """
    return node.up and not node.cursor.ahead


class RecordFeed:
    """Runs a sending loop for each node, and lets callers wait until a record has arrived."""

    def __init__(self, database: Database, roster: Roster, seals: Seals) -> None:
        self._database, self._roster, self._seals = database, roster, seals
        self._awaited = 0  # The highest sequence number that a caller is waiting to see delivered.
        self._kept: tuple[object, _Page] = None, ([], True, 0)  # The cache of `_read_page`.

    async def run(self) -> None:
        await self._roster.for_each_node(self._feed, "records for")

    async def deliver(self, sequence: int, group: str, quorum: int) -> None:
        """Wait until a group's live nodes have a record. Raises unless `quorum` nodes do."""
        nodes = self._roster.of_group(group)
        await self._push(sequence, nodes, limits.CALL_TIMEOUT_S / 2)
        behind = [node for node in nodes if node.cursor.confirmed < sequence]
        action = "confirm the change, which is recorded and will reach them when they answer"
        self._roster.require_quorum(group, quorum, action, behind, "has not confirmed it")

    async def deliver_to_all(self, groups: Iterable[str]) -> None:
        """Wait until every node of these groups has every record so far, or raise."""
        sequence = await self._database.read(version_rows.last_sequence)
        for group in groups:
            await self.deliver(sequence, group, len(self._roster.of_group(group)))

    async def flush(self) -> None:
        """Before a shutdown, give the nodes a moment to receive every record."""
        if self._roster.is_current:
            sequence = await self._database.read(version_rows.last_sequence)
            await self._push(sequence, list(self._roster.nodes.values()), limits.FAREWELL_S)

    async def _push(self, sequence: int, nodes: list[NodeState], timeout_s: float) -> None:
        """Send without the usual pause, and wait until the live nodes have confirmed `sequence`."""
        self._awaited = max(self._awaited, sequence)
        self._roster.changed.notify()
        self._database.written.notify()
        await self._roster.changed.until(
            lambda: all(n.cursor.confirmed >= sequence for n in nodes if _can_feed(n)), timeout_s
        )

    async def _feed(self, node: NodeState) -> None:
        roster = self._roster
        while True:
            await roster.changed.until(lambda: roster.is_current and _can_feed(node))
            writes, connections = self._database.writes_done, node.cursor.connections
            if await self._send_page(node):
                await self._await_writes(node, writes, connections)

    async def _await_writes(self, node: NodeState, writes: int, connections: int) -> None:
        """Wait until the catalog is written to, and then for a lull, so records go in batches.

        Both waits end at once if a caller awaits a record, or if the node reconnects.
        """
        database = self._database

        def is_urgent() -> bool:
            return self._awaited > node.cursor.confirmed or node.cursor.connections != connections

        await database.written.until(lambda: is_urgent() or database.writes_done != writes)
        deadline = monotonic() + limits.RECORDS_PAUSE_S
        while not is_urgent() and database.writes_done != writes and monotonic() < deadline:
            writes = database.writes_done
            await self._roster.changed.until(is_urgent, limits.RECORDS_LULL_S)

    async def _send_page(self, node: NodeState) -> bool:
        """Send the node its next records. Returns whether it now has them all."""
        after, connections = node.cursor.sent, node.cursor.connections
        incarnation, session = node.liveness.incarnation, node.liveness.session
        records, is_last, last = await self._database.scan(
            self._read_page, after, node.member.group, self._database.writes_done
        )
        cursor = Cursor(
            term=self._database.term, sequence=last if is_last else records[-1].sequence
        )
        if cursor.sequence != after and node.cursor.connections == connections:
            self._seals.seal(cursor)
            page = Records(incarnation=incarnation, cursor=cursor, records=records, follows=after)
            page.resets, page.session = node.cursor.has_foreign_seal, session
            try:
                await self._roster.link(node).call(methods.APPLY_RECORDS, page)
            except Conflict:
                node.cursor.page_refused()
                raise
        if node.cursor.connections != connections:
            return False
        node.cursor.page_accepted(cursor.sequence, is_last=is_last)
        self._roster.changed.notify()
        return is_last

    def _read_page(self, db: sa.Connection, after: int, group: str, writes: int) -> _Page:
        """Read a page of records, and put a keyed hash (a seal) on each.

        The last page read is cached, since a group's nodes mostly want the same one.
        """
        last = version_rows.last_sequence(db)
        if (key := (after, group, writes, last)) != self._kept[0]:
            records, is_full = version_rows.records_after(db, after, group, self._database.limits)
            for record in records:
                self._seals.seal(record)
            self._kept = key, (records, not is_full, last)
        return self._kept[1]
