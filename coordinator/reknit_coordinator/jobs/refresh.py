"""Refreshes: new shares of the same secrets, so that shares stolen earlier become useless.

For each batch, a few nodes (the *dealers*) each hand out a random sharing of zero, which every node
adds to its share. A blind check confirms that the sharings were of zero, and only then does the
catalog switch to the new shares: the next *epoch*. Until then the old epoch is whole and in use, so
a crash loses nothing.
"""

import logging
from collections.abc import Sequence
from functools import partial

from reknit_cluster.errors import Unavailable
from reknit_cluster.model.labels import Extent
from reknit_coding.protocols import checks
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import epochs
from reknit_coordinator.catalog.epochs import EpochChange
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.checkpoints import UpkeepCheckpoint
from reknit_coordinator.jobs.upkeep import Upkeep
from reknit_coordinator.jobs.walk import PageQuery, Walk
from reknit_coordinator.jobs.worker import JobFailed
from reknit_protos.coordinator_pb2 import Job
from reknit_protos.node_pb2 import RepairOrder

log = logging.getLogger(__name__)


class Refreshes(Upkeep):
    """The worker for refreshes."""

    kind = "refresh"

    def _require_possible(self) -> None:
        super()._require_possible()
        if down := [node.name for node in self._roster.nodes.values() if not node.up]:
            message = f"a refresh needs every node, and lacks {', '.join(down)}"
            raise Unavailable(message, silent=down)

    async def _walk(
        self, job: Job, checkpoint: UpkeepCheckpoint, query: PageQuery
    ) -> JobFailed | None:
        with self._reporting(job, dict) as report:
            failure = await Walk(self._context, job, checkpoint, self._refresh).run(query, report)
        # A node erases the old epoch's shares when it gets the record of the new epoch.
        await self._context.feed.deliver_to_all(self._roster.manifest.groups)
        return failure

    async def _refresh(self, batch: Sequence[Placement]) -> list[int]:
        """Refresh a batch, which takes every node. Returns the row ids of the versions done."""
        scheme, group = batch[0].label.scheme, batch[0].label.group
        if batch[0].missing or self._roster.slots_up(group) != scheme.slots:
            return []
        if not (batch := await self._checker.fully_verified(batch)):
            return []
        honest = tuple(n.slot for n in self._roster.of_group(group) if not n.reputation.is_lying)
        candidates = honest if len(honest) > scheme.hide else scheme.slots
        for dealers in self._checker.dealers(scheme, candidates):
            if (changes := await self._deal(batch, dealers)) is not None:
                return await self._database.write(epochs.advance, changes)
            log.warning("a refresh dealt by slots %s would have changed secrets", dealers)
        raise Unavailable("whichever nodes deal, the refresh fails its check: some node is lying")

    async def _deal(self, batch: Sequence[Placement], dealers: Slots) -> list[EpochChange] | None:
        """Have the nodes store a new epoch. Returns None if that epoch fails its check."""
        scheme, changes = batch[0].label.scheme, []
        roles = Roles(dealers, scheme.slots, ())
        for part in await self._runner.run(batch, roles, kind=RepairOrder.REFRESH):
            if not (digest := part.plan_digest):
                return None
            stored = {slot: report.incarnation for slot, report in part.reports.items()}
            renewed = partial(Extent.refreshed, plan_digest=digest)
            for shares, dealt in await self._checker.folds(
                part.shares, dealers, scheme.slots, digest
            ):
                if not checks.agree(scheme, dealt, of_zero=True):
                    return None
                changes.append(EpochChange(shares, renewed, stored))
        return changes
