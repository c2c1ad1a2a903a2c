"""The server's side of a call, above the transport.

A transport authenticates the caller and moves bytes. The `Dispatcher` parses requests, runs the
service's handlers, and decides what the caller is told of a failure.
"""

import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import Any

from google.protobuf.message import DecodeError

from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import batching
from reknit_cluster.rpc.calls import Alone, Gatherer, Method, Service, Unary, to_fault
from reknit_cluster.runtime import together
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.logs import FIELDS
from reknit_cluster.telemetry.metrics import Metrics
from reknit_protos.transport_pb2 import Call

log = logging.getLogger(__name__)


class Dispatcher:
    """Serves one `Service`'s unary calls, streams and batches, and counts their outcomes."""

    def __init__(self, service: Service, me: Identity, metrics: Metrics) -> None:
        self.service, self.me = service, me
        self.unary_methods = {m.name: m for m in service.handlers if isinstance(m, Unary)}
        self._count = metrics.requests("rpc", "method", "outcome")

    async def serve_unary(self, method: Method[Any, Any], peer: Identity, body: bytes) -> bytes:
        """Answer a call that came by itself, outside any batch."""
        origins.peer.set(peer)
        return bytes((await self._run(method, peer, body)).SerializeToString())

    async def serve_stream(
        self, method: Method[Any, Any], peer: Identity, read: batching.Read, write: batching.Write
    ) -> None:
        async def requests() -> AsyncIterator[Any]:
            while (request := await read(method.request)) is not None:
                self.service.require_caller(method, peer)  # A new manifest may have dropped it.
                yield request

        origins.peer.set(peer)
        async with aclosing(self.service.dispatch(method, peer, requests())) as answers:
            async for answer in answers:
                await write(answer)

    async def serve_batches(
        self, peer: Identity, read: batching.Read, write: batching.Write
    ) -> None:
        """Serve the stream that carries one caller's batched calls, until the caller ends it."""
        await batching.serve(read, write, partial(self.serve_calls, peer), self._is_gathered)

    async def serve_calls(
        self, peer: Identity, calls: list[Call], send: Callable[[Call], None]
    ) -> None:
        """Answer a batch's calls to one method. There are several only if it has a `Gatherer`."""
        name, began = calls[0].method, time.perf_counter()
        if not (method := self.unary_methods.get(name)):
            unknown = BadRequest(f"{self.me.name} has no call {name[:64]!r}")
            return send(Call(id=calls[0].id, fault=to_fault(unknown)))

        def reply(call: Call, request_id: str, outcome: Any) -> None:
            request_ids.current.set(request_id)
            if isinstance(outcome, Exception):
                send(Call(id=call.id, fault=to_fault(error := self.public_error(outcome))))
                self.record(name, error.code, time.perf_counter() - began)
            else:
                send(Call(id=call.id, body=outcome.SerializeToString()))
                self.record(name, "ok", time.perf_counter() - began)

        async def finish(call: Call, request_id: str, run: Callable[[], Awaitable[Any]]) -> None:
            request_ids.current.set(request_id)
            origins.source.set(call.source)
            try:
                outcome = await run()
            except Exception as failure:
                outcome = self.public_error(failure)
            reply(call, request_id, outcome)

        origins.peer.set(peer)
        ids = [request_ids.checked(call.request_id) for call in calls]
        if len(calls) == 1:
            return await finish(calls[0], ids[0], partial(self._run, method, peer, calls[0].body))
        slow, outcomes = [], await self._gather(method, peer, calls, ids)
        for call, request_id, outcome in zip(calls, ids, outcomes, strict=True):
            if isinstance(outcome, Alone):
                slow.append(finish(call, request_id, outcome.run))
            else:
                reply(call, request_id, outcome)
        if slow:
            await together(*slow)
        return None

    def record(self, method: str, outcome: str, seconds: float) -> None:
        """Count a finished call in the metrics, and log it at debug level."""
        self._count((method, outcome), seconds)
        if log.isEnabledFor(logging.DEBUG) and request_ids.current.get():
            fields = {"method": method, "outcome": outcome, "seconds": round(seconds, 6)}
            log.debug("a call ended", extra={FIELDS: fields})

    def public_error(self, failure: Exception) -> ReknitError:
        """Return the error to send to the caller. An unexpected failure goes only to the log."""
        if isinstance(failure, ExceptionGroup):
            error = self.public_error(failure.exceptions[0])
        elif isinstance(failure, ReknitError):
            error = failure
        elif isinstance(failure, DecodeError):
            error = BadRequest("the request is malformed")
        else:
            log.error("a call failed", exc_info=failure)
            error = Unavailable(f"{self.me.name} hit an internal error: see its log")
        # The traceback's frames refer to the request, and often to the failure itself. That cycle
        # would keep a share's bytes in memory until the garbage collector next runs.
        failure.__traceback__ = failure.__context__ = failure.__cause__ = None
        return error

    def _is_gathered(self, name: str) -> bool:
        method = self.unary_methods.get(name)
        return method is not None and isinstance(self.service.handlers[method], Gatherer)

    def _run(self, method: Method[Any, Any], peer: Identity, body: bytes) -> Any:
        return self.service.dispatch(method, peer, method.request.FromString(body))

    async def _gather(
        self, method: Method[Any, Any], peer: Identity, calls: list[Call], ids: list[str]
    ) -> list[Any]:
        """Run the method's `Gatherer`. Returns each call's answer, error or `Alone`, in order."""
        gatherer, parse = self.service.handlers[method], method.request.FromString
        assert isinstance(gatherer, Gatherer)
        try:
            self.service.require_caller(method, peer)
            if gatherer.ready:
                await gatherer.ready()
        except ReknitError as error:
            return [error] * len(calls)
        outcomes: list[Any] = [None] * len(calls)
        admitted = {}
        for index, call in enumerate(calls):
            request_ids.current.set(ids[index])
            origins.source.set(call.source)
            try:
                admitted[index] = gatherer.admit(parse(call.body))
            except Exception as failure:
                outcomes[index] = self.public_error(failure)
        request_ids.current.set("")
        origins.source.set("")
        try:
            served = await gatherer.serve(list(admitted.values())) if admitted else []
        except Exception as failure:
            served = [self.public_error(failure)] * len(admitted)
        for index, outcome in zip(admitted, served, strict=True):
            outcomes[index] = outcome
        return outcomes
