"""Turns the bytes of unary calls into the bytes of their answers, and counts the outcomes."""

import logging
import time
from typing import Any

from google.protobuf.message import DecodeError

from reknit_cluster import request_ids
from reknit_cluster.errors import BadRequest, ReknitError, Unavailable
from reknit_cluster.identity import Identity
from reknit_cluster.logs import FIELDS
from reknit_cluster.metrics import Metrics
from reknit_cluster.rpc import Gatherer, Method, Service, Unary, to_fault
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
        answer = await self._service.dispatch(method, peer, method.request.FromString(body))
        return bytes(answer.SerializeToString())

    async def to_calls(self, peer: Identity, calls: list[Call]) -> list[Call]:
        """Answer calls of one method. There are several only if it is gathered."""
        name, began = calls[0].method, time.perf_counter()
        if not (method := self._unary.get(name)):
            unknown = BadRequest(f"{self._me.name} has no call {name[:64]!r}")
            return [Call(id=call.id, fault=to_fault(unknown)) for call in calls]
        ids = [request_ids.checked(call.request_id) for call in calls]
        outcomes: list[Any]
        try:
            if len(calls) > 1:
                outcomes = await self._gathered(method, peer, calls, ids)
            else:
                request_ids.current.set(ids[0])
                request = method.request.FromString(calls[0].body)
                outcomes = [await self._service.dispatch(method, peer, request)]
        except Exception as failure:
            outcomes = [self.public(failure)] * len(calls)
        replies, seconds = [], time.perf_counter() - began
        for call, request_id, outcome in zip(calls, ids, outcomes, strict=True):
            request_ids.current.set(request_id)
            if isinstance(outcome, Exception):
                replies.append(Call(id=call.id, fault=to_fault(error := self.public(outcome))))
                self.note(name, error.code, seconds)
            else:
                replies.append(Call(id=call.id, body=outcome.SerializeToString()))
                self.note(name, "ok", seconds)
        return replies

    async def _gathered(
        self, method: Method[Any, Any], peer: Identity, calls: list[Call], ids: list[str]
    ) -> list[Any]:
        self._service.require_caller(method, peer)
        gatherer, parse = self._service.handlers[method], method.request.FromString
        assert isinstance(gatherer, Gatherer)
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
        if isinstance(failure, ExceptionGroup):
            return self.public(failure.exceptions[0])
        if isinstance(failure, ReknitError):
            return failure
        if isinstance(failure, DecodeError):
            return BadRequest("the request is malformed")
        log.error("a call failed", exc_info=failure)
        return Unavailable(f"{self._me.name} hit an internal error: see its log")
