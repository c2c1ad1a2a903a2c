"""The calls by which clients write and read shares.

Each call needs a client's certificate, and a token for the secret's name, checked in `_allowed`.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, aclosing
from functools import partial
from typing import NamedTuple, TypeAlias

from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import BadRequest, Refused, ReknitError
from reknit_cluster.limits import (
    CREDENTIALS_POLL_S,
    NAME_BYTES_MAX,
    UNSIGNED_GRACE_S,
    UPLOAD_IDLE_S,
)
from reknit_cluster.model.authorship import is_author
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Label
from reknit_cluster.model.manifest import SIGNED_FORMAT
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Alone, Answer, Gatherer, Service, to_fault
from reknit_cluster.runtime import Runtime
from reknit_cluster.signin.policies import PUTS, Action
from reknit_cluster.telemetry.audit_lines import Actor
from reknit_coding.algebra import kernel
from reknit_coding.protocols.read import cheap_projections
from reknit_coding.schemes.scheme import Scheme, Slots
from reknit_node.audit_log import AuditLog
from reknit_node.plans.rate_limit import RateLimiter
from reknit_node.store.draft import Draft
from reknit_node.store.share_store import ShareStore
from reknit_protos import node_pb2 as wire
from reknit_protos.transport_pb2 import Empty

_Outcome: TypeAlias = Answer | Exception | Alone[Answer]
_ACTIONS = {"read": (Action.READ,), "write": PUTS, "verified": (Action.DESTROY, Action.ERASE)}
"""For each event in the audit log, the actions of which a caller must be allowed one."""


class _Put(NamedTuple):
    """An authorized write of a one-block share, waiting for its batch."""

    label: Label
    block: bytes


class _Read(NamedTuple):
    """An authorized read of one block, waiting for its batch."""

    label: Label
    request: wire.ReadBlockRequest


class ShareCalls:
    """Authorizes, logs and serves clients' reads and writes. Small ones are served in batches."""

    def __init__(
        self,
        credentials: Credentials,
        store: ShareStore,
        tokens: Tokens,
        audit: AuditLog,
        limiter: RateLimiter,
        runtime: Runtime,
    ) -> None:
        self._credentials, self._store, self._audit = credentials, store, audit
        self._tokens, self._runtime, self._limiter = tokens, runtime, limiter
        self.arriving: list[bytes] = []
        """The version id of each share that a client is still uploading."""
        self._takes_only_signed = credentials.manifest.payload_format >= SIGNED_FORMAT

    async def await_upgrade(self) -> None:
        """Start refusing unsigned (format 1) versions soon after the manifest is upgraded.

        Otherwise a coordinator could hide the new manifest from gateways, and keep them writing
        unsigned versions.
        """
        while self._credentials.manifest.payload_format < SIGNED_FORMAT:
            await asyncio.sleep(CREDENTIALS_POLL_S)
        await asyncio.sleep(UNSIGNED_GRACE_S)
        self._takes_only_signed = True

    def add_to(self, service: Service) -> None:
        service.unary(methods.PUT_SHARE, Gatherer(self._admit_put, self._put_shares))
        service.streaming(methods.WRITE_SHARE, self._write_share)
        service.unary(methods.READ_BLOCK, Gatherer(self._admit_read, self._read_blocks))
        service.unary(methods.DROP_DISPLACED, self._drop_displaced)

    def _admit_put(self, request: wire.PutShareRequest) -> _Put:
        return _Put(self._writable(request.access), request.block)

    async def _put_shares(self, puts: list[_Put]) -> list[_Outcome[wire.WriteReply]]:
        """Store a batch's small shares in one transaction, and each large share separately."""
        self._audit.flush()
        stored = wire.WriteReply(incarnation=self._store.incarnation)
        outcomes: dict[int, _Outcome[wire.WriteReply]] = {}
        small = {}
        for place, (label, block) in enumerate(puts):
            if len(block) > self._runtime.limits.small_bytes:
                outcomes[place] = Alone(partial(self._put_in_a_file, label, block))
                continue
            try:
                await (draft := self._store.draft(label)).append(block)
                small[place] = draft
            except ReknitError as error:
                outcomes[place] = error
        conflicts = await self._store.keep(list(small.values())) if small else []
        for place, conflict in zip(small, conflicts, strict=True):
            outcomes[place] = conflict or stored
        return [outcomes[place] for place in range(len(puts))]

    async def _put_in_a_file(self, label: Label, block: bytes) -> wire.WriteReply:
        async with aclosing(self._store.draft(label)) as draft:
            await draft.append(block)
            await self._keep(draft)
        return wire.WriteReply(incarnation=self._store.incarnation)

    async def _keep(self, draft: Draft) -> None:
        if conflict := (await self._store.keep([draft]))[0]:
            raise conflict

    async def _write_share(
        self, _: Identity, frames: AsyncIterator[wire.WriteFrame]
    ) -> AsyncGenerator[wire.WriteReply, None]:
        try:
            # The token is checked only as the stream opens, so a long upload survives its expiry.
            label = self._writable((await _next(frames)).open)
            self._audit.flush()
            self._store.require_new(label)
            yield wire.WriteReply()
            async with AsyncExitStack() as stack:
                self.arriving.append(label.version_id)
                stack.callback(self.arriving.remove, label.version_id)
                draft = await stack.enter_async_context(aclosing(self._store.draft(label)))
                while (frame := await _next(frames)).HasField("block"):
                    self._limiter.note_client()
                    await draft.append(frame.block)
                if not frame.HasField("end"):
                    raise BadRequest("the share broke off before its end")
                await self._keep(draft)
            yield wire.WriteReply(incarnation=self._store.incarnation)
        except ReknitError as error:
            yield wire.WriteReply(fault=to_fault(error))
            while (await _next(frames)).WhichOneof("frame"):
                pass

    def _admit_read(self, request: wire.ReadBlockRequest) -> _Read:
        label = self._allowed(request.access, Operation.READ, "read", block=request.index)
        return _Read(label, request)

    async def _read_blocks(self, reads: list[_Read]) -> list[_Outcome[wire.Block]]:
        """Read a batch's small shares in one query.

        Any other read is served separately, as is one that the query could not answer.
        """
        self._audit.flush()
        plain = {
            place: label
            for place, (label, request) in enumerate(reads)
            if not (request.index or request.displaced or request.readers)
        }
        blocks = dict(zip(plain, self._store.small_shares(list(plain.values())), strict=True))
        return [
            wire.Block(data=data)
            if (data := blocks.get(place))
            else Alone(partial(self._read_block, *read))
            for place, read in enumerate(reads)
        ]

    async def _read_block(self, label: Label, request: wire.ReadBlockRequest) -> wire.Block:
        block = await self._store.read_block(label, request.index, displaced=request.displaced)
        if request.readers:
            project = partial(
                _projected, label.scheme, tuple(request.readers), request.access.slot, block
            )
            block = await self._runtime.compute(len(block), project)
        return wire.Block(data=block)

    async def _drop_displaced(self, _: Identity, access: wire.ShareAccess) -> Empty:
        """Erase the copy that a check set aside, now that a client has verified the rebuilt share.

        The copy may be the last share that keeps the version readable. So the token must have the
        right to write, with which its holder could destroy the version anyway.
        """
        label = self._allowed(access, Operation.WRITE, "verified")
        self._audit.flush()
        await self._store.drop_displaced(label)
        return Empty()

    def _writable(self, access: wire.ShareAccess) -> Label:
        """Return the label of the share that a request may write. Raises if a rule forbids it."""
        label = self._allowed(access, Operation.WRITE, "write")
        if label.epoch:
            refusal = Refused("a client writes only a share's first epoch")
        elif not is_author(access.authorship, label, access.slot):
            refusal = Refused("only the client that began a version may write its shares")
        elif not label.is_signed and self._takes_only_signed:
            refusal = Refused(
                "this cluster takes only signed versions, and the client's release or manifest is "
                "from before `reknit upgrade`"
            )
        else:
            return label
        self._audit.flush()
        raise refusal

    def _allowed(
        self, access: wire.ShareAccess, operation: Operation, event: str, **details: int
    ) -> Label:
        """Check a request's token and slot, and return its label.

        The access is queued for the audit log, which the caller must flush before it serves the
        request.
        """
        me, claimed = self._credentials.member, access.label
        try:
            caller = self._tokens.authenticate(access.token, me.identity)
            caller.require_any(_ACTIONS[event], claimed.name)
            if event != "write":  # A guard lets new shares in, and none out or away.
                caller.require_pass(self._credentials.manifest, operation, claimed.name)
        except ReknitError as error:
            name, version_id = claimed.name[:NAME_BYTES_MAX], claimed.version_id[:16].hex()
            self._audit.denied(access.token, event, error, name=name, version_id=version_id)
            raise
        label = Label.from_wire(claimed, self._credentials.manifest)
        self._limiter.note_client()
        self._audit.note_access(event, Actor.of(caller), label, **details)
        if label.group != me.group or access.slot != me.slot:
            self._audit.flush()
            raise Refused(f"{me.name} holds slot {me.slot} of {me.group}, and no other")
        return label


async def _next(frames: AsyncIterator[wire.WriteFrame]) -> wire.WriteFrame:
    """Return the upload's next frame, or an empty frame once the stream has ended or stalled."""
    try:
        async with asyncio.timeout(UPLOAD_IDLE_S):
            return await anext(frames, wire.WriteFrame())
    except TimeoutError:
        return wire.WriteFrame()


def _projected(scheme: Scheme, readers: Slots, slot: int, block: bytes) -> bytes:
    """Return what this slot sends of a block in a cheap read: more nodes, each sending less."""
    try:
        projection = cheap_projections(scheme, readers)[slot]
    except (ValueError, KeyError):
        raise BadRequest(
            f"a cheap read names {scheme.cheap_readers} slots, and this among them"
        ) from None
    return kernel.multiply(projection, [block], len(block) // scheme.alpha, [len(projection)])[0]
