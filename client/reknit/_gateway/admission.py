"""How much the gateway takes on at once. Beyond that it answers 503, so its memory is bounded."""

import asyncio

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from reknit._gateway.problems import head_too_large, problem_of
from reknit_cluster import limits
from reknit_cluster.errors import Overloaded

_TICKET = "reknit.ticket"


class Admission:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._requests = self._waiting = 0
        self._transfers = asyncio.Semaphore(limits.TRANSFERS_MAX)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        head = (scope["raw_path"], scope["query_string"], *(b"".join(h) for h in scope["headers"]))
        if sum(map(len, head)) > limits.HEAD_BYTES_MAX:
            return await problem_of(head_too_large())(scope, receive, send)
        if self._requests >= limits.REQUESTS_MAX and scope["path"] != "/healthz":
            error = Overloaded(f"the gateway is serving {limits.REQUESTS_MAX} requests already")
            return await problem_of(error)(scope, receive, send)
        is_transfer = False

        async def ticket() -> None:
            nonlocal is_transfer
            if not is_transfer:
                await self._wait_for_a_place()
                is_transfer = True

        self._requests += 1
        try:
            await self._app({**scope, _TICKET: ticket}, receive, send)
        finally:
            self._requests -= 1
            if is_transfer:
                self._transfers.release()

    async def _wait_for_a_place(self) -> None:
        error = Overloaded(f"the gateway is moving {limits.TRANSFERS_MAX} large values already")
        if self._waiting >= limits.TRANSFERS_WAITING_MAX:
            raise error
        self._waiting += 1
        try:
            async with asyncio.timeout(limits.TRANSFER_WAIT_S):
                await self._transfers.acquire()
        except TimeoutError:
            raise error from None
        finally:
            self._waiting -= 1


async def admit_transfer(request: Request) -> None:
    """Take one of the places for large values, until the request ends. Raises Overloaded."""
    await request.scope[_TICKET]()
