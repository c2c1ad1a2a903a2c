"""The calls that check, note, list and revoke tokens."""

import asyncio
import json
import os.path
from contextlib import aclosing

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.auth.access import ADMIN_SUBJECT, Operation, Principal, lie_under
from reknit_cluster.auth.token_info import info_of
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Forbidden, Unavailable
from reknit_cluster.governance.grants import RIGHTS
from reknit_cluster.limits import LEASE_POLL_S, NODE_SILENCE_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Runtime
from reknit_coordinator.api.proposal_calls import ProposalCalls
from reknit_coordinator.api.token_list import TokenList, prefixes_of
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.storage.tables import revocations as shared_revocations
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.coordinator_pb2 import TokenInfo
from reknit_protos.transport_pb2 import Empty, Revocation


class TokenCalls:
    """Handles the calls about tokens. `TokenList` keeps the notes on them."""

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
        self._revocations, self._roster = revocations, roster
        self._noted = TokenList(database, roster, proposals, runtime)

    def add_to(self, service: Service) -> None:
        service.unary(methods.CHECK_TOKEN, self._check)
        service.unary(methods.NOTE_TOKEN, self._note)
        service.unary(methods.LIST_TOKENS, self._list)
        service.unary(methods.REVOKE, self._revoke)

    async def _check(self, _: Identity, request: wire.TokenCheck) -> wire.TokenStanding:
        caller = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        if len(request.places) > limits.NAMED_MAX:
            raise BadRequest(f"give up to {limits.NAMED_MAX} paths")
        capabilities = [
            ",".join(sorted(caller.capabilities(place.route, place.name)))
            for place in request.places
        ]
        info = info_of(caller, 0)
        return wire.TokenStanding(info=info, capabilities=capabilities)

    async def _note(self, _: Identity, request: wire.NoteTokenRequest) -> Empty:
        caller = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        claimed, now = request.info.created_at, self._runtime.now()
        is_plausible = abs(claimed - now) < limits.CLOCK_AHEAD_MAX_S
        await self._noted.note(info_of(caller, claimed if is_plausible else now))
        return Empty()

    async def _list(self, _: Identity, request: wire.TokensRequest) -> wire.TokenList:
        """List the tokens that derive from the caller's own, or that the caller could revoke."""
        caller = self._tokens.authorize(request.token, self._me, Operation.STATUS)
        if request.id:
            found = (await self._noted.find([request.id])).values()
            listed = wire.TokenList(tokens=[info for info in found if _may_see(caller, info)])
        else:
            listed = await self._page(caller, request)
        await self._noted.mark_revoked(list(listed.tokens))
        if not request.limit:  # A client of release 0.1 asks for all of them, oldest first.
            listed.tokens.sort(key=lambda info: info.created_at)
        return listed

    async def _page(self, caller: Principal, request: wire.TokensRequest) -> wire.TokenList:
        subject, listed, size = request.subject, wire.TokenList(), 0
        holding = request.issued_by or json.dumps(subject)[1:-1] * (subject != ADMIN_SUBJECT)
        limit, sizes = min(request.limit, limits.TOKENS_LISTED), self._runtime.limits
        async with aclosing(self._noted.pages(request.after, holding)) as pages:
            async for page in pages:
                for info in page:
                    if (
                        _may_see(caller, info)
                        and request.issued_by in ("", *info.issued_by)
                        and subject in ("", info.subject or ADMIN_SUBJECT)
                    ):
                        listed.tokens.append(info)
                        size += info.ByteSize()
                    if limit and (len(listed.tokens) == limit or size >= sizes.page_bytes):
                        listed.next = info.id
                        return listed
        return listed

    async def _revoke(self, _: Identity, request: Revocation) -> wire.RevocationReply:
        # Catching up is costly, so a caller with no genuine token gets no further.
        if request.order:
            self._tokens.require_genuine(request.order)
        else:
            self._tokens.authenticate(request.token, self._me)
        if not (request.order and self._tokens.read_order(request.order).is_own):
            await self._learn_of_revocations(request.order)
        if request.order:
            order = await self._revocations.obey(request.order)
            token_id, kept_as = order.token_id, order.dated_id or order.token_id
            info = (await self._noted.find([token_id])).get(token_id)
            if info and not (order.is_own or token_id in self._revoked.outright):
                # Even if this raises, the order stays in force: nodes judge by the token itself.
                if not lie_under(prefixes_of(info), order.prefixes):
                    raise Forbidden(
                        f"the token {token_id} has rights outside this admin's prefixes"
                    )
                await self._revocations.keep([kept_as])
        else:  # A client of release 0.1 sends a token id, and no signed order.
            token_id = kept_as = request.id
            info = (await self._noted.find([token_id])).get(token_id)
            self._tokens.authorize(
                request.token, self._me, Operation.ADMIN, _scope(info) if info else ""
            )
            await self._revocations.keep([token_id])
        if self._database.storage.is_shared and kept_as in self._revoked.ids:
            await self._spread(kept_as)
        descendants = 0
        async for page in self._noted.pages("", token_id):
            children = [each for each in page if token_id in each.issued_by]
            await self._noted.mark_revoked(children, but=token_id)
            descendants += sum(not each.revoked for each in children)
        return wire.RevocationReply(listed=info is not None, descendants=descendants)

    async def _learn_of_revocations(self, order: str) -> None:
        """Catch up with the nodes' revocations before obeying an order to revoke.

        Nodes accept the coordinator's revocations unchecked. So the coordinator must not obey a
        revoker whose own token the nodes know to be revoked.
        """
        if not await self._revocations.catch_up(self._roster.addresses, NODE_SILENCE_S):
            if order:
                self._revocations.obey_provisionally(order)
            raise Unavailable("too few nodes have said which tokens are revoked")

    async def _spread(self, token_id: str) -> None:
        """Wait until the shared catalog has a revocation, and other coordinators have polled."""
        query = sa.select(shared_revocations).where(shared_revocations.c.id == token_id)
        while not await self._database.read(lambda db: db.execute(query).first()):
            await asyncio.sleep(LEASE_POLL_S)
        await asyncio.sleep(2 * LEASE_POLL_S)


def _may_see(caller: Principal, info: TokenInfo) -> bool:
    return caller.id in info.issued_by or caller.may(Operation.ADMIN, _scope(info))


def _scope(info: TokenInfo) -> str:
    """Return the longest prefix that covers all of a token's rights."""
    prefixes: list[str] = [prefix for right in RIGHTS for prefix in getattr(info, right)]
    return os.path.commonprefix(prefixes)  # noqa: RUF071 (they are text, and not paths)
