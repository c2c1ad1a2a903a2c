"""Writes and reads statements, straight at the nodes, so that no coordinator can hide or fake one.

A write has two rounds. First each node checks the writer's token, and signs. Then every node and
coordinator is given the statement with those signatures.
"""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from reknit._core.cluster import Cluster
from reknit._core.node_calls import too_few
from reknit._core.signin import quorum
from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Conflict, Forbidden, ReknitError
from reknit_cluster.model.manifest import Member
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link, malformed
from reknit_cluster.rpc.statement_sync import page_of
from reknit_cluster.runtime import together
from reknit_cluster.signin.node_keys import signers_of
from reknit_cluster.signin.statements import Kind, Statement, following
from reknit_cluster.signin.terms import Terms
from reknit_protos.signin_pb2 import NodeSignature, SigningRequest, StatementQuery


class Written(NamedTuple):
    """A statement that is in force."""

    statement: Statement
    unconfirmed: dict[str, str]
    """The services that did not confirm, each with its error. They learn from the nodes later."""
    is_capped: bool = False
    """Whether an edit kept the narrower rights of an earlier writer."""

    @property
    def warnings(self) -> list[str]:
        capped = (
            f"the {self.statement.kind} still gives no more than its first writer could: "
            "to lift that, remove it and write it anew"
        )
        return [capped] * self.is_capped + [
            f"{name} has not confirmed the {self.statement.kind}, and will ask the nodes ({error})"
            for name, error in sorted(self.unconfirmed.items())
        ]


class Statements:
    """The statements, as one token may read and write them."""

    def __init__(self, cluster: Cluster, token: str) -> None:
        self.cluster, self.token = cluster, token

    async def find(self, kind: Kind, name: str) -> Statement | None:
        """Return the statement that is in force under a name, if any."""
        return self._live(await self.latest(kind, name))

    async def exists(self, kind: Kind, name: str) -> bool:
        try:
            return await self.find(kind, name) is not None
        except Forbidden:  # Someone with wider rights wrote it.
            return True

    async def under(self, kind: Kind, prefix: str = "") -> list[Statement]:
        """Return the statements in force whose names have a prefix, and that the token may see."""
        query = StatementQuery(kind=kind, name=prefix, is_prefix=True)
        best = await self._read(query)
        return [best[name] for name in sorted(best) if self._live(best[name])]

    async def write(
        self, kind: Kind, name: str, edit: Callable[[Terms | None], Terms], life_s: int = 0
    ) -> Written:
        """Write the terms that `edit` makes of the present ones, which are None for a new name."""

        async def try_once() -> Written:
            live = self._live(old := await self.latest(kind, name))
            # What an admin's token wrote is not carried into a governed statement unseen.
            kept = live.terms if live and live.origin == self.draft(kind, name).origin else None
            new = self._next(kind, name, old, terms=edit(kept))
            written = await self.publish(
                replace(new, expires_at=life_s and new.written_at + life_s)
            )
            is_capped = new.rights != self.cluster.tokens.principal_of(self.token).giveable
            return written._replace(is_capped=is_capped)

        for tries in range(limits.STATEMENT_TRIES_MAX - 1):
            with suppress(Conflict):
                return await try_once()
            # A node that lags refuses too, until its next poll.
            await asyncio.sleep(limits.RETRY_PAUSE_S * 3**tries)
        return await try_once()

    async def remove(self, kind: Kind, name: str) -> list[str]:
        """Remove what is in force under a name, if anything is. Returns warnings."""
        old = await self.latest(kind, name)
        if not (old and old.counts(self.cluster.manifest, self.cluster.runtime.now())):
            return []
        if old.is_removal:  # An earlier try may have reached too few nodes.
            return (await self._hand_out(old)).warnings
        return (await self.publish(self._next(kind, name, old, is_removal=True))).warnings

    def draft(self, kind: Kind, name: str, **fields: Any) -> Statement:
        """Return an unsigned statement by this token's holder. `fields` replace empty defaults."""
        caller, now = self.cluster.tokens.principal_of(self.token), int(self.cluster.runtime.now())
        manifest = self.cluster.manifest
        writer = (
            caller.origin(manifest),
            manifest.era,
            list(caller.lineage),
            caller.shown_subject,
            caller.giveable["grant"],
        )
        return replace(Statement(kind, name, 0, 0, *writer, {}, now, 0, False, {}), **fields)

    async def publish(self, new: Statement) -> Written:
        """Have a quorum sign a statement, and hand it to every service."""
        cluster, nodes = self.cluster, await quorum.find_signers(self.cluster)
        signed_bytes = Statement.parse(new.body).signed_bytes(cluster.manifest)

        async def sign(node: Member) -> NodeSignature:
            token = cluster.tokens.narrow(self.token, node.identity)
            request = SigningRequest(token=token, body=new.body)
            answer = await quorum.call(cluster, node, methods.SIGN_STATEMENT, request)
            return quorum.require_own_signature(cluster, node, answer, signed_bytes, new.origin)

        answers = await quorum.ask_all(cluster, nodes, sign, partial(quorum.is_quorum, cluster))
        if not quorum.is_quorum(cluster, answers.good):
            raise answers.error(f"sign a {new.kind}", signers_of(cluster.manifest).quorum)
        new = replace(new, signatures=b"".join(each.signature for each in answers.good.values()))
        return await self._hand_out(new)

    def _next(self, kind: Kind, name: str, old: Statement | None, **fields: Any) -> Statement:
        rights = self.cluster.tokens.principal_of(self.token).giveable
        new = self.draft(kind, name, rights=rights, **fields)
        return following(new, old, self.cluster.manifest, self.cluster.runtime.now())

    def _live(self, found: Statement | None) -> Statement | None:
        is_live = found and found.counts(self.cluster.manifest, self.cluster.runtime.now())
        return found if is_live and found and not found.is_removal else None

    async def latest(self, kind: Kind, name: str) -> Statement | None:
        """Return a name's highest statement, even if that is a removal."""
        best = await self._read(StatementQuery(kind=kind, name=name))
        return best.get(name)

    async def _read(self, query: StatementQuery) -> dict[str, Statement]:
        """Return each name's highest well-signed statement."""
        cluster, nodes = self.cluster, await quorum.find_signers(self.cluster)
        manifest, keys = cluster.manifest, cluster.credentials.node_keys
        ask, are_enough = partial(self._read_at, query), partial(quorum.is_quorum, cluster)
        answers = await quorum.ask_all(cluster, nodes, ask, are_enough)
        if not are_enough(answers.good):
            raise answers.error(f"read a {query.kind}", signers_of(manifest).quorum)

        def choose() -> dict[str, Statement]:
            best, found = {}, (each for listed in answers.good.values() for each in listed)
            for each in sorted(found, key=lambda each: each.rank, reverse=True):
                signed = each.signatures, each.signed_bytes(manifest), each.origin
                if each.name not in best and keys.has_quorum(*signed):
                    best[each.name] = each
            return best

        return await cluster.runtime.offload(choose)

    async def _read_at(self, query: StatementQuery, node: Member) -> list[Statement]:
        (request := StatementQuery()).CopyFrom(query)
        found, size = list[Statement](), 0
        while size < limits.STATEMENTS_LISTED_BYTES:
            request.token = self.cluster.tokens.narrow(self.token, node.identity)
            page = await quorum.call(self.cluster, node, methods.READ_STATEMENTS, request)
            self.cluster.credentials.node_keys.learn(page.certificates)
            try:
                found += (Statement.parse(each.body, each.signatures) for each in page.statements)
            except BadRequest:
                raise malformed(node.identity) from None
            if page.next <= request.after:
                kind, start = query.kind, query.name
                return [each for each in found if each.kind == kind and each.name.startswith(start)]
            request.after, size = page.next, size + max(page.ByteSize(), limits.KIB)
        raise BadRequest(f"there are too many of the kind {query.kind} to list")

    async def _hand_out(self, statement: Statement) -> Written:
        """Give a statement to every service. Raises if those that lack it could serve a read."""
        cluster, page = self.cluster, page_of([statement], self.cluster.credentials)
        silent: dict[str, ReknitError] = {}

        async def tell_coordinator(address: str, link: Link) -> None:
            try:
                await link.call(methods.KEEP_AT_COORDINATOR, page, timeout_s=limits.LEASE_S)
            except ReknitError as error:
                silent[f"the coordinator at {address}"] = error

        async def tell_nodes() -> None:
            nodes = cluster.manifest.members.values()
            tell = partial(quorum.call, cluster, method=methods.KEEP_AT_NODE, request=page)
            told = await quorum.ask_all(cluster, nodes, tell, lambda good: not self._short(good))
            silent.update({node.name: error for node, error in told.failures.items()})
            for group, need in self._short(told.good).items():
                failures = {n: error for n, error in told.failures.items() if n.group == group}
                answered = len(cluster.manifest.groups[group]) - len(failures)
                raise too_few(f"confirm a {statement.kind}", need, answered, failures)

        links = cluster.coordinator_links().items()
        await together(tell_nodes(), *(tell_coordinator(*each) for each in links))
        return Written(statement, {name: str(error) for name, error in silent.items()})

    def _short(self, told: Iterable[Member]) -> Mapping[str, int]:
        """Return the groups in which too few nodes were told, each with the number needed."""
        manifest, groups = self.cluster.manifest, [node.group for node in told]
        needed = {group: manifest.confirming(group) for group in manifest.groups}
        return {group: need for group, need in needed.items() if groups.count(group) < need}
