"""Gives orders to nodes, and notes the shares that they turn out to lack."""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from reknit_cluster.errors import ReknitError, ShareUnusable
from reknit_cluster.labels import Extent
from reknit_cluster.runtime import Runtime
from reknit_coding.checks import commitment_to
from reknit_coding.repair import Roles
from reknit_coordinator import placement
from reknit_coordinator.attempt import Attempt
from reknit_coordinator.database import Database
from reknit_coordinator.placement import Placed
from reknit_coordinator.roster import Roster, Seat
from reknit_coordinator.story import Advance
from reknit_protos.node_pb2 import RepairOrder, RepairProgress


class Conductor:
    def __init__(
        self, database: Database, roster: Roster, runtime: Runtime, bytes_per_s: int
    ) -> None:
        self.turn = asyncio.Lock()
        """Repairs, scrubs and refreshes each hold this for one batch."""
        self._database, self._roster, self._runtime = database, roster, runtime
        self._bytes_per_s = bytes_per_s
        self._listed: tuple[list[Extent], RepairOrder] = [], RepairOrder()
        self._series = b""

    @contextmanager
    def series(self) -> Iterator[None]:
        """Within this, nodes may feed in small shares as they read them for an earlier order."""
        self._series = self._runtime.random(16)
        try:
            yield
        finally:
            self._series = b""

    async def run(
        self,
        batch: Sequence[Placed],
        roles: Roles,
        count: Callable[[Advance], None] | None = None,
        seats: Mapping[int, Seat] | None = None,
        **fields: Any,
    ) -> dict[int, RepairProgress]:
        """Return each node's last report. `seats` is for a move, whose roles do not name them all.

        Raises ShareUnusable if the catalog has learnt of a gap, and else an error with `suspects`.
        """
        group, challenge = batch[0].extent.label.group, self._runtime.random(32)
        slots = sorted({*roles.helpers, *roles.receivers, *roles.targets})
        seats = seats or {slot: self._roster.seat(group, slot) for slot in slots}
        order = RepairOrder(
            manifest_number=self._roster.manifest.number,
            attempt=self._runtime.random(16),
            commitment=commitment_to(challenge),
            shares=self._on_the_wire(batch),
            helpers=roles.helpers,
            receivers=roles.receivers,
            targets=roles.targets,
            addresses={slot: seat.address for slot, seat in seats.items()},
            bytes_per_s=self._bytes_per_s,
            series=self._series,
            **fields,
        )
        attempt = Attempt(order, challenge, seats, self._roster, count)
        try:
            await attempt.run()
        except ReknitError as error:
            noted = 0
            for slot, report in attempt.reports.items():
                lacking = [batch[place] for place in report.unusable if place < len(batch)]
                # In the check of a new epoch, it may be only the new share that is lacking.
                if lacking and not order.epoch_digest and seats[slot].member.group == group:
                    mark = partial(
                        placement.mark,
                        node=seats[slot].member,
                        incarnation=report.incarnation,
                        shares=lacking,
                        held=False,
                    )
                    found = await self._database.write(mark)
                    seats[slot].found_damaged += found
                    noted += found
            if noted:
                raise ShareUnusable(str(error)) from None
            raise ReknitError(str(error), suspects=attempt.suspects) from None
        return attempt.reports

    def _on_the_wire(self, batch: Sequence[Placed]) -> Any:
        """A repair and its two checks list the same shares."""
        if (extents := [share.extent for share in batch]) != self._listed[0]:
            self._listed = extents, (order := RepairOrder())
            for extent in extents:
                extent.fill(order.shares.add())
        return self._listed[1].shares
