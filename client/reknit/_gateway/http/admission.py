"""How much the gateway takes on at once. Beyond that it answers 503, so its memory is bounded."""

import asyncio
from itertools import chain

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from reknit._gateway.http.problems import head_too_large, refusal
from reknit_cluster import limits
from reknit_cluster.errors import Overloaded

_TICKET = "reknit.ticket"
_TRANSFER, _DOCUMENT = "large values", "large documents for the Vault API"


class _Places:
    def __init__(self, count: int, what: str) -> None:
        self._free, self._waiting = asyncio.Semaphore(count), 0
        self._refusal = f"the gateway is moving {count} {what} already"

    async def take(self) -> None:
        if self._waiting >= limits.TRANSFERS_WAITING_MAX:
            raise Overloaded(self._refusal)
        self._waiting += 1
        try:
            async with asyncio.timeout(limits.TRANSFER_WAIT_S):
                await self._free.acquire()
        except TimeoutError:
            raise Overloaded(self._refusal) from None
        finally:
            self._waiting -= 1

    def give_back(self) -> None:
        self._free.release()


class Admission:
    def __init__(self, app: ASGIApp) -> None:
        self._app, self._requests = app, 0
        counts = {_TRANSFER: limits.TRANSFERS_MAX, _DOCUMENT: limits.DOCUMENTS_MAX}
        self._places = {kind: _Places(count, kind) for kind, count in counts.items()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        head = chain((scope["raw_path"], scope["query_string"]), *scope["headers"])
        if sum(map(len, head)) > limits.HEAD_BYTES_MAX:
            return await refusal(scope["path"], head_too_large())(scope, receive, send)
        if self._requests >= limits.REQUESTS_MAX and scope["path"] != "/healthz":
            error = Overloaded(f"the gateway is serving {limits.REQUESTS_MAX} requests already")
            return await refusal(scope["path"], error)(scope, receive, send)
        held: list[str] = []

        async def ticket(kind: str) -> None:
            if kind not in held:
                await self._places[kind].take()
                held.append(kind)

        self._requests += 1
        try:
            scope[_TICKET] = ticket
            await self._app(scope, receive, send)
        finally:
            self._requests -= 1
            for kind in held:
                self._places[kind].give_back()


async def admit_transfer(request: Request) -> None:
    """Take one of the places for large values, until the request ends. Raises Overloaded."""
    await request.scope[_TICKET](_TRANSFER)


async def admit_document(request: Request, size: int) -> None:
    """The same, for a value that is held whole, and parsed."""
    if size > limits.SMALL_BYTES:
        await admit_transfer(request)
    if size > limits.DOCUMENT_SMALL_BYTES:
        await request.scope[_TICKET](_DOCUMENT)
