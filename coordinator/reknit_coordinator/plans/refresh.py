"""Refreshes one batch: deal, check what was dealt, and only then move the catalog on."""

import logging
from collections.abc import Sequence
from functools import partial

from reknit_cluster.errors import Unavailable
from reknit_cluster.model.labels import Extent
from reknit_coding.protocols import checks
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import epochs
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.epochs import EpochChange
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.plans.plan_runner import PlanRunner
from reknit_coordinator.plans.share_checker import ShareChecker
from reknit_protos.node_pb2 import RepairOrder

log = logging.getLogger(__name__)


async def refresh_batch(
    batch: Sequence[Placement],
    database: Database,
    roster: Roster,
    runner: PlanRunner,
    checker: ShareChecker,
) -> list[int]:
    """Return the ids of the versions that are now in a new epoch. Every slot must hold them.

    Until the catalog moves on, the old epoch is whole and in use, so a crash loses nothing.
    """
    scheme, group = batch[0].label.scheme, batch[0].label.group
    if not (batch := await checker.fully_verified(batch)):
        return []
    honest = tuple(node.slot for node in roster.of_group(group) if not node.reputation.is_lying)
    for dealers in checker.dealers(scheme, honest if len(honest) > scheme.hide else scheme.slots):
        if (epoch_changes := await _deal(batch, dealers, runner, checker)) is not None:
            return await database.write(partial(epochs.advance, epoch_changes=epoch_changes))
        log.warning("a refresh dealt by slots %s would have changed secrets", dealers)
    raise Unavailable("whichever nodes deal, the refresh fails its check: some node is lying")


async def _deal(
    batch: Sequence[Placement], dealers: Slots, runner: PlanRunner, checker: ShareChecker
) -> list[EpochChange] | None:
    """Returns None if what was dealt fails its check."""
    scheme, epoch_changes = batch[0].label.scheme, []
    roles = Roles(dealers, scheme.slots, ())
    for part in await runner.run(batch, roles, kind=RepairOrder.REFRESH):
        if not (digest := part.plan_digest):
            return None
        stored = {slot: report.incarnation for slot, report in part.reports.items()}
        for shares, dealt in await checker.folds(part.shares, dealers, scheme.slots, digest):
            if not checks.agree(scheme, dealt, of_zero=True):
                return None
            epoch_changes.append(
                EpochChange(shares, partial(Extent.refreshed, plan_digest=digest), stored)
            )
    return epoch_changes
