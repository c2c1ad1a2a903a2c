"""Revokes a token at each node directly, so that no coordinator can block or fake a revocation."""

import asyncio
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from reknit._core.admin import token_admin
from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls, too_few
from reknit_cluster import limits
from reknit_cluster.auth.revocations import Order
from reknit_cluster.errors import (
    Conflict,
    Forbidden,
    NotFound,
    ReknitError,
    Unauthenticated,
    Unavailable,
)
from reknit_cluster.model import token_ids
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link
from reknit_cluster.runtime import together
from reknit_protos.coordinator_pb2 import RevocationReply
from reknit_protos.transport_pb2 import Empty, Revocation


class Revoked(NamedTuple):
    """The outcome of a revocation that took effect."""

    id: str
    listed: bool | None
    """Whether the revoked token is in the catalog's token list. None if no coordinator said."""
    descendants: int | None
    """How many listed tokens were derived from the revoked one. None if no coordinator said."""
    unconfirmed: dict[str, str]
    """The services that did not confirm, each with its error. They learn from the nodes later."""


async def revoke_token(cluster: Cluster, token: str, token_id: str) -> Revoked:
    """Revoke a token, or raise if the nodes that missed it could serve a read. Safe to repeat."""
    if not token_ids.TOKEN_ID.fullmatch(token_id := token_id.lower()):
        raise NotFound(
            f"there is no token {token_id[:24]!r}: an id is 24 hex digits",
            hint="`reknit token list` shows the ids",
        )
    named = await _dated_if_known(cluster, token, token_id)
    order = cluster.tokens.read_order(cluster.tokens.for_revocation(token, named))
    revocation = _Revocation(cluster, token, order)
    await together(revocation.tell_nodes(), revocation.tell_coordinators())
    is_refused = any(isinstance(error, Forbidden) for error in revocation.failures.values())
    if revocation.refusal:
        raise _too_old(order) if order.by == "holders" else revocation.refusal
    if is_refused:
        # A node of release 0.1 may refuse, and learn of the revocation from the coordinator.
        await asyncio.sleep(3 * limits.HEARTBEAT_S)
    await revocation.tell_nodes()  # Retry, since the coordinator may have given new addresses.
    revocation.require_confirmed()
    reply, unconfirmed = revocation.reply, {n.name: str(e) for n, e in revocation.failures.items()}
    # A coordinator of release 0.1 leaves `listed` unset. It accepts a revocation from the admin of
    # a prefix only if the token is listed, so its answer is confirmation enough.
    is_counted = bool(reply and reply.HasField("listed"))
    if order.by == "prefix admins" and not (reply and (reply.listed or not is_counted)):
        prefixes = list(map(unquote, order.prefixes))
        raise Conflict(
            f"the revocation is recorded, but holds only if all rights of {token_id} lie under "
            f"{', '.join(prefixes)}, which no list of tokens confirms. To be sure, revoke it with "
            "the token itself, or as an admin of every name",
            only_under=prefixes,
        )
    return Revoked(
        token_id,
        reply.listed if reply and is_counted else None,
        reply.descendants if reply and is_counted else None,
        unconfirmed | revocation.silent_coordinators,
    )


async def _dated_if_known(cluster: Cluster, token: str, token_id: str) -> str:
    """Return a token's dated id, under which its revocation can be dropped once it has expired.

    The coordinator cannot lie about that, and it is given only a moment, so it cannot delay this.
    """
    with suppress(ReknitError, TimeoutError):
        async with asyncio.timeout(limits.HEDGE_S):
            info = await token_admin.find(cluster, token, token_id, retry_s=0)
        named = info.dated_id if info else ""
        if token_ids.EITHER_FORM.fullmatch(named) and token_ids.plain(named) == token_id:
            return named
    return token_id


def _too_old(order: Order) -> Forbidden:
    return Forbidden(
        "some services are of release 0.1, where only an admin can revoke a token: "
        f"have an admin revoke {order.token_id}"
    )


class _Revocation:
    """One revocation on its way to every service, and what each service has answered."""

    def __init__(self, cluster: Cluster, token: str, order: Order) -> None:
        self._cluster, self._token, self._order = cluster, token, order
        self._told: set[Member] = set()
        self._tried_at: dict[Member, str] = {}
        self.failures: dict[Member, ReknitError] = {}
        self.silent_coordinators: dict[str, str] = {}
        self.reply: RevocationReply | None = None
        self.refusal: ReknitError | None = None

    async def tell_nodes(self) -> None:
        """Tell each node that has not confirmed. A silent node is retried only at a new address."""
        with NodeCalls[Empty](self._cluster) as calls:
            for node in self._cluster.manifest.members.values():
                is_silent = isinstance(self.failures.get(node), Unavailable)
                has_moved = self._tried_at.get(node) != self._cluster.roster.last_address(node)
                if node not in self._told and (has_moved or not is_silent):
                    calls.start(node, self._tell)
            while calls.waiting:
                for node, outcome in await calls.outcomes():
                    if isinstance(outcome, ReknitError):
                        self.failures[node] = outcome
                    else:
                        self._told.add(node)
                        self.failures.pop(node, None)

    async def _tell(self, node: Member) -> Empty:
        address = self._tried_at[node] = self._cluster.roster.last_address(node)
        request = self._request(self._cluster.tokens.narrow(self._token, node.identity))
        return await self._cluster.link(node, address).call(methods.REVOKE_AT_NODE, request)

    async def tell_coordinators(self) -> None:
        """Tell every coordinator, since their shared catalog carries only full admins' orders."""
        request = self._request(self._cluster.for_coordinator(self._token))

        async def tell(address: str, link: Link) -> None:
            try:
                self.reply = await link.call(methods.REVOKE, request)
            except Forbidden as error:
                self.refusal = error
            except ReknitError as error:
                self.silent_coordinators[f"the coordinator at {address}"] = str(error)

        async def find_nodes() -> None:
            with suppress(Unavailable):
                await self._cluster.refresh()

        links = self._cluster.coordinator_links()
        await together(find_nodes(), *(tell(*each) for each in links.items()))

    def _request(self, narrowed: str) -> Revocation:
        """Build the request for any release: 0.1 reads `token` and `id`, later ones `order`."""
        return Revocation(token=narrowed, id=self._order.token_id, order=self._order.text)

    def require_confirmed(self) -> None:
        """Raise if, in some group, the nodes that have not confirmed could serve a read."""
        manifest = self._cluster.manifest
        for group, members in manifest.groups.items():
            unaware = {node: error for node, error in self.failures.items() if node.group == group}
            unaware_max = len(members) - manifest.confirming(group)
            if len(unaware) <= unaware_max:
                continue
            refusals = [error for error in unaware.values() if isinstance(error, Unauthenticated)]
            if refusals and not (self._told or self.reply):
                raise refusals[0]
            is_refused = any(isinstance(error, Forbidden) for error in unaware.values())
            if is_refused and self._order.by == "holders":
                raise _too_old(self._order)
            count = len(members)
            error = too_few("confirm it", count - unaware_max, count - len(unaware), unaware)
            holders = ["the coordinator"] * bool(self.reply) + sorted(n.name for n in self._told)
            raise Unavailable(
                f"the revocation has reached {', '.join(holders) or 'no service'}, but {error}",
                **error.details,
            )
