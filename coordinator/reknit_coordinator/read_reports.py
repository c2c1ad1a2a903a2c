"""Acts on what a client's tags showed of each share of a version."""

import asyncio
from functools import partial

from reknit_cluster.errors import BadRequest
from reknit_cluster.identity import Identity
from reknit_cluster.labels import Label
from reknit_cluster.tokens import Operation
from reknit_coordinator import placement, witnesses
from reknit_coordinator.database import Database
from reknit_coordinator.examiner import Examiner
from reknit_coordinator.rights import Rights
from reknit_coordinator.roster import Roster
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class ReadReports:
    def __init__(
        self, database: Database, roster: Roster, examiner: Examiner, rights: Rights
    ) -> None:
        self._database, self._roster, self._rights = database, roster, rights
        self._examiner, self._reporting = examiner, asyncio.Lock()

    async def take(self, _: Identity, report: wire.ReadReport) -> Empty:
        self._rights.require(report.token, Operation.READ, report.label.name)
        label = Label.from_wire(report.label, self._roster.manifest)
        right, wrong = set(report.right), set(report.wrong)
        if (
            len(right) < label.scheme.need
            or right & wrong
            or not right | wrong <= set(label.scheme.slots)
        ):
            raise BadRequest("a report names at least `need` right slots, and each slot once")
        await witnesses.require_current_catalog(self._roster)
        found = partial(
            placement.with_version_ids, group=label.group, version_ids=[label.version_id]
        )
        async with self._reporting:
            for share in await self._database.read(found):
                # Whatever a client says, `need` shares stay in place.
                if (
                    share.extent.label == label
                    and len(right - set(share.missing)) >= label.scheme.need
                ):
                    by_slot = {slot: [share] for slot in wrong - set(share.missing)}
                    await self._examiner.displace(label.group, by_slot, blameless=share.unverified)
                    verified = partial(placement.read_in_full, share=share, right=tuple(right))
                    await self._database.write(
                        partial(verified, displaced_dropped=report.displaced_dropped)
                    )
        return Empty()
