"""How a node or a coordinator gets the statements that it has missed: from the nodes.

A statement carries its own proof, so one node is enough to pass it on. But a node can withhold one.
So after a start, a service takes no token with a policy or a lease until it has read enough nodes:

- A service that has been current before reads enough to meet any edit that was confirmed meanwhile.
- A service with an empty store reads more nodes than may lie together. Otherwise those nodes could
  give a new node an old policy.

The poll for revocations tells how far each node's store has got, so an idle cluster makes no more
calls.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import BadRequest, ReknitError
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, malformed
from reknit_cluster.runtime import Runtime, monotonic
from reknit_cluster.signin.node_keys import signers_of
from reknit_cluster.signin.statements import Statement
from reknit_cluster.signin.store import Added
from reknit_protos.node_pb2 import RevocationList, RevocationsRequest
from reknit_protos.signin_pb2 import SignedStatement, StatementPage, StatementsRequest

_WAS_CURRENT = "was current"


class StatementSync:
    """Keeps one service's statements in step with those that the nodes hold."""

    def __init__(self, credentials: Credentials, network: Network, runtime: Runtime) -> None:
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._held, self._keys = credentials.statements, credentials.node_keys
        self._read: set[Member] = set()
        """The nodes whose statements have all been read, at some time since this process began."""
        self._rests_until: dict[Member, float] = {}

    def describe(self, listed: RevocationList, request: RevocationsRequest) -> None:
        """Add to a node's answer to a poll how far its statements have got."""
        listed.statements_id = self._held.settings.get("id", "")
        listed.statements_sequence = self._held.sequence
        if request.node_keys_digest != self._keys.digest:
            listed.node_certificates.extend(self._keys.certificates)

    async def keep(self, page: StatementPage) -> None:
        """Take a client's statement, durably. Raises BadRequest unless it is signed, and fresh.

        A writer could otherwise have an edit signed, and hand it in after losing the right to.
        """
        name, oldest = (
            self._credentials.identity.name,
            self._runtime.now() - limits.STATEMENT_FRESH_S,
        )
        if len(page.statements) != 1:
            raise BadRequest("hand in one statement at a time")
        new = Statement.parse(page.statements[0].body)
        old = self._held.latest(new.kind, new.name)
        if new.written_at < oldest and not (old and old.rank >= new.rank):
            raise BadRequest(f"{name} takes a statement that old only from another node")
        if (await self._add(page)).refused:
            raise BadRequest(f"{name} finds too few good signatures on a statement")

    async def fetch(self, node: Member, address: str, listed: RevocationList) -> None:
        """Read what is new at a node, for a short while. The next poll goes on from there.

        A lying node could fill every poll with old or forged statements. So once this service is
        current, a node that has filled one that way is left unread for a while.
        """
        if self._held.is_current and monotonic() < self._rests_until.get(node, 0):
            return
        began, wasted = monotonic(), 0
        with suppress(TimeoutError, ReknitError):
            async with asyncio.timeout(limits.STATEMENT_SYNC_S):
                async for page in self._pages(node, address, listed):
                    wasted += max(1, len(page.statements)) - 2 * (await self._add(page)).kept
                self._read.add(node)
                if not self._held.is_current and self._are_enough():
                    self._held.is_current = True
                    await self._runtime.offload(partial(self._held.note, {_WAS_CURRENT: "yes"}))
                return
        if wasted > 0:
            self._rests_until[node] = began + limits.STATEMENT_SYNC_REST * (monotonic() - began)

    async def _pages(
        self, node: Member, address: str, listed: RevocationList
    ) -> AsyncIterator[StatementPage]:
        """Yield a node's unread pages. A page counts as read once the caller asks for the next."""
        # Other keys, or another manifest, can change which signatures are good and who must
        # countersign. So a change of either has the node's statements read again.
        manifest, keys = self._credentials.manifest, self._keys
        view = f"{listed.statements_id[:32]} {manifest.digest} {keys.digest}"
        kept_view, _, kept = self._held.settings.get(node.name, "").rpartition(" ")
        sequence = int(kept) if kept_view == view else 0
        sequence *= sequence <= listed.statements_sequence  # The node's store may be an old copy.
        while sequence < listed.statements_sequence:
            request, link = (
                StatementsRequest(sequence=sequence),
                self._network.link(node.identity, address),
            )
            page = await link.call(methods.LIST_STATEMENTS, request, batched=False)
            size = sum(len(each.body) for each in page.statements[:-1])
            if page.reached <= sequence or size >= limits.STATEMENT_PAGE_BYTES:
                raise malformed(node.identity)
            yield page
            sequence = page.reached
            await self._runtime.offload(partial(self._held.note, {node.name: f"{view} {sequence}"}))

    async def _add(self, page: StatementPage) -> Added:
        own = self._credentials
        self._keys.learn(page.certificates)
        me = own.manifest.member(own.identity)
        signer = own.signer if me and me.group in signers_of(own.manifest).groups else None
        statements = (Statement.parse(each.body, each.signatures) for each in page.statements)
        return await self._runtime.offload(partial(self._held.add, statements, signer))

    def _are_enough(self) -> bool:
        manifest = self._credentials.manifest
        me = manifest.member(self._credentials.identity)
        was_current = bool(self._held.sequence) and _WAS_CURRENT in self._held.settings
        for group in [me.group] if me else manifest.groups:
            schemes, nodes = manifest.schemes_of(group).values(), manifest.nodes_of(group)
            wanted = min(scheme.need for scheme in schemes) - bool(me)
            if not was_current:
                liars = max(scheme.hide for scheme in schemes)
                wanted = max(wanted, min(liars + 1, len(nodes) - bool(me)))
            if len(self._read.intersection(nodes)) >= wanted:
                return True
        return False


def page_of(statements: Iterable[Statement], credentials: Credentials) -> StatementPage:
    """Return statements as they travel, with the certificates that their signatures need."""
    return StatementPage(
        statements=[SignedStatement(body=s.body, signatures=s.signatures) for s in statements],
        certificates=credentials.node_keys.certificates,
    )
