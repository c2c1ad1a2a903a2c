"""Limits how many requests the gateway serves at once, to bound its memory. Others get a 503."""

import asyncio
from itertools import chain

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from reknit._gateway.http.error_responses import error_response, head_too_large
from reknit_cluster import limits
from reknit_cluster.errors import Overloaded

_ACQUIRE_PERMIT = "reknit.acquire_permit"
_TRANSFER, _DOCUMENT = "large values", "large documents for the Vault API"


class _Permits:
    """A semaphore for one kind of large request, with a queue of limited length and wait."""

    def __init__(self, count: int, what: str, wait_s: float) -> None:
        self._free, self._waiting, self._wait_s = asyncio.Semaphore(count), 0, wait_s
        self._overloaded_message = f"the gateway is moving {count} {what} already"

    async def acquire(self) -> None:
        if self._waiting >= limits.TRANSFERS_WAITING_MAX:
            raise Overloaded(self._overloaded_message)
        self._waiting += 1
        try:
            async with asyncio.timeout(self._wait_s):
                await self._free.acquire()
        except TimeoutError:
            raise Overloaded(self._overloaded_message) from None
        finally:
            self._waiting -= 1

    def release(self) -> None:
        self._free.release()


class AdmissionControl:
    """ASGI middleware that caps concurrent requests, and lends permits to the large ones.

    A request's size is often unknown at its start. So an endpoint asks for a permit when it finds
    that it needs one, and this class takes the permit back when the request ends.
    """

    def __init__(self, app: ASGIApp, own_limits: limits.Limits) -> None:
        self._app, self._requests, self._requests_max = app, 0, own_limits.requests_max
        counts = {_TRANSFER: own_limits.transfers_max, _DOCUMENT: limits.DOCUMENTS_MAX}
        self._permits = {
            kind: _Permits(count, kind, own_limits.transfer_wait_s)
            for kind, count in counts.items()
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        head = chain((scope["raw_path"], scope["query_string"]), *scope["headers"])
        if sum(map(len, head)) > limits.HEAD_BYTES_MAX:
            return await error_response(scope["path"], head_too_large())(scope, receive, send)
        if self._requests >= self._requests_max and scope["path"] != "/healthz":
            error = Overloaded(f"the gateway is serving {self._requests_max} requests already")
            return await error_response(scope["path"], error)(scope, receive, send)
        held: list[str] = []

        async def acquire_permit(kind: str) -> None:
            if kind not in held:
                await self._permits[kind].acquire()
                held.append(kind)

        self._requests += 1
        try:
            scope[_ACQUIRE_PERMIT] = acquire_permit
            await self._app(scope, receive, send)
        finally:
            self._requests -= 1
            for kind in held:
                self._permits[kind].release()


async def admit_transfer(request: Request) -> None:
    """Hold a permit to move a large value until the request ends. Raises Overloaded."""
    await request.scope[_ACQUIRE_PERMIT](_TRANSFER)


async def admit_document(request: Request, size: int) -> None:
    """Hold the permits needed to keep `size` bytes of JSON in memory and parse them.

    Raises Overloaded.
    """
    if size > limits.SMALL_BYTES:
        await admit_transfer(request)
    if size > limits.DOCUMENT_SMALL_BYTES:
        await request.scope[_ACQUIRE_PERMIT](_DOCUMENT)
