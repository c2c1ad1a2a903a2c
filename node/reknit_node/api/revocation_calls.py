"""A node's part in revoking tokens, and its wait at start-up for revocations that it missed.

A revocation is confirmed once fewer than `need` nodes of each group lack it. So a node that has
heard from `need - 1` others since it started knows every revocation that was confirmed while it was
down. Until then it serves no call that carries a token.

The list of revocations lives with the credentials. The data folder has a second copy, for a node
that is restored with new credentials.
"""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from math import inf
from pathlib import Path
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth import revocations
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.errors import ReknitError, SetupError, Unavailable
from reknit_cluster.model import token_ids
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, Service
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Runtime, Signal, monotonic
from reknit_cluster.telemetry.audit_lines import Actor
from reknit_node.audit_log import AuditLog
from reknit_protos.coordinator_pb2 import BeatReply
from reknit_protos.node_pb2 import RevocationList, RevocationsRequest
from reknit_protos.transport_pb2 import Empty, Revocation

log = logging.getLogger(__name__)


class RevocationCalls:
    """Keeps this node's list of revoked tokens current, and serves the list to its peers."""

    def __init__(
        self,
        credentials: Credentials,
        disk: Disk,
        tokens: Tokens,
        audit: AuditLog,
        network: Network,
        runtime: Runtime,
    ) -> None:
        self._credentials, self._disk, self._tokens = credentials, disk, tokens
        self._sync, self._runtime = RevocationSync(credentials, network, runtime), runtime
        self._audit = audit
        self._addresses: dict[str, str] | None = None
        """Every node's address, by name. None until the coordinator has answered a heartbeat."""
        self._changed, self._copying = Signal(), asyncio.Lock()
        self._copied = self._load_copy()
        """The content of each revocation file in the data folder, as last read or written."""
        self.is_current, self._due_at = False, inf

    @property
    def is_overdue(self) -> bool:
        """Whether this node still lacks its peers' revocations, later than is normal at a start."""
        return not self.is_current and monotonic() > self._due_at

    def add_to(self, service: Service) -> None:
        service.unary(methods.REVOKE_AT_NODE, self._revoke)
        service.unary(methods.LIST_REVOCATIONS, self._list)

    async def on_heartbeat_reply(self, reply: BeatReply) -> None:
        """Take the revocations and node addresses that the coordinator's reply carries."""
        addresses, orders = reply.addresses, await self._sync.new_orders(reply.revocation_orders)
        if reply.revoked or orders:
            with suppress(Unavailable):  # Revocations apply even if they cannot be stored.
                await self._sync.keep(reply.revoked, orders)
            await self._update_copy()
        if addresses or self._addresses is None:
            self._addresses = dict(addresses)
            self._due_at = min(self._due_at, monotonic() + limits.NODE_SILENCE_S)
            self._changed.notify()

    async def require_current(self) -> None:
        """Wait briefly until this node knows which tokens are revoked. Raises Unavailable."""
        if self.is_current or await self._changed.until(
            lambda: self.is_current, limits.NODE_SILENCE_S
        ):
            return
        name = self._credentials.identity.name
        if self._addresses is None:
            raise Unavailable(f"{name} has not reached the coordinator")
        raise Unavailable(
            f"{name} has reached too few other nodes to know which tokens are revoked"
        )

    async def run(self) -> NoReturn:
        """Catch up from the other nodes, and then keep polling them for new revocations."""
        await self._changed.until(lambda: self._addresses is not None)
        while not (self._sync.is_informed or self._has_old_coordinator()):
            await self._sync.catch_up(self._peers, limits.STREAM_TIMEOUT_S)
        self.is_current = True
        self._changed.notify()
        while True:
            await self._update_copy()
            # A node that does not yet know the policies refuses logins, so it asks more often.
            is_current = self._credentials.statements.is_current
            pause_s = self._sync.pause_s if is_current else limits.HEARTBEAT_S
            await self._changed.until(partial(self._has_other_peers_than, self._peers()), pause_s)
            await self._sync.pull(self._peers())

    def _peers(self) -> dict[Member, str]:
        addresses, me = self._addresses or {}, self._credentials.identity
        return {
            node: addresses[name]
            for name, node in self._credentials.manifest.members.items()
            if addresses.get(name) and name != me.name
        }

    def _has_other_peers_than(self, peers: Mapping[Member, str]) -> bool:
        return self._peers() != peers

    def _has_old_coordinator(self) -> bool:
        """Say whether the coordinator is of release 0.1, which sends no node addresses."""
        return not self._addresses and self._credentials.manifest.payload_format == 1

    async def _revoke(self, _: Identity, request: Revocation) -> Empty:
        if request.order:
            await self._obey(request.order, request.token)
        else:  # A client of release 0.1 sends a token and an id, and no signed order.
            await self._revoke_by_id(request.token, request.id)
        await self._update_copy()
        return Empty()

    async def _obey(self, text: str, token: str) -> None:
        """Carry out an order. Whoever has seen an order can repeat it, so repeats are limited."""
        order, revoked = self._tokens.read_order(text), self._credentials.revoked
        actor, is_repeat = None, revoked.has(order)
        with suppress(ReknitError):  # `obey` accepts anyone's order for a token that is dead.
            self._tokens.require_standing(order)
            actor = Actor.of(self._tokens.principal_of(text))._replace(lineage=order.revoker)
        try:
            await self._sync.obey(text)
        finally:
            if actor and revoked.has(order):  # The order applies even if it could not be stored.
                flood = "repeated revocation" * is_repeat
                if is_repeat and self._lineage_of(token) != order.revoker:
                    actor = Actor(order.revoker)  # Not the revoker's own call, so no subject.
                self._audit.event("token-revoked", actor, flood=flood, target=order.token_id)

    def _lineage_of(self, token: str) -> tuple[str, ...]:
        with suppress(ReknitError):
            return self._tokens.holder_of(token, self._credentials.identity).lineage
        return ()

    async def _revoke_by_id(self, token: str, token_id: str) -> None:
        caller = None
        try:
            caller = self._tokens.authorize(token, self._credentials.identity, Operation.ADMIN)
        except ReknitError:
            if token_id not in self._credentials.revoked.outright:
                raise
        await self._sync.keep([token_id])
        if caller:
            self._audit.event("token-revoked", Actor.of(caller), target=token_ids.plain(token_id))

    async def _list(self, _: Identity, request: RevocationsRequest) -> RevocationList:
        return self._sync.listing(request)

    def _load_copy(self) -> dict[str, bytes]:
        """Add the data folder's revocations to the credentials. Returns each file's content."""
        revoked, whole = self._credentials.revoked, revocations.empty_files()
        for name in whole:
            try:
                if file := self._disk.stat(name):
                    whole[name] = self._disk.read(name, 0, file.st_size)
                    ids, orders = revocations.parse({name: whole[name]}, Path())
                    revoked.add(ids, orders, self._runtime.now())
            except (SetupError, OSError):
                log.warning("%s in the data folder is damaged, and is written anew", name)
                whole[name] = b""
            except Unavailable as error:
                log.warning("%s", error)
        return whole

    async def _update_copy(self) -> None:
        """Write the revocations to the data folder.

        A full or failing disk must not stop a revocation, so a failed write is left for the next
        call.
        """
        async with self._copying:
            for name, content in self._credentials.revoked.files().items():
                if content != self._copied[name]:
                    with suppress(OSError):
                        await self._runtime.offload(partial(self._disk.write, name, content))
                        self._copied[name] = content
