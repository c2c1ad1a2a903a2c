"""The coordinator's small part in sign-in: it takes signed statements, and counts secret ids' uses.

Nodes decide who may log in. Only a count needs one place that orders the logins.
"""

from dataclasses import dataclass

import sqlalchemy as sa

from reknit_cluster.errors import BadRequest, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.rpc.statement_sync import StatementSync
from reknit_cluster.signin import approle
from reknit_cluster.signin.statements import Kind, Statement
from reknit_coordinator.api.calls import Calls
from reknit_coordinator.storage.tables import secret_id_uses as uses
from reknit_protos.signin_pb2 import LoginRequest, StatementPage, UseCount
from reknit_protos.transport_pb2 import Empty


@dataclass
class SigninCalls(Calls):
    """Handles the statements that clients bring, and the uses that nodes ask to have counted."""

    _statements: StatementSync

    def add_to(self, service: Service) -> None:
        service.unary(methods.KEEP_AT_COORDINATOR, self._keep)
        service.unary(methods.COUNT_USE, self._count_use)

    async def _keep(self, _: Identity, page: StatementPage) -> Empty:
        await self._statements.keep(page)
        return Empty()

    async def _count_use(self, _: Identity, request: LoginRequest) -> UseCount:
        """The login is checked here too, or one node could use up every secret id."""
        held = self._roster.credentials.statements
        if not (held.is_current and (method := held.live(Kind.METHOD, request.method.lower()))):
            raise Unavailable("the coordinator does not know the auth method yet")
        secret_id = approle.verified(request, self._roster.manifest.cluster, method, held)[1]
        if not secret_id.terms["num_uses"]:
            raise BadRequest("the secret id does not count its uses")
        login = f"{request.key[:32].hex()} {request.starts_at}"
        left = await self._database.write(_count, secret_id, login, self._runtime.now())
        return UseCount(uses_left=left)


def _count(db: sa.Connection, secret_id: Statement, login: str, now: float) -> int:
    """Count a login once, however many nodes ask. Returns the uses that are left."""
    own = uses.c.secret_id == secret_id.name
    used = db.execute(sa.select(sa.func.count()).where(own)).scalar_one()
    left: int = secret_id.terms["num_uses"] - used
    if db.execute(sa.select(uses.c.login).where(own, uses.c.login == login)).first():
        return left
    if left <= 0:
        raise BadRequest(approle.REFUSAL)
    if not used:
        db.execute(sa.delete(uses).where(uses.c.expires_at.between(1, now)))
    row = {"secret_id": secret_id.name, "login": login, "expires_at": secret_id.expires_at}
    db.execute(sa.insert(uses), row)
    return left - 1
