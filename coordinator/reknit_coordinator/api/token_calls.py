"""Lists and revokes tokens. The catalog notes each token's rights, and never holds a token."""

import asyncio
import os.path
from collections.abc import Mapping
from functools import partial
from urllib.parse import quote

import sqlalchemy as sa
from google.protobuf import json_format

from reknit_cluster.auth.access import Operation, lie_under
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import Forbidden, Unavailable
from reknit_cluster.governance.grants import Grant
from reknit_cluster.limits import LEASE_POLL_S, NODE_SILENCE_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Runtime
from reknit_coordinator.api.proposal_calls import ProposalCalls
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.storage.tables import revocations as shared_revocations
from reknit_coordinator.storage.tables import tokens
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.coordinator_pb2 import TokenInfo
from reknit_protos.transport_pb2 import Empty, Revocation


class TokenCalls:
    """Handles the calls that check, note, list and revoke tokens."""

    def __init__(
        self,
        database: Database,
        roster: Roster,
        checker: Tokens,
        revocations: RevocationSync,
        proposals: ProposalCalls,
        runtime: Runtime,
    ) -> None:
        self._database, self._tokens, self._runtime = database, checker, runtime
        self._me, self._revoked = roster.manifest.coordinator, roster.credentials.revoked
        self._revocations, self._roster, self._proposals = revocations, roster, proposals

    def add_to(self, service: Service) -> None:
        service.unary(methods.CHECK_TOKEN, self._check)
        service.unary(methods.NOTE_TOKEN, self._note)
        service.unary(methods.LIST_TOKENS, self._list)
        service.unary(methods.REVOKE, self._revoke)

    async def _check(self, _: Identity, request: wire.StatusRequest) -> Empty:
        self._tokens.authorize(request.token, self._me, Operation.STATUS)
        return Empty()

    async def _note(self, _: Identity, request: wire.NoteTokenRequest) -> Empty:
        info, now = request.info, self._runtime.now()
        caller = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        info.id, info.issued_by[:] = caller.id, caller.lineage[:-1]
        info.subject = caller.subject
        text = json_format.MessageToJson(info)
        row = {"id": info.id, "expires_at": info.expires_at, "info": text}

        def note(db: sa.Connection) -> None:
            db.execute(sa.delete(tokens).where(tokens.c.expires_at < now))
            if not db.execute(sa.select(tokens.c.id).where(tokens.c.id == info.id)).first():
                db.execute(sa.insert(tokens), row)

        await self._database.write(note)
        return Empty()

    async def _list(self, _: Identity, request: wire.StatusRequest) -> wire.TokenList:
        """List the tokens that derive from the caller's own, or that the caller could revoke."""
        caller = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        own, may = caller.id, partial(caller.may, Operation.ADMIN)
        everything, noted = may(""), await self._noted()
        found = [
            info
            for info in noted.values()
            if everything or own in info.issued_by or may(_scope(info))
        ]
        for info in found:
            info.revoked = self._is_revoked(info, noted)
        return wire.TokenList(tokens=sorted(found, key=lambda info: info.created_at))

    async def _revoke(self, _: Identity, request: Revocation) -> wire.RevocationReply:
        # Catching up is costly, so a caller with no genuine token gets no further.
        if request.order:
            self._tokens.require_genuine(request.order)
        else:
            self._tokens.authenticate(request.token, self._me)
        if not (request.order and self._tokens.read_order(request.order).is_own):
            await self._learn_of_revocations(request.order)
        noted = await self._noted()
        if request.order:
            order = await self._revocations.obey(request.order)
            token_id, is_own = order.token_id, order.is_own
            info, is_outright = noted.get(token_id), token_id in self._revoked.ids
            if info and not (is_own or is_outright):
                # Even if this raises, the order stays in force: the catalog's note may overstate
                # the token's rights, and nodes judge by the token itself.
                if not lie_under(_prefixes(info), order.prefixes):
                    raise Forbidden(
                        f"the token {token_id} has rights outside this admin's prefixes"
                    )
                await self._revocations.keep([token_id])
        else:  # A client of release 0.1 sends a token id, and no signed order.
            info = noted.get(token_id := request.id)
            self._tokens.authorize(
                request.token, self._me, Operation.ADMIN, _scope(info) if info else ""
            )
            await self._revocations.keep([token_id])
        if self._database.storage.is_shared and token_id in self._revoked.ids:
            await self._spread(token_id)
        descendants = [
            info
            for info in noted.values()
            if token_id in info.issued_by and not self._is_revoked(info, noted, but=token_id)
        ]
        return wire.RevocationReply(listed=token_id in noted, descendants=len(descendants))

    async def _learn_of_revocations(self, order: str) -> None:
        """Catch up with the nodes' revocations before obeying an order to revoke.

        Nodes accept the coordinator's revocations unchecked. So the coordinator must not obey a
        revoker whose own token the nodes know to be revoked.
        """
        if not await self._revocations.catch_up(self._roster.addresses, NODE_SILENCE_S):
            if order:
                self._revocations.obey_provisionally(order)
            raise Unavailable("too few nodes have said which tokens are revoked")

    def _is_revoked(self, info: TokenInfo, noted: Mapping[str, TokenInfo], but: str = "") -> bool:
        return any(
            self._revoked.covers(
                token_id, _prefixes(noted[token_id]) if token_id in noted else [""]
            )
            for token_id in (*info.issued_by, info.id)
            if token_id != but
        )

    async def _spread(self, token_id: str) -> None:
        """Wait until the shared catalog has a revocation, and other coordinators have polled."""
        query = sa.select(shared_revocations).where(shared_revocations.c.id == token_id)
        while not await self._database.read(lambda db: db.execute(query).first()):
            await asyncio.sleep(LEASE_POLL_S)
        await asyncio.sleep(2 * LEASE_POLL_S)

    async def _noted(self) -> dict[str, TokenInfo]:
        """Return the tokens that have not expired, by id."""
        query = sa.select(tokens.c.info).where(tokens.c.expires_at > self._runtime.now())
        texts = await self._database.scan(lambda db: db.execute(query).scalars().all())
        infos = [json_format.Parse(text, TokenInfo(), ignore_unknown_fields=True) for text in texts]
        manifest = self._roster.manifest
        grants = [_info_of(grant) for grant in await self._proposals.grants()]
        if not manifest.takes_old_keys(self._runtime.now()):
            infos = [info for info in infos if info.subject]
        return {info.id: info for info in (*infos, *grants)}


def _info_of(grant: Grant) -> TokenInfo:
    info = TokenInfo(
        id=grant.id, subject=grant.subject, created_at=grant.starts_at, expires_at=grant.expires_at
    )
    for right in ("read", "write", "admin"):
        getattr(info, right).extend(grant.rights.get(right, ()))
    return info


def _scope(info: TokenInfo) -> str:
    """Return the longest prefix that covers all of a token's rights."""
    prefixes = [*info.read, *info.write, *info.admin]
    return os.path.commonprefix(prefixes)  # noqa: RUF071 (they are text, and not paths)


def _prefixes(info: TokenInfo) -> list[str]:
    """Return a token's prefixes, percent-encoded as they are inside the token."""
    return [quote(prefix) for prefix in (*info.read, *info.write, *info.admin)]
