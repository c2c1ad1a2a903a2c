"""How a service learns of revoked tokens: from the revoker, or by polling the nodes' lists.

A revocation order is derived from the revoker's own token, so nobody else can forge one. But anyone
who held that token can go on making orders after it has expired or been revoked. So the number of
nodes that must list an order, before this service believes it, depends on the revoker's token:

- live: one node;
- expired, or with a lease that has ended: two nodes of a group, so that no one node can use a token
  that it found;
- revoked, or a bare id with no order: more nodes of a group than may lie together.

This service may have missed the revoker's own revocation. So in the first two cases an order is
provisional at first: it applies here, and is neither stored nor passed on. It is kept for good once
enough nodes have answered a later round of questions, and the revoker is still not revoked.
"""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.revocations import Order, Targets
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model import token_ids
from reknit_cluster.model.manifest import SIGNED_FORMAT, Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, malformed
from reknit_cluster.rpc.manifest_sync import ManifestSync
from reknit_cluster.rpc.statement_sync import StatementSync
from reknit_cluster.runtime import Background, Runtime, Signal, monotonic, together
from reknit_coding.schemes.scheme import Scheme
from reknit_protos.node_pb2 import RevocationList, RevocationsRequest

log = logging.getLogger(__name__)


@dataclass
class Round:
    """One round of asking the nodes for their lists."""

    provisional: frozenset[tuple[str, str]] = frozenset()
    """The keys of the orders that were provisional when the round began."""
    answered: set[Member] = field(default_factory=set)


@dataclass
class _Claims:
    """The revocations that one node has listed and this service has not yet accepted."""

    digest: str = ""
    ids: set[str] = field(default_factory=set)
    orders: dict[tuple[str, str], Order] = field(default_factory=dict)
    parsed: dict[str, Order] = field(default_factory=dict)
    """By text, the orders in the node's last list that were not stored here then."""
    paid_until: float = -inf
    """When the orders that were parsed for this node will have been paid for: see `note`."""


class RevocationSync:
    """Keeps one service's revocations in step with the lists that the nodes hold."""

    def __init__(self, credentials: Credentials, network: Network, runtime: Runtime) -> None:
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._revoked = credentials.revoked
        self._tokens = Tokens(credentials, runtime.now, credentials.revoked)
        self._manifests = ManifestSync(credentials, network, runtime)
        self.statements = StatementSync(credentials, network, runtime)
        self._claims: dict[Member, _Claims] = {}
        self._has_news, self._judging = False, asyncio.Lock()
        self._doubted: set[str] = set()
        """The token ids whose revocations failed the last count, and are not just waiting."""
        self.is_informed = False
        """Whether enough nodes have answered since start-up to reveal any confirmed revocation.

        A revocation is confirmed once its client has been told that it succeeded.
        """

    @property
    def pause_s(self) -> float:
        """The pause between polls. It grows with the cluster, to keep the rate of calls fixed."""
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
            await self.keep()  # An earlier try may have applied the order but failed to store it.
        is_needed = order.by != "holders" or self._runtime.now() < order.expires_at
        if is_needed and not self._revoked.has(order):
            raise Unavailable(
                f"{self._credentials.identity.name} has no room for more revocations by "
                f"{order.by}: an admin of every name can still revoke the token"
            )
        return order

    def obey_provisionally(self, text: str) -> None:
        """Apply an order in memory only, while it is unknown whether its revoker is revoked."""
        self._tokens.require_standing(order := self._tokens.read_order(text))
        self._revoked.update_provisional([order])

    async def keep(self, ids: Iterable[str] = (), orders: Iterable[Order] = ()) -> None:
        """Apply and store revocations. If storing fails, they apply and Unavailable is raised."""
        if self._credentials.manifest.payload_format < SIGNED_FORMAT:
            ids = list(map(token_ids.plain, ids))  # Release 0.1 cannot hold a dated id.
        try:
            await self._runtime.offload(
                partial(self._revoked.add, ids, orders, self._runtime.now())
            )
        finally:
            self._revoked.update_provisional()

    def listing(self, request: RevocationsRequest) -> RevocationList:
        """Return this service's revocations, or only their digest if the caller has them all."""
        manifest, digest = self._credentials.manifest, self._revoked.digest
        number = manifest.number if manifest.governance else 0
        listed = RevocationList(digest=digest, governed_manifest=number)
        self.statements.describe(listed, request)
        if request.digest == digest:
            return listed
        # Full admins' orders come first, and the newest first, for a caller that reads only a few.
        kept = sorted(self._revoked.orders.values(), key=lambda order: order.by == "full admins")
        listed.orders.extend(order.text for order in reversed(kept))
        listed.ids.extend(sorted(self._revoked.ids))
        return listed

    def unconfirmed(self) -> dict[str, list[str]]:
        """Return the revoked ids that too few nodes list to be believed, each with those nodes."""
        found = defaultdict[str, list[str]](list)
        for node, claims in self._claims.items():
            if self.is_informed and self._credentials.manifest.member(node.identity):
                orders = (o.token_id for o in claims.orders.values() if not self._revoked.has(o))
                for token_id in claims.ids.union(orders) & self._doubted:
                    if token_id not in self._revoked:
                        found[token_ids.plain(token_id)].append(node.name)
        return found

    async def follow(self, addresses: Callable[[], Mapping[Member, str]]) -> NoReturn:
        """Poll the nodes for as long as the service runs, and soon after a node has come.

        A node that has come may have a new key, by which the tokens of logins are checked.
        """
        polled = addresses()
        while True:
            due_at = monotonic() + self.pause_s
            while monotonic() < due_at and addresses().keys() <= polled.keys():
                await asyncio.sleep(limits.LEASE_POLL_S)
            await self.pull(polled := addresses())
            self._revoked.update_provisional()  # Revocations also arrive through a shared catalog.

    async def pull(self, addresses: Mapping[Member, str]) -> None:
        """Fetch each node's list once, and accept the revocations with enough support."""
        asked = Round(frozenset(self._revoked.provisional))

        async def fetch(node: Member) -> None:
            with suppress(ReknitError):
                await self.fetch(node, addresses[node])
                asked.answered.add(node)

        fetching = asyncio.create_task(together(*map(fetch, addresses)))
        try:
            while not fetching.done():  # Judge lists as they arrive, in case one node hangs.
                await asyncio.wait([fetching], timeout=limits.HEDGE_S)
                await self.judge(asked)
        finally:
            fetching.cancel()
        if self._revoked.has_moot(self._runtime.now()):
            with suppress(Unavailable):
                await self.keep()

    async def catch_up(self, addresses: Callable[[], Mapping[Member, str]], wait_s: float) -> bool:
        """Like `pull`, but ask until enough nodes answer, and then give the rest only a moment.

        Returns whether enough answered in time.
        """
        asked = Round(frozenset(self._revoked.provisional))
        answered, tried, changed, asking = asked.answered, set[Member](), Signal(), Background()

        async def fetch(node: Member) -> None:
            while node not in answered:
                if address := addresses().get(node):
                    with suppress(ReknitError):
                        await self.fetch(node, address, is_routine=False)
                        answered.add(node)
                    tried.add(node)
                changed.notify()
                await asyncio.sleep(limits.RETRY_PAUSE_S)

        try:
            for node in self._credentials.manifest.members.values():
                asking.start(fetch(node))
            if await changed.until(lambda: self._are_enough(answered), wait_s):
                await changed.until(lambda: tried >= addresses().keys(), limits.HEDGE_S)
        finally:
            await asking.close()
        return await self.judge(asked)

    async def fetch(self, node: Member, address: str, *, is_routine: bool = True) -> None:
        """Fetch one node's list and hold it for `judge`. Raises if the node does not answer."""
        request = RevocationsRequest(digest=self._claims.get(node, _Claims()).digest)
        request.node_keys_digest = self._credentials.node_keys.digest
        try:
            listed = await self._network.link(node.identity, address).call(
                methods.LIST_REVOCATIONS, request
            )
        except BadRequest:  # A node of release 0.1 has no such call.
            listed = RevocationList(digest=request.digest)
        # A manifest can end grants, and add guards. So a node's answer counts, towards those that
        # a service must hear before it serves, only once that node's manifest has been fetched.
        if listed.governed_manifest > self._credentials.manifest.number:
            await self._manifests.fetch(node, address)
        # The keys come first: an order from a login's token is checked by them.
        self._credentials.node_keys.learn(listed.node_certificates)
        if listed.digest != request.digest:
            await self.note(node, listed, is_routine=is_routine)
        await self.statements.fetch(node, address, listed)

    async def note(self, node: Member, listed: RevocationList, *, is_routine: bool = True) -> None:
        """Validate a node's list of revocations, and hold its new entries for `judge`.

        A lying node could list thousands of new orders at every poll. So after a burst, a routine
        poll reads only the first few of a node's new orders, and then raises Unavailable. Catching
        up, which a caller can set off, gets two bursts more.
        """
        ids, now = set(listed.ids) - self._revoked.ids, self._runtime.now()
        if not all(map(token_ids.EITHER_FORM.fullmatch, ids)):
            raise malformed(node.identity)
        ids = {each for each in ids if not token_ids.is_long_expired(each, now)}
        old, rate = self._claims.setdefault(node, _Claims()), limits.REVOCATION_ORDERS_PER_S
        burst_s, unknown = limits.REVOCATION_ORDERS_BURST / rate, self._unknown(listed.orders)
        is_in_debt = old.paid_until > monotonic() + (0 if is_routine else 2 * burst_s)
        fresh = [text for text in unknown if text not in old.parsed][: rate if is_in_debt else None]
        old.paid_until = max(old.paid_until, monotonic() - burst_s) + len(fresh) / rate
        read = old.parsed | dict(zip(fresh, await self._parse(fresh), strict=True))
        parsed, is_whole = {t: read[t] for t in unknown if t in read}, read.keys() >= {*unknown}
        new = {order.key: order for order in parsed.values() if not self._revoked.has(order)}
        paid_until = self._claims[node].paid_until  # Another call may have added to it meanwhile.
        self._claims[node] = _Claims(listed.digest * is_whole, ids, new, parsed, paid_until)
        self._has_news |= bool(ids or new)
        if not is_whole:
            raise Unavailable(f"{node.name} lists too many new revocations")

    async def new_orders(self, texts: Iterable[str]) -> list[Order]:
        """Parse the orders, and return the ones not yet in force here. Raises if any is invalid."""
        return [o for o in await self._parse(self._unknown(texts)) if not self._revoked.has(o)]

    def _unknown(self, texts: Iterable[str]) -> list[str]:
        known = {order.text for order in self._revoked.orders.values()}
        return [text for text in texts if text not in known]

    async def _parse(self, texts: list[str]) -> list[Order]:
        orders = map(self._tokens.read_order, texts)
        return await self._runtime.offload(lambda: list(orders)) if texts else []

    async def judge(self, asked: Round) -> bool:
        """Accept the revocations that have enough support in the lists fetched so far.

        Returns whether the nodes that answered are enough to show which revokers are still live.
        """
        is_informed = self._are_enough(asked.answered)
        async with self._judging:
            if self._has_news:
                self._has_news = False
                try:
                    if await self._count_votes(asked.provisional if is_informed else ()):
                        self._has_news = True
                except BaseException:
                    self._has_news = True
                    raise
            self.is_informed |= is_informed
        return is_informed

    def _are_enough(self, nodes: Collection[Member]) -> bool:
        """Say whether these nodes, with this service, know of every confirmed revocation."""
        manifest = self._credentials.manifest
        me = manifest.member(self._credentials.identity)
        return any(
            sum(node in nodes or node == me for node in manifest.nodes_of(group))
            >= min(scheme.need for scheme in manifest.schemes_of(group).values())
            for group in ([me.group] if me else manifest.groups)
        )

    async def _count_votes(self, ripe: Collection[tuple[str, str]]) -> bool:
        """Count the nodes' votes, and apply what passes. Returns whether any order is provisional.

        `ripe` has the keys of provisional orders that are now stored for good, if they still pass.
        """
        manifest, votes, sure = self._credentials.manifest, Counter[object](), set[object]()
        claimed = [(n, c) for n, c in self._claims.items() if manifest.member(n.identity)]
        for group in manifest.groups:
            counts = Counter[object](
                key
                for n, c in claimed
                if n.group == group
                for key in (*set(map(token_ids.plain, c.ids)), *c.orders)
            )
            liars = _liars_max(manifest.schemes_of(group).values())
            sure |= {key for key, count in counts.items() if count > liars}
            votes |= counts
        listed = (order for _, claims in claimed for order in claims.orders.values())
        # Of the orders that mean the same, the shortest is taken: it uses the least room. But a
        # holder can make a shorter one by leaving out the grant's signatures, which must lose.
        ranked = sorted(listed, key=lambda order: (self._tokens.is_issued(order), -len(order.text)))
        orders = {order.key: order for order in ranked}
        # An id's plain and dated forms count together, and each form that is listed is kept.
        ids = {
            each for _, claims in claimed for each in claims.ids if token_ids.plain(each) in sure
        }
        await self._accept(ids, [order for key, order in orders.items() if key in sure])
        rest = [o for key, o in orders.items() if key not in sure and self._tokens.is_issued(o)]
        # A token may always revoke itself. If two tokens revoke each other, the order that more
        # nodes list wins, and then the order whose revoker has the shorter lineage.
        rest.sort(key=lambda o: (not o.is_own, -votes[o.key], len(o.revoker), o.key))
        standing = [order for order in rest if order.is_own or self._stands(order, votes)]
        self._revoked.update_provisional(standing, [o for k, o in orders.items() if k in sure])
        final, targets = list[Order](), Targets()
        for order in standing:
            if order.is_own or not targets.cover_any(order.revoker, order.revoker_scopes):
                targets.add(order)
                if order.is_own or order.key in ripe:
                    final.append(order)
        await self._accept(set(), final)
        waiting = {order.key for order in standing}.intersection(self._revoked.provisional) - {
            *ripe
        }
        self._doubted = {order.token_id for key, order in orders.items() if key not in waiting}
        self._doubted.update(*(claims.ids for _, claims in claimed))
        return len(final) < len(standing)

    def _stands(self, order: Order, votes: Counter[object]) -> bool:
        """Say whether enough nodes list the order, by the rules in the module's docstring."""
        is_live = self._runtime.now() < self._tokens.revoker_ends_at(order)
        was_live = is_live or order.key in self._revoked.provisional
        return (was_live or votes[order.key] > 1) and not self._revoked.is_void(order)

    async def _accept(self, ids: set[str], orders: list[Order]) -> None:
        if ids or orders:
            try:
                await self.keep(ids, orders)
            except Unavailable as error:
                log.warning("%s", error)
        for claims in self._claims.values():
            claims.ids -= self._revoked.ids
            for order in orders:
                if self._revoked.has(order) or order.is_moot(self._runtime.now()):
                    claims.orders.pop(order.key, None)


def _liars_max(schemes: Collection[Scheme]) -> int:
    """Return the most nodes of a group that are assumed to lie together about a revocation.

    This is `hide`, but capped below the number of nodes that confirm a revocation, or a true one
    might never be believed. Any more liars than the cap could stop every read anyway.
    """
    confirming = max(scheme.n - scheme.need + 1 for scheme in schemes)
    return max(1, min(max(scheme.hide for scheme in schemes), confirming - 1))
