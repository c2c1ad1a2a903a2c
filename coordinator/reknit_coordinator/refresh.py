"""Refreshes one batch: deal, check what was dealt, and only then move the catalog on."""

import logging
from collections.abc import Sequence
from functools import partial

from reknit_cluster.errors import Unavailable
from reknit_cluster.labels import Extent
from reknit_coding import checks
from reknit_coding.repair import Roles
from reknit_coordinator import relocation
from reknit_coordinator.conductor import Conductor
from reknit_coordinator.database import Database
from reknit_coordinator.examiner import Examiner
from reknit_coordinator.placement import Placed
from reknit_coordinator.roster import Roster
from reknit_protos.node_pb2 import RepairOrder

log = logging.getLogger(__name__)


async def refresh_batch(
    batch: Sequence[Placed],
    database: Database,
    roster: Roster,
    conductor: Conductor,
    examiner: Examiner,
) -> list[int]:
    """Return the ids of the versions that are now in a new epoch. Every slot must hold them.

    Until the catalog moves on, the old epoch is whole and in use, so a crash loses nothing.
    """
    scheme, group = batch[0].extent.label.scheme, batch[0].extent.label.group
    if not (batch := await examiner.sound(batch)):
        return []
    honest = tuple(seat.member.slot for seat in roster.of_group(group) if not seat.is_lying)
    for dealers in examiner.dealers(scheme, honest if len(honest) > scheme.hide else scheme.slots):
        reports = await conductor.run(
            batch, Roles(dealers, scheme.slots, ()), kind=RepairOrder.REFRESH
        )
        digests = {report.plan_digest for report in reports.values()}
        if len(digests) == 1 and len(digest := digests.pop()) == 32:
            dealt = await examiner.folds(batch, dealers, scheme.slots, digest)
            if checks.agree(scheme, dealt, of_zero=True):
                stored = {slot: report.incarnation for slot, report in reports.items()}
                new = partial(Extent.refreshed, plan_digest=digest)
                return await database.write(
                    partial(relocation.advance, shares=batch, renewed=new, stored=stored)
                )
        log.warning("a refresh dealt by slots %s would have changed secrets", dealers)
    raise Unavailable("whichever nodes deal, the refresh fails its check: some node is lying")
