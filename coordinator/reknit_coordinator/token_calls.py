"""Lists and revokes tokens. The coordinator notes what each was issued for, and never holds one."""

import asyncio
import os.path
from functools import partial

import sqlalchemy as sa
from google.protobuf import json_format

from reknit_cluster import methods
from reknit_cluster.errors import NotFound
from reknit_cluster.identity import Identity
from reknit_cluster.limits import LEASE_POLL_S
from reknit_cluster.rpc import Service
from reknit_cluster.runtime import Runtime
from reknit_cluster.tokens import Operation, Tokens
from reknit_coordinator.database import Database
from reknit_coordinator.roster import Roster
from reknit_coordinator.tables import revocations, tokens
from reknit_protos.coordinator_pb2 import NoteTokenRequest, StatusRequest, TokenInfo, TokenList
from reknit_protos.transport_pb2 import Empty, Revocation


class TokenCalls:
    def __init__(
        self, database: Database, roster: Roster, checker: Tokens, runtime: Runtime
    ) -> None:
        self._database, self._tokens, self._runtime = database, checker, runtime
        self._me, self._revoked = roster.manifest.coordinator, roster.credentials.revoked

    def add_to(self, service: Service) -> None:
        service.unary(methods.CHECK_TOKEN, self._check)
        service.unary(methods.NOTE_TOKEN, self._note)
        service.unary(methods.LIST_TOKENS, self._list)
        service.unary(methods.REVOKE, self._revoke)

    async def _check(self, _: Identity, request: StatusRequest) -> Empty:
        self._tokens.authorize(request.token, self._me, Operation.STATUS)
        return Empty()

    async def _note(self, _: Identity, request: NoteTokenRequest) -> Empty:
        info, now = request.info, self._runtime.now()
        info.id = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        info.issued_by[:] = self._tokens.verify(request.token).lineage[:-1]
        row = {
            "id": info.id,
            "expires_at": info.expires_at,
            "info": json_format.MessageToJson(info),
        }

        def note(db: sa.Connection) -> None:
            db.execute(sa.delete(tokens).where(tokens.c.expires_at < now))
            if not db.execute(sa.select(tokens.c.id).where(tokens.c.id == info.id)).first():
                db.execute(sa.insert(tokens), row)

        await self._database.write(note)
        return Empty()

    async def _list(self, _: Identity, request: StatusRequest) -> TokenList:
        """A caller sees the tokens that came from its own, and those that it could revoke."""
        own = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        may = partial(self._tokens.may, request.token, self._me, Operation.ADMIN)
        everything = may("")
        found = [
            info
            for info in await self._noted(tokens.c.expires_at > self._runtime.now())
            if everything or own in info.issued_by or may(_scope(info))
        ]
        for info in found:
            info.revoked = any(token_id in self._revoked for token_id in (*info.issued_by, info.id))
        return TokenList(tokens=sorted(found, key=lambda info: info.created_at))

    async def _revoke(self, _: Identity, request: Revocation) -> Empty:
        self._tokens.authorize(request.token, self._me, Operation.STATUS)
        noted = await self._noted(tokens.c.id == request.id)
        scope = _scope(noted[0]) if noted else ""
        self._tokens.authorize(request.token, self._me, Operation.ADMIN, scope)
        if not noted and request.id not in self._tokens.verify(request.token).lineage:
            raise NotFound(f"there is no token {request.id[:64]!r}, or it has expired")
        await self._runtime.offload(partial(self._revoked.add, [request.id]))
        if self._database.storage.is_shared:
            await self._spread(request.id)
        return Empty()

    async def _spread(self, token_id: str) -> None:
        """Wait until the catalog has it, and then for the other coordinators to look."""
        query = sa.select(revocations).where(revocations.c.id == token_id)
        while not await self._database.read(lambda db: db.execute(query).first()):
            await asyncio.sleep(LEASE_POLL_S)
        await asyncio.sleep(2 * LEASE_POLL_S)

    async def _noted(self, condition: sa.ColumnElement[bool]) -> list[TokenInfo]:
        query = sa.select(tokens.c.info).where(condition)
        texts = await self._database.scan(lambda db: db.execute(query).scalars().all())
        return [json_format.Parse(text, TokenInfo()) for text in texts]


def _scope(info: TokenInfo) -> str:
    """Return the longest prefix that covers all of a token's rights."""
    prefixes = [*info.read, *info.write, *info.admin]
    return os.path.commonprefix(prefixes)  # noqa: RUF071 (they are text, and not paths)
