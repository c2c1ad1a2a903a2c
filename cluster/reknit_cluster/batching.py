"""Many small calls on one long-lived stream.

A gRPC call costs far more than a small share does. Calls that are waiting when the stream is free
leave together, so batches grow with the load and an idle system adds no delay.
"""

import asyncio
import itertools
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from contextvars import Context
from typing import NoReturn

from reknit_cluster import request_ids
from reknit_cluster.errors import ReknitError
from reknit_cluster.identity import Identity
from reknit_cluster.limits import BATCH_BYTES, BATCH_CALLS_MAX
from reknit_cluster.rpc import Stream, expect, from_fault, to_fault
from reknit_cluster.runtime import together
from reknit_protos.transport_pb2 import Batch, Call


class _Outbox:
    def __init__(self) -> None:
        self.calls: dict[int, Call] = {}
        self._waiting = asyncio.Event()

    def add(self, key: int, call: Call) -> None:
        self.calls[key] = call
        self._waiting.set()

    async def next_batch(self) -> Batch:
        while not self.calls:
            self._waiting.clear()
            await self._waiting.wait()
        keys, size = [], 0
        for key, call in self.calls.items():
            keys.append(key)
            size += call.ByteSize()
            if size >= BATCH_BYTES:
                break
        return Batch(calls=[self.calls.pop(key) for key in keys])


class BatchedCalls:
    """The caller's side. The stream opens on the first call, and again after a failure."""

    def __init__(
        self,
        peer: Identity,
        open_stream: Callable[[], AbstractContextManager[Stream[Batch, Batch]]],
    ) -> None:
        self._peer = peer
        self._open_stream = open_stream
        self._ids = itertools.count()
        self._outbox = _Outbox()
        self._answers: dict[int, asyncio.Future[Call]] = {}
        self._carrier: asyncio.Task[None] | None = None

    async def call(self, method: str, body: bytes) -> bytes:
        if self._carrier is None or self._carrier.done():
            self._carrier = asyncio.create_task(self._carry(), context=Context())
        call_id = next(self._ids)
        future: asyncio.Future[Call] = asyncio.get_running_loop().create_future()
        self._answers[call_id] = future
        self._outbox.add(
            call_id,
            Call(id=call_id, method=method, body=body, request_id=request_ids.current.get()),
        )
        try:
            answer = await future
        finally:
            self._answers.pop(call_id, None)
            self._outbox.calls.pop(call_id, None)
        if answer.HasField("fault"):
            raise from_fault(answer.fault)
        return answer.body

    async def close(self) -> None:
        if self._carrier:
            self._carrier.cancel()
            await asyncio.gather(self._carrier, return_exceptions=True)

    async def _carry(self) -> None:
        try:
            with self._open_stream() as stream:
                await together(self._send(stream), self._receive(stream))
        except ReknitError as error:
            self._outbox.calls.clear()
            for call_id in list(self._answers):
                self._answer(Call(id=call_id, fault=to_fault(error)))

    async def _send(self, stream: Stream[Batch, Batch]) -> NoReturn:
        while True:
            await stream.send(await self._outbox.next_batch())

    async def _receive(self, stream: Stream[Batch, Batch]) -> NoReturn:
        while True:
            for answer in (await expect(stream, self._peer)).calls:
                self._answer(answer)

    def _answer(self, answer: Call) -> None:
        future = self._answers.pop(answer.id, None)
        if future and not future.done():
            future.set_result(answer)


async def serve_batches(
    receive: Callable[[], Awaitable[Batch | None]],
    send: Callable[[Batch], Awaitable[None]],
    answer: Callable[[Call], Awaitable[Call]],
) -> None:
    """The server's side: run the calls at once, and send each answer as it is ready."""
    outbox, room, keys = _Outbox(), asyncio.Semaphore(BATCH_CALLS_MAX), itertools.count()

    async def run(call: Call) -> None:
        outbox.add(next(keys), await answer(call))

    async def reply() -> NoReturn:
        while True:
            batch = await outbox.next_batch()
            await send(batch)
            for _ in batch.calls:
                room.release()

    async with asyncio.TaskGroup() as tasks:
        replying = tasks.create_task(reply())
        while (batch := await receive()) is not None:
            for call in batch.calls:
                await room.acquire()
                tasks.create_task(run(call))
        replying.cancel()
