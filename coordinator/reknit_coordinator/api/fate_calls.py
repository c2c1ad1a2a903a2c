"""The call that says what should have become of shares that a node has listed to a client."""

from collections.abc import Sequence
from functools import partial

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.tokens import Operation
from reknit_cluster.errors import BadRequest
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_coordinator.api.rights import Rights
from reknit_coordinator.catalog import version_rows
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.storage.tables import versions
from reknit_protos.coordinator_pb2 import Fates, FatesRequest
from reknit_protos.shares_pb2 import Label


class FateCalls:
    def __init__(self, database: Database, rights: Rights) -> None:
        self._database, self._rights = database, rights

    def add_to(self, service: Service) -> None:
        service.unary(methods.GET_FATES, self._get_fates)

    async def _get_fates(self, _: Identity, request: FatesRequest) -> Fates:
        if len(request.labels) > limits.PAGE_ROWS:
            raise BadRequest(f"give up to {limits.PAGE_ROWS:,} labels")
        if not self._rights.may(request.token, Operation.ADMIN, ""):
            for label in request.labels:
                self._rights.require(request.token, Operation.READ, label.name)
        return Fates(fates=await self._database.scan(partial(_fates_of, request.labels)))


def _fates_of(labels: Sequence[Label], db: sa.Connection) -> list[Fates.Fate]:
    ids = [label.version_id for label in labels]
    query = sa.select(versions).where(versions.c.version_id.in_(ids))
    rows = {(row.name, row.version_id): row for row in version_rows.select(db, query)}

    def fate_of(label: Label) -> Fates.Fate:
        if (row := rows.get((label.name.encode(), label.version_id))) is None:
            return Fates.UNKNOWN
        if row.destroyed:
            return Fates.DESTROYED
        if (label.epoch, label.epoch_digest) == (row.epoch, row.epoch_digest):
            return Fates.CURRENT
        return Fates.UNFINISHED if label.epoch > row.epoch else Fates.SUPERSEDED

    return list(map(fate_of, labels))
