"""Stores one version: first its shares on every responsive node, then a commit that numbers it.

A value of one segment takes one call to each node, and a longer value takes a stream to each.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import TypeVar

from reknit._core import segments
from reknit._core.cluster import Cluster
from reknit._core.node_calls import NodeCalls, require_write_quorum
from reknit._core.segments import Segment
from reknit._core.write.share_stream import ShareStream
from reknit_cluster import limits
from reknit_cluster.errors import (
    NotScheduler,
    PreconditionFailed,
    ReknitError,
    Unavailable,
    Unreachable,
)
from reknit_cluster.model.authorship import Author
from reknit_cluster.model.labels import Extent, Label
from reknit_cluster.model.manifest import Member, write_quorum
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link
from reknit_cluster.runtime import Background, monotonic
from reknit_coding.schemes.scheme import Scheme
from reknit_protos.coordinator_pb2 import AbortRequest, CommitReply, CommitRequest
from reknit_protos.node_pb2 import PutShareRequest, ShareAccess, WriteReply

T = TypeVar("T")


class Uploads:
    """What all of one client's uploads share: a limit on memory, and the running aborts."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.large_segments = asyncio.Semaphore(limits.SEGMENTS_AT_ONCE)
        """Held while a large segment is encoded and sent."""
        self.aborts = Background()
        """Tasks that ask the coordinator to have the shares of failed uploads erased."""


class Upload:
    """The write of one version. A node that fails is left out, for as long as a quorum remains."""

    def __init__(self, shared: Uploads, token: str, name: str, group: str, scheme: Scheme) -> None:
        cluster = self._cluster = shared.cluster
        self._shared, self._token, self._limits = shared, token, cluster.runtime.limits
        width = segments.block_width(
            scheme, cluster.manifest.payload_format, self._limits.segment_bytes
        )
        self._author = Author(Label(name, b"", group, scheme.spec, width), cluster.runtime.random)
        self.label = self._author.label
        self._nodes = cluster.manifest.nodes_of(group)
        self._failures: dict[Member, ReknitError] = {}
        self._streams: dict[Member, ShareStream] = {}
        self._width = 0
        self._may_be_stored = False

    async def run(self, source: AsyncIterator[Segment], terms: CommitRequest) -> CommitReply:
        """Send the segments and commit them, under the condition and request key in `terms`.

        After a failure, the shares that may have been stored are aborted in the background.
        """
        try:
            began, first = monotonic(), await anext(source)
            if monotonic() - began > self._limits.roster_fresh_s:
                await self._cluster.refresh(unless_fresh=True)
            self._failures = self._left_out()
            require_write_quorum(self.label.scheme, self._failures)
            if first.last:
                return await self._commit(await self._put(first), terms)
            await self._open_streams()
            await self._send(first)
            del first  # Frees a megabyte per upload while the rest is streamed.
            return await self._commit(await self._stream(source), terms)
        except BaseException as error:
            is_left_behind = self._may_be_stored and not isinstance(error, PreconditionFailed)
            if is_left_behind and len(self._shared.aborts) < self._limits.aborts_max:
                self._shared.aborts.start(self._abort())
            raise
        finally:
            for stream in self._streams.values():
                stream.close()

    def _left_out(self) -> dict[Member, ReknitError]:
        """Return the nodes that this upload skips, and why.

        A node that was still catching up on revocations may be ready by now. Such a node is tried
        after all if there is no quorum without it.
        """
        absent = self._cluster.roster.absent_from_writes(self._nodes)
        if len(self._nodes) - len(absent) >= write_quorum(self.label.scheme):
            return absent
        states = {node: self._cluster.state(node) for node in absent}
        return {n: absent[n] for n, s in states.items() if not (s.up and s.awaits_revocations)}

    async def _put(self, segment: Segment) -> dict[Member, str]:
        scheme, size = self.label.scheme, segments.padded_bytes(self.label, segment)
        # A node sees whether its share came in a batch. So the padded size decides, since the exact
        # size would leak the value's length.
        small = size * scheme.alpha <= self._limits.small_bytes * scheme.message

        def put(node: Member) -> Awaitable[WriteReply]:
            request = PutShareRequest(block=blocks[node.slot - 1])
            self._fill(request.access, node)
            if small:
                return self._link(node).begin(methods.PUT_SHARE, request)
            return self._link(node).call(methods.PUT_SHARE, request, batched=False)

        async with nullcontext() if small else self._shared.large_segments:
            blocks = await self._encode(segment)
            self._may_be_stored = True
            replies = await self._on_each(put, may_retry=True)
        return {node: reply.incarnation for node, reply in replies.items()}

    async def _open_streams(self) -> None:
        async def open_stream(node: Member) -> None:
            self._close_stream(node)
            self._streams[node] = ShareStream(self._link(node), node.identity)
            self._fill(access := ShareAccess(), node)
            await self._streams[node].open(access)

        await self._on_each(open_stream, may_retry=True)

    async def _stream(self, rest: AsyncIterator[Segment]) -> dict[Member, str]:
        async for segment in rest:
            await self._send(segment)
            del segment
        self._may_be_stored = True
        return await self._on_each(lambda node: self._streams[node].finish())

    async def _send(self, segment: Segment) -> None:
        async with self._shared.large_segments:
            blocks = await self._encode(segment)
            await self._on_each(lambda node: self._streams[node].send(blocks[node.slot - 1]))

    async def _encode(self, segment: Segment) -> list[bytes]:
        runtime = self._cluster.runtime
        encode = partial(segments.encode, self._author, segment, runtime.random)
        blocks = await runtime.compute(segments.padded_bytes(self.label, segment), encode)
        self._width += len(blocks[0]) // self.label.scheme.alpha
        return blocks

    async def _on_each(
        self, call: Callable[[Member], Awaitable[T]], *, may_retry: bool = False
    ) -> dict[Member, T]:
        """Call every node that has not failed yet, and raise unless a quorum is left.

        A node that fails is left out of the rest of the upload. With `may_retry`, a node that was
        unreachable may first get a second try.
        """
        results, began = {}, monotonic()
        known = {n: self._cluster.state(n) for n in self._nodes if n not in self._failures}
        with NodeCalls[T](self._cluster) as calls:
            for node in known:
                calls.start(node, call)
            while calls.waiting:
                for node, outcome in await calls.outcomes(len(self._nodes)):
                    if not isinstance(outcome, ReknitError):
                        results[node] = outcome
                    elif may_retry and isinstance(outcome, Unreachable) and node in known:
                        is_sudden = monotonic() - began < limits.BLINK_S
                        retry = partial(self._retry, call, outcome, known.pop(node).run, is_sudden)
                        calls.start(node, retry)
                    else:
                        self._failures[node] = outcome
                        self._close_stream(node)
        require_write_quorum(self.label.scheme, self._failures)
        return results

    async def _retry(
        self,
        call: Callable[[Member], Awaitable[T]],
        error: Unreachable,
        run: str,
        is_sudden: bool,
        node: Member,
    ) -> T:
        """Call a node again if it is up, and has either restarted or refused the call at once.

        `run` is the id of the node's process before the first call. A sudden refusal may only mean
        that the node was loading a new certificate. In any other case, `error` is raised.
        """
        if is_sudden:
            await asyncio.sleep(limits.BLINK_S)
        try:
            await self._cluster.refresh()
        except Unavailable:
            raise error from None
        now = self._cluster.state(node)
        if not now.up or (now.run == run and not is_sudden):
            raise error
        return await call(node)

    def _link(self, node: Member) -> Link:
        return self._cluster.link(node, self._cluster.state(node).address)

    async def _commit(self, stored: dict[Member, str], terms: CommitRequest) -> CommitReply:
        (request := CommitRequest()).CopyFrom(terms)
        request.token, holders = self._cluster.for_coordinator(self._token), request.stored
        Extent(self.label, self._width).fill(request.extent)
        for node, incarnation in stored.items():
            holders[node.slot] = incarnation
        try:
            return await self._cluster.ask(methods.COMMIT, request, limits.COMMIT_RETRY_S)
        except (Unreachable, NotScheduler) as error:
            message = f"{error}, so the write may or may not have taken effect"
            raise Unreachable(message, **error.details) from None

    async def _abort(self) -> None:
        token = self._cluster.for_coordinator(self._token)
        request = AbortRequest(token=token, label=self.label.to_wire())
        await self._cluster.ask(methods.ABORT, request, limits.ABORT_RETRY_S)

    def _close_stream(self, node: Member) -> None:
        if stream := self._streams.pop(node, None):
            stream.close()

    def _fill(self, access: ShareAccess, node: Member) -> None:
        access.token = self._cluster.tokens.narrow(self._token, node.identity)
        access.slot = node.slot
        self.label.fill(access.label)
        access.authorship.CopyFrom(self._author.proofs[node.slot - 1])
