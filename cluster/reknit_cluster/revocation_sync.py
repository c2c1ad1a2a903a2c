"""How a service takes revocations: from the revoker, and from the nodes that heard of them.

An order is believed from any one node, since only the revoker can have made it. That stops once
the revoker's token has expired or been revoked, because whoever held it can go on making orders.
Such an order, like a bare id, is believed from more nodes of one group than may lie together.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

from reknit_cluster import limits, methods
from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import BadRequest, ReknitError, Unauthenticated, Unavailable
from reknit_cluster.manifest import Member
from reknit_cluster.revocations import TOKEN_ID, Order
from reknit_cluster.rpc import Network, malformed
from reknit_cluster.runtime import Runtime
from reknit_cluster.tokens import Tokens
from reknit_coding.scheme import Scheme
from reknit_protos.node_pb2 import RevocationList, RevocationsRequest

log = logging.getLogger(__name__)


@dataclass
class _Claims:
    """What one node has listed, and this service has not taken."""

    digest: str = ""
    ids: set[str] = field(default_factory=set)
    orders: dict[tuple[str, str], Order] = field(default_factory=dict)


class RevocationSync:
    def __init__(self, credentials: Credentials, network: Network, runtime: Runtime) -> None:
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._revoked = credentials.revoked
        self._tokens = Tokens(credentials.manifest.token_key, runtime.now, credentials.revoked)
        self._claims: dict[Member, _Claims] = {}
        self.heard: set[Member] = set()
        """The nodes that have answered since this service started."""

    @property
    def pause_s(self) -> float:
        """Between pulls. It grows with the cluster, so that the rate of calls does not."""
        return max(
            limits.REVOCATIONS_POLL_S,
            len(self._credentials.manifest.members) / limits.REVOCATION_POLLS_PER_S,
        )

    async def obey(self, text: str) -> Order:
        """Carry out an order from a client, durably. Safe to repeat."""
        order = self._tokens.read_order(text)
        if not self._revoked.has(order):
            self._tokens.require_standing(order)
            await self.keep(orders=[order])
        else:
            await self.keep()  # An earlier try may have failed to store it.
        is_needed = order.by != "holders" or self._runtime.now() < order.expires_at
        if is_needed and not self._revoked.has(order):
            raise Unavailable(
                f"{self._credentials.identity.name} has no room for more revocations by "
                f"{order.by}: an admin of every name can still revoke the token"
            )
        return order

    async def keep(self, ids: Iterable[str] = (), orders: Iterable[Order] = ()) -> None:
        """Raises Unavailable if they cannot be stored, and even then they apply."""
        await self._runtime.offload(partial(self._revoked.add, ids, orders, self._runtime.now()))

    def listing(self, request: RevocationsRequest) -> RevocationList:
        """Return what this service answers to a `fetch`."""
        if request.digest == (digest := self._revoked.digest):
            return RevocationList(digest=digest)
        orders = [order.text for order in self._revoked.orders.values()]
        return RevocationList(digest=digest, ids=sorted(self._revoked.ids), orders=orders)

    async def follow(self, addresses: Callable[[], Mapping[Member, str]]) -> NoReturn:
        while True:
            await asyncio.sleep(self.pause_s)
            await self.pull(addresses())

    async def pull(
        self, addresses: Mapping[Member, str], are_enough: Callable[[], bool] = bool
    ) -> None:
        """Fetch from these nodes at once. When enough have answered, the rest get a moment."""

        async def fetch(node: Member) -> None:
            with suppress(ReknitError):
                await self.fetch(node, addresses[node])

        calls = [asyncio.create_task(fetch(node)) for node in addresses]
        try:
            while waiting := [call for call in calls if not call.done()]:
                if are_enough():
                    await asyncio.wait(waiting, timeout=limits.HEDGE_S)
                    break
                await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for call in calls:
                call.cancel()

    async def fetch(self, node: Member, address: str) -> None:
        """Take what can be believed of one node's list. Raises if the node gives none."""
        request = RevocationsRequest(digest=self._claims.get(node, _Claims()).digest)
        try:
            listed = await self._network.link(node.identity, address).call(
                methods.LIST_REVOCATIONS, request
            )
        except BadRequest:  # A node of release 0.1 has no such call.
            listed = RevocationList(digest=request.digest)
        if listed.digest != request.digest:
            await self.take(node, listed)
        self.heard.add(node)

    async def take(self, node: Member, listed: RevocationList) -> None:
        ids = set(listed.ids) - self._revoked.ids
        known = {order.text for order in self._revoked.orders.values()}
        texts = [text for text in listed.orders if text not in known]
        if not all(map(TOKEN_ID.fullmatch, ids)):
            raise malformed(node.identity)
        self._claims[node] = claims = _Claims(ids=ids)
        if ids or texts:
            orders = await self._runtime.offload(lambda: list(map(self._tokens.read_order, texts)))
            claims.orders = {o.key: o for o in orders if o.key not in self._revoked.orders}
            await self._believe(claims, node.group)
        claims.digest = listed.digest  # Last, so that a pull that is cut short is made again.

    async def _believe(self, claims: _Claims, group: str) -> None:
        manifest = self._credentials.manifest
        if group not in manifest.groups:
            return
        votes = Counter[object]()
        for node, theirs in self._claims.items():
            if node.group == group and manifest.member(node.identity):
                votes.update([*theirs.ids, *theirs.orders])
        liars = _liars_max(manifest.schemes_of(group).values())
        ids = {token_id for token_id in claims.ids if votes[token_id] > liars}
        orders = [o for k, o in claims.orders.items() if votes[k] > liars or self._stands(o)]
        if ids or orders:
            try:
                await self.keep(ids, orders)
            except Unavailable as error:
                log.warning("%s", error)
            claims.ids -= self._revoked.ids
            for order in orders:
                claims.orders.pop(order.key, None)

    def _stands(self, order: Order) -> bool:
        try:
            self._tokens.require_standing(order)
        except Unauthenticated:
            return False
        return True


def _liars_max(schemes: Collection[Scheme]) -> int:
    """Return how many nodes' word is not enough. Those that confirm a revocation must be more.

    If that is fewer than `hide`, then as many nodes could stop every read anyway.
    """
    confirming = max(scheme.n - scheme.need + 1 for scheme in schemes)
    return max(1, min(max(scheme.hide for scheme in schemes), confirming - 1))
