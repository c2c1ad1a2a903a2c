"""Runs a plan on a batch of versions, and notes the shares that nodes turn out to lack.

Clients go on destroying versions meanwhile, and a node refuses an order that lists a share which it
has erased. So each order lists only what the catalog still keeps. An attempt that a destroy spoils
all the same is nobody's fault, and the next order is half as long. The spoilt order's versions go
last, or a client that destroys the oldest first would spoil every order.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from reknit_cluster.errors import ReknitError, ShareUnusable, Unavailable
from reknit_cluster.model.labels import Extent
from reknit_cluster.runtime import Runtime
from reknit_coding.protocols.checks import commitment_to
from reknit_coding.protocols.repair import Roles
from reknit_coordinator.catalog import placement, share_health
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.plans.attempt import Attempt
from reknit_coordinator.plans.job_events import ProgressDelta
from reknit_protos.node_pb2 import RepairOrder, RepairProgress


class AttemptFailed(Unavailable):
    """An attempt at a plan failed. `suspects` names the nodes that may have caused the failure."""

    def __init__(self, message: str, suspects: set[str]) -> None:
        super().__init__(message)
        self.suspects = suspects


class OrderResult(NamedTuple):
    """The versions of one order that ran to its end, and each node's last report on it."""

    shares: list[Placement]
    reports: dict[int, RepairProgress]

    @property
    def plan_digest(self) -> bytes | None:
        """None unless every node reports the same one."""
        digest, *others = {report.plan_digest for report in self.reports.values()}
        return digest if len(digest) == 32 and not others else None


class PlanRunner:
    def __init__(
        self, database: Database, roster: Roster, runtime: Runtime, bytes_per_s: int
    ) -> None:
        self.batch_lock = asyncio.Lock()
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
        batch: Sequence[Placement],
        roles: Roles,
        count: Callable[[ProgressDelta], None] | None = None,
        nodes: Mapping[int, NodeState] | None = None,
        **fields: Any,
    ) -> list[OrderResult]:
        """Return parts that cover the batch, but for versions that were destroyed meanwhile.

        `nodes` is for a move, whose roles do not name them all. Raises ShareUnusable if the catalog
        has learnt of a gap, and else an error with `suspects`.
        """
        parts, waiting, size = list[OrderResult](), list(batch), len(batch)
        while waiting:
            shares, waiting = await self._still_kept(waiting[:size]), waiting[size:]
            if not shares:
                continue
            if part := await self._attempt(shares, roles, count, nodes, fields):
                parts.append(part)
                size += -(-size // 2)
            else:
                waiting, size = waiting + shares, -(-len(shares) // 2)
        return parts

    async def _attempt(
        self,
        batch: list[Placement],
        roles: Roles,
        count: Callable[[ProgressDelta], None] | None,
        nodes: Mapping[int, NodeState] | None,
        fields: Mapping[str, Any],
    ) -> OrderResult | None:
        """Returns None if a destroy spoilt the attempt."""
        group, challenge = batch[0].label.group, self._runtime.random(32)
        slots = sorted({*roles.helpers, *roles.receivers, *roles.targets})
        nodes = nodes or {slot: self._roster.node(group, slot) for slot in slots}
        order = RepairOrder(
            manifest_number=self._roster.manifest.number,
            attempt=self._runtime.random(16),
            commitment=commitment_to(challenge),
            shares=self._on_the_wire(batch),
            helpers=roles.helpers,
            receivers=roles.receivers,
            targets=roles.targets,
            addresses={slot: node.liveness.address for slot, node in nodes.items()},
            bytes_per_s=self._bytes_per_s,
            series=self._series,
            **fields,
        )
        attempt = Attempt(order, challenge, nodes, self._roster, count)
        try:
            await attempt.run()
        except ReknitError as error:
            lacking = {
                slot: [batch[place] for place in report.unusable if place < len(batch)]
                for slot, report in attempt.reports.items()
            }
            # In the check of a new epoch, it may be only the new share that is lacking.
            if not order.epoch_digest and await self._note_gaps(lacking, nodes, attempt.reports):
                raise ShareUnusable(str(error)) from None
            if attempt.broke_off and await self._was_overtaken(batch, lacking):
                return None
            raise AttemptFailed(str(error), attempt.suspects) from None
        return OrderResult(batch, attempt.reports)

    async def _note_gaps(
        self,
        lacking: Mapping[int, list[Placement]],
        nodes: Mapping[int, NodeState],
        reports: Mapping[int, RepairProgress],
    ) -> int:
        """Count the shares that are news to the catalog. A destroyed version's never is."""
        noted = 0
        for slot, shares in lacking.items():
            if shares and nodes[slot].member.group == shares[0].label.group:
                mark = partial(
                    share_health.mark,
                    node=nodes[slot].member,
                    incarnation=reports[slot].incarnation,
                    shares=shares,
                    held=False,
                )
                found = await self._database.write(mark)
                nodes[slot].reputation.lost_shares(found)
                noted += found
        return noted

    async def _was_overtaken(
        self, batch: Sequence[Placement], lacking: Mapping[int, list[Placement]]
    ) -> bool:
        """Say whether some version is gone, and no node named a share that it ought to hold.

        Nodes need not have named any: a peer's error can arrive before the report that explains it.
        """
        kept = {share.id for share in await self._still_kept(batch)}
        named = {share.id for shares in lacking.values() for share in shares}
        return len(kept) < len(batch) and not named & kept

    async def _still_kept(self, shares: Sequence[Placement]) -> list[Placement]:
        return await self._database.read(partial(placement.still_kept, shares=shares))

    def _on_the_wire(self, batch: Sequence[Placement]) -> Any:
        """A repair and its two checks list the same shares."""
        if (extents := [share.extent for share in batch]) != self._listed[0]:
            self._listed = extents, (order := RepairOrder())
            for extent in extents:
                extent.fill(order.shares.add())
        return self._listed[1].shares
