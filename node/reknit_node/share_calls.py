"""The calls that move whole shares. Each needs a client's certificate and a token for the name."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import AsyncExitStack, aclosing
from functools import partial

from reknit_cluster import methods
from reknit_cluster.authorship import is_author
from reknit_cluster.credentials import Credentials
from reknit_cluster.errors import BadRequest, Refused, ReknitError, Unavailable
from reknit_cluster.identity import Identity
from reknit_cluster.labels import Label
from reknit_cluster.limits import UPLOAD_IDLE_S
from reknit_cluster.rpc import Service, to_fault
from reknit_cluster.runtime import Runtime
from reknit_cluster.tokens import Operation, Tokens
from reknit_coding import kernel
from reknit_coding.read import cheap_projections
from reknit_coding.scheme import Scheme, Slots
from reknit_node.audit_log import AuditLog
from reknit_node.pace import Pace
from reknit_node.store import ShareStore
from reknit_protos import node_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class ShareCalls:
    def __init__(
        self,
        credentials: Credentials,
        store: ShareStore,
        tokens: Tokens,
        audit: AuditLog,
        pace: Pace,
        runtime: Runtime,
        registered: Callable[[], bool],
    ) -> None:
        self._credentials, self._store, self._audit = credentials, store, audit
        self._tokens, self._runtime, self._registered = tokens, runtime, registered
        self._pace = pace
        self.arriving: list[bytes] = []
        """The version id of each share that is being streamed."""

    def add_to(self, service: Service) -> None:
        service.unary(methods.PUT_SHARE, self._put_share)
        service.streaming(methods.WRITE_SHARE, self._write_share)
        service.unary(methods.READ_BLOCK, self._read_block)
        service.unary(methods.DROP_DISPLACED, self._drop_displaced)

    async def _put_share(self, _: Identity, request: wire.PutShareRequest) -> wire.WriteReply:
        async with aclosing(self._store.draft(self._writable(request.access))) as draft:
            await draft.append(request.block)
            await self._store.keep(draft)
        return wire.WriteReply(incarnation=self._store.incarnation)

    async def _write_share(
        self, _: Identity, frames: AsyncIterator[wire.WriteFrame]
    ) -> AsyncGenerator[wire.WriteReply, None]:
        try:
            # Authorized once, here, so that an upload may outlast its narrowed token.
            label = self._writable((await _next(frames)).open)
            self._store.require_new(label)
            yield wire.WriteReply()
            async with AsyncExitStack() as stack:
                self.arriving.append(label.version_id)
                stack.callback(self.arriving.remove, label.version_id)
                draft = await stack.enter_async_context(aclosing(self._store.draft(label)))
                while (frame := await _next(frames)).HasField("block"):
                    self._pace.note_client()
                    await draft.append(frame.block)
                if not frame.HasField("end"):
                    raise BadRequest("the share broke off before its end")
                await self._store.keep(draft)
            yield wire.WriteReply(incarnation=self._store.incarnation)
        except ReknitError as error:
            yield wire.WriteReply(fault=to_fault(error))
            while (await _next(frames)).WhichOneof("frame"):
                pass

    async def _read_block(self, _: Identity, request: wire.ReadBlockRequest) -> wire.Block:
        label = self._allowed(request.access, Operation.READ, "read", block=request.index)
        block = await self._store.read_block(label, request.index, displaced=request.displaced)
        if request.readers:
            project = partial(
                _projected, label.scheme, tuple(request.readers), request.access.slot, block
            )
            block = await self._runtime.compute(len(block), project)
        return wire.Block(data=block)

    async def _drop_displaced(self, _: Identity, access: wire.ShareAccess) -> Empty:
        """Only a client can have verified the tag, so only a client may say this."""
        await self._store.drop_displaced(self._allowed(access, Operation.READ, "verified"))
        return Empty()

    def _writable(self, access: wire.ShareAccess) -> Label:
        label = self._allowed(access, Operation.WRITE, "write")
        if label.epoch:
            raise Refused("a client writes only a share's first epoch")
        if not is_author(access.authorship, label.version_id, access.slot):
            raise Refused("only the client that began a version may write its shares")
        if not self._registered():
            # The coordinator would not count a write to a store that it has not heard of.
            raise Unavailable(f"{self._credentials.identity.name} has not reached the coordinator")
        return label

    def _allowed(
        self, access: wire.ShareAccess, operation: Operation, event: str, **details: int
    ) -> Label:
        """Check a request, and log it before it is served."""
        me = self._credentials.member
        lineage: tuple[str, ...] = ()
        try:
            lineage = self._tokens.verify(access.token).lineage
            self._tokens.authorize(access.token, me.identity, operation, access.label.name)
        except ReknitError as error:
            self._audit.access("denied", lineage, access.label, wanted=event, reason=error.code)
            raise
        label = Label.from_wire(access.label, self._credentials.manifest)
        self._pace.note_client()
        self._audit.access(event, lineage, access.label, **details)
        if (label.group, access.slot) != (me.group, me.slot):
            raise Refused(f"{me.name} holds slot {me.slot} of {me.group}, and no other")
        return label


async def _next(frames: AsyncIterator[wire.WriteFrame]) -> wire.WriteFrame:
    """Return an empty frame once the stream has ended or stalled."""
    try:
        async with asyncio.timeout(UPLOAD_IDLE_S):
            return await anext(frames, wire.WriteFrame())
    except TimeoutError:
        return wire.WriteFrame()


def _projected(scheme: Scheme, readers: Slots, slot: int, block: bytes) -> bytes:
    try:
        projection = cheap_projections(scheme, readers)[slot]
    except (ValueError, KeyError):
        raise BadRequest(
            f"a cheap read names {scheme.cheap_readers} slots, and this among them"
        ) from None
    return kernel.multiply(projection, [block], len(block) // scheme.alpha, [len(projection)])[0]
