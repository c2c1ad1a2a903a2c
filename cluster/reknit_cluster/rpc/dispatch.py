"""Turns the bytes of unary calls into the bytes of their answers, and counts the outcomes."""

import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import starmap
from typing import Any

from google.protobuf.message import DecodeError

from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc.calls import Alone, Gatherer, Method, Service, Unary, to_fault
from reknit_cluster.runtime import together
from reknit_cluster.telemetry import request_ids
from reknit_cluster.telemetry.logs import FIELDS
from reknit_cluster.telemetry.metrics import Metrics
from reknit_protos.transport_pb2 import Call

log = logging.getLogger(__name__)


class Answers:
    def __init__(self, service: Service, me: Identity, metrics: Metrics) -> None:
        self._service, self._me = service, me
        self._count = metrics.requests("rpc", "method", "outcome")
        self._unary = {m.name: m for m in service.handlers if isinstance(m, Unary)}

    def is_gathered(self, name: str) -> bool:
        method = self._unary.get(name)
        return method is not None and isinstance(self._service.handlers[method], Gatherer)

    async def to_one(self, method: Method[Any, Any], peer: Identity, body: bytes) -> bytes:
        return bytes((await self._run(method, peer, body)).SerializeToString())

    async def to_calls(
        self, peer: Identity, calls: list[Call], send: Callable[[Call], None]
    ) -> None:
        """Answer calls of one method. There are several only if it is gathered."""
        name, began = calls[0].method, time.perf_counter()
        if not (method := self._unary.get(name)):
            unknown = BadRequest(f"{self._me.name} has no call {name[:64]!r}")
            for call in calls:
                send(Call(id=call.id, fault=to_fault(unknown)))
            return None

        def reply(call: Call, request_id: str, outcome: Any) -> None:
            request_ids.current.set(request_id)
            if isinstance(outcome, Exception):
                send(Call(id=call.id, fault=to_fault(error := self.public(outcome))))
                self.note(name, error.code, time.perf_counter() - began)
            else:
                send(Call(id=call.id, body=outcome.SerializeToString()))
                self.note(name, "ok", time.perf_counter() - began)

        async def finish(call: Call, request_id: str, run: Callable[[], Awaitable[Any]]) -> None:
            request_ids.current.set(request_id)
            try:
                outcome = await run()
            except Exception as failure:
                outcome = self.public(failure)
            reply(call, request_id, outcome)

        ids = [request_ids.checked(call.request_id) for call in calls]
        if len(calls) == 1:
            return await finish(calls[0], ids[0], partial(self._run, method, peer, calls[0].body))
        slow, outcomes = [], await self._gathered(method, peer, calls, ids)
        for call, request_id, outcome in zip(calls, ids, outcomes, strict=True):
            if isinstance(outcome, Alone):
                slow.append((call, request_id, outcome.run))
            else:
                reply(call, request_id, outcome)
        if slow:
            await together(*starmap(finish, slow))
        return None

    def _run(self, method: Method[Any, Any], peer: Identity, body: bytes) -> Any:
        return self._service.dispatch(method, peer, method.request.FromString(body))

    async def _gathered(
        self, method: Method[Any, Any], peer: Identity, calls: list[Call], ids: list[str]
    ) -> list[Any]:
        gatherer, parse = self._service.handlers[method], method.request.FromString
        assert isinstance(gatherer, Gatherer)
        try:
            self._service.require_caller(method, peer)
            if gatherer.ready:
                await gatherer.ready()
        except ReknitError as error:
            return [error] * len(calls)
        outcomes: list[Any] = [None] * len(calls)
        admitted = {}
        for place, call in enumerate(calls):
            request_ids.current.set(ids[place])
            try:
                admitted[place] = gatherer.admit(parse(call.body))
            except Exception as failure:
                outcomes[place] = self.public(failure)
        request_ids.current.set("")
        try:
            served = await gatherer.serve(list(admitted.values())) if admitted else []
        except Exception as failure:
            served = [self.public(failure)] * len(admitted)
        for place, outcome in zip(admitted, served, strict=True):
            outcomes[place] = outcome
        return outcomes

    def note(self, method: str, outcome: str, seconds: float) -> None:
        self._count((method, outcome), seconds)
        if log.isEnabledFor(logging.DEBUG) and request_ids.current.get():
            fields = {"method": method, "outcome": outcome, "seconds": round(seconds, 6)}
            log.debug("a call ended", extra={FIELDS: fields})

    def public(self, failure: Exception) -> ReknitError:
        """Return what a caller may be told of a failure."""
        error: ReknitError
        if isinstance(failure, ExceptionGroup):
            error = self.public(failure.exceptions[0])
        elif isinstance(failure, ReknitError):
            error = failure
        elif isinstance(failure, DecodeError):
            error = BadRequest("the request is malformed")
        else:
            log.error("a call failed", exc_info=failure)
            error = Unavailable(f"{self._me.name} hit an internal error: see its log")
        # Its frames hold the request, and often the failure too: a cycle with a block in it.
        failure.__traceback__ = failure.__context__ = failure.__cause__ = None
        return error
