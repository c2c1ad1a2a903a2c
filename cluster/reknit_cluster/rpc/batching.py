"""Many small calls on one long-lived stream.

A gRPC message costs far more than a small share does. So all the calls that are waiting when the
stream becomes free leave in one message, a batch. Under load, the next batch also waits briefly for
the previous batch's answers. So batches grow with the load, and an idle system adds no delay.
"""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AbstractContextManager
from contextvars import Context
from typing import Any, NoReturn

from google.protobuf.message import DecodeError

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc.calls import (
    Answer,
    Ask,
    Stream,
    Unary,
    expect,
    from_fault,
    malformed,
    timed_out,
    to_fault,
)
from reknit_cluster.runtime import together
from reknit_cluster.telemetry import origins, request_ids
from reknit_protos.transport_pb2 import Batch, Call

Read = Callable[[type[Any]], Awaitable[Any]]
"""Reads a stream's next request as the given message type, or None once the caller has finished."""
Write = Callable[[Any], Awaitable[None]]
"""Sends one answer on a stream."""


class _Outbox:
    """Calls or answers that are waiting for the next batch, each with its size in bytes."""

    def __init__(self) -> None:
        self.calls: dict[int, tuple[Call, int]] = {}
        self._waiting = asyncio.Event()

    def add(self, key: int, call: Call, size: int) -> None:
        if not self.calls:
            self._waiting.set()
        self.calls[key] = call, size

    async def next_batch(self, is_wanted: Callable[[int], bool] | None = None) -> Batch:
        while not (self.calls and (calls := self._take(is_wanted))):
            self._waiting.clear()
            await self._waiting.wait()
        return Batch(calls=calls)

    def _take(self, is_wanted: Callable[[int], bool] | None) -> list[Call]:
        calls, total = [], 0
        for key in list(self.calls):
            call, size = self.calls.pop(key)
            if not is_wanted or is_wanted(key):
                calls.append(call)
                if (total := total + size) >= limits.BATCH_BYTES:
                    break
        return calls


class BatchedCalls:
    """The caller's side of the batch stream to one peer.

    The stream opens on the first call, and again after a failure. To keep calls cheap, each has
    only a future: one task runs the stream, and one timer finds the calls that have timed out.
    """

    def __init__(
        self,
        peer: Identity,
        open_stream: Callable[[], AbstractContextManager[Stream[Batch, Batch]]],
    ) -> None:
        self._peer, self._open_stream = peer, open_stream
        self._loop = asyncio.get_running_loop()
        self._ids, self._outbox = itertools.count(), _Outbox()
        self._unanswered: dict[int, tuple[asyncio.Future[Any], Any, float]] = {}
        """By call id: the caller's future, the answer's message type, and the deadline."""
        self._stream_task: asyncio.Task[None] | None = None
        self._last_id, self._may_send = -1, asyncio.Event()
        """The id of the last call sent, and the event by which its answer frees the next batch."""
        self._sweep: asyncio.TimerHandle | None = None

    @property
    def is_idle(self) -> bool:
        return not self._unanswered

    def begin(
        self, method: Unary[Ask, Answer], request: Ask, timeout_s: float
    ) -> "asyncio.Future[Answer]":
        if self._stream_task is None or self._stream_task.done():
            self._stream_task = asyncio.create_task(self._run_stream(), context=Context())
        self._sweep = self._sweep or self._next_sweep()
        call_id, body = next(self._ids), request.SerializeToString()
        future = self._loop.create_future()
        self._unanswered[call_id] = future, method.response, self._loop.time() + timeout_s
        request_id, source = request_ids.current.get(), origins.source.get()
        call = Call(id=call_id, method=method.name, body=body, request_id=request_id, source=source)
        self._outbox.add(call_id, call, len(body))
        return future

    async def close(self) -> None:
        if self._stream_task:
            self._stream_task.cancel()
            await asyncio.gather(self._stream_task, return_exceptions=True)

    async def _run_stream(self) -> None:
        try:
            with self._open_stream() as stream:
                await together(self._send(stream), self._receive(stream))
        except ReknitError as error:
            self._outbox.calls.clear()
            for call_id in list(self._unanswered):
                self._answer(Call(id=call_id, fault=to_fault(error)))

    async def _send(self, stream: Stream[Batch, Batch]) -> NoReturn:
        """Send batches, and under load hold each until the previous one is answered.

        No local variable here or in `_receive` keeps a batch, so an idle gateway holds no share.
        """
        while True:
            await stream.send(self._note_sent(await self._outbox.next_batch(self._is_wanted)))
            if (
                waiting := len(self._unanswered)
            ) > limits.BATCH_HOLD_FROM and not self._may_send.is_set():
                hold_s = min(limits.BATCH_HOLD_S[0] * waiting, limits.BATCH_HOLD_S[1])
                timer = self._loop.call_later(hold_s, self._may_send.set)
                await self._may_send.wait()
                timer.cancel()

    async def _receive(self, stream: Stream[Batch, Batch]) -> NoReturn:
        while True:
            self._answer_all(await expect(stream, self._peer))

    def _is_wanted(self, call_id: int) -> bool:
        return call_id in self._unanswered and not self._unanswered[call_id][0].done()

    def _note_sent(self, batch: Batch) -> Batch:
        self._last_id = batch.calls[-1].id
        self._may_send.clear()
        return batch

    def _answer_all(self, batch: Batch) -> None:
        for answer in batch.calls:
            self._answer(answer)

    def _answer(self, answer: Call) -> None:
        if (call_id := answer.id) == self._last_id:
            self._may_send.set()
        if not (call := self._unanswered.pop(call_id, None)) or call[0].done():
            return None
        future, kind, _ = call
        if answer.HasField("fault"):
            return future.set_exception(from_fault(answer.fault))
        try:
            future.set_result(kind.FromString(answer.body))
        except DecodeError:
            future.set_exception(malformed(self._peer))

    def _drop_overdue(self) -> None:
        now = self._loop.time()
        for call_id, (future, _, deadline) in list(self._unanswered.items()):
            if future.done() or deadline <= now:
                del self._unanswered[call_id]
                self._outbox.calls.pop(call_id, None)
                if not future.done():
                    future.set_exception(timed_out(self._peer))
        self._sweep = None if self.is_idle else self._next_sweep()

    def _next_sweep(self) -> asyncio.TimerHandle:
        return self._loop.call_later(limits.OVERDUE_POLL_S, self._drop_overdue)


async def serve(
    read: Read,
    write: Write,
    answer: Callable[[list[Call], Callable[[Call], None]], Coroutine[Any, Any, None]],
    is_gathered: Callable[[str], bool],
) -> None:
    """The server's side of a batch stream: run calls concurrently, and send answers when ready.

    `answer` gets the calls of a method with a `Gatherer` as one list, and any other call alone.
    """
    outbox, keys, has_room, unanswered = _Outbox(), itertools.count(), asyncio.Event(), 0

    def post(reply: Call) -> None:
        outbox.add(next(keys), reply, len(reply.body) or reply.ByteSize())

    async def reply() -> NoReturn:
        nonlocal unanswered
        while True:
            await write(batch := await outbox.next_batch())
            unanswered -= len(batch.calls)
            has_room.set()

    async with asyncio.TaskGroup() as tasks:
        replying = tasks.create_task(reply())
        while (batch := await read(Batch)) is not None:
            for calls in _split(batch, is_gathered):
                while unanswered + len(calls) > limits.BATCH_CALLS_MAX:
                    has_room.clear()
                    await has_room.wait()
                unanswered += len(calls)
                tasks.create_task(answer(calls, post))
        replying.cancel()


def _split(batch: Batch, is_gathered: Callable[[str], bool]) -> Iterator[list[Call]]:
    by_method = defaultdict(list)
    for call in batch.calls:
        by_method[call.method].append(call)
    for method, calls in by_method.items():
        size = limits.GATHERED_MAX if is_gathered(method) else 1
        for start in range(0, len(calls), size):
            yield calls[start : start + size]
