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
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import BadRequest, ReknitError
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, malformed
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin.node_keys import signers_of
from reknit_cluster.signin.statements import Statement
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

    def describe(self, listed: RevocationList, request: RevocationsRequest) -> None:
        """Add to a node's answer to a poll how far its statements have got."""
        listed.statements_id = self._held.settings.get("id", "")
        listed.statements_sequence = self._held.sequence
        if request.node_keys_digest != self._keys.digest:
            listed.node_certificates.extend(self._keys.certificates)

    async def keep(self, page: StatementPage) -> None:
        """Take a client's statements, durably. Raises BadRequest unless a quorum signed each."""
        if await self._add(page):
            raise BadRequest(
                f"{self._credentials.identity.name} finds too few good signatures on a statement"
            )

    async def fetch(self, node: Member, address: str, listed: RevocationList) -> None:
        """Read what is new at a node, for a short while. The next poll goes on from there."""
        with suppress(TimeoutError, ReknitError):
            async with asyncio.timeout(limits.STATEMENT_SYNC_S):
                if listed.statements_sequence:
                    await self._read_up_to(node, address, listed)
                self._read.add(node)
                if not self._held.is_current and self._are_enough():
                    self._held.is_current = True
                    await self._runtime.offload(partial(self._held.note, {_WAS_CURRENT: "yes"}))

    async def _read_up_to(self, node: Member, address: str, listed: RevocationList) -> None:
        # Other keys, or another manifest, can change which signatures are good and who must
        # countersign. So a change of either has the node's statements read again.
        view = (
            f"{listed.statements_id[:32]} {self._credentials.manifest.digest} {self._keys.digest}"
        )
        kept_view, _, kept = self._held.settings.get(node.name, "").rpartition(" ")
        sequence = int(kept) if kept_view == view else 0
        sequence *= sequence <= listed.statements_sequence  # The node's store may be an old copy.
        link = self._network.link(node.identity, address)
        while sequence < listed.statements_sequence:
            request = StatementsRequest(sequence=sequence)
            page = await link.call(methods.LIST_STATEMENTS, request, batched=False)
            if page.reached <= sequence or page.ByteSize() > 2 * limits.STATEMENT_BYTES_MAX:
                raise malformed(node.identity)
            await self._add(page)
            sequence = page.reached
            await self._runtime.offload(partial(self._held.note, {node.name: f"{view} {sequence}"}))

    async def _add(self, page: StatementPage) -> int:
        self._keys.learn(page.certificates)
        manifest = self._credentials.manifest
        me = manifest.member(self._credentials.identity)

        def countersign(statement: Statement) -> bytes:
            return self._credentials.sign(statement.signed_bytes(manifest))

        signs = me is not None and me.group in signers_of(manifest).groups
        statements = (Statement.parse(each.body, each.signatures) for each in page.statements)
        add = partial(self._held.add, statements, countersign if signs else None)
        return await self._runtime.offload(add)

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
