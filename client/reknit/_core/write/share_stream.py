"""Streams a share to a node, block by block, for a value that has several segments."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

from reknit_cluster.limits import STREAM_TIMEOUT_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Link, expect, from_fault, timed_out
from reknit_cluster.runtime import Background
from reknit_protos.node_pb2 import ShareAccess, WriteFrame
from reknit_protos.transport_pb2 import Empty


class ShareStream:
    """The stream to one node. Call `open`, `send` for each block, `finish`, and always `close`."""

    def __init__(self, link: Link, node: Identity) -> None:
        self._node = node
        self._resources = ExitStack()
        self._stream = self._resources.enter_context(link.stream(methods.WRITE_SHARE))
        self._listener = Background()
        self._resources.callback(self._listener.cancel)

    async def open(self, access: ShareAccess) -> None:
        async with self._in_time():
            await self._stream.send(WriteFrame(open=access))
            await self._reply()
        self._outcome = self._listener.start(self._reply())

    async def send(self, block: bytes) -> None:
        if self._outcome.done():
            self._outcome.result()  # Raises the node's fault, such as a full disk.
        async with self._in_time():
            await self._stream.send(WriteFrame(block=block))

    async def finish(self) -> str:
        """Wait until the share is durable, and return the id of the store that holds it.

        The id (the incarnation) changes when a store is wiped, so the coordinator can tell whether
        an acknowledged share is still there.
        """
        async with self._in_time():
            await self._stream.send(WriteFrame(end=Empty()))
            return await self._outcome

    def close(self) -> None:
        self._resources.close()

    async def _reply(self) -> str:
        reply = await expect(self._stream, self._node)
        if reply.HasField("fault"):
            raise from_fault(reply.fault)
        return reply.incarnation

    @asynccontextmanager
    async def _in_time(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(STREAM_TIMEOUT_S):
                yield
        except TimeoutError:
            raise timed_out(self._node) from None
