"""Calls between services, with no transport in sight.

Logic calls out through a `Network` and is called through a `Service`. `grpc_client` and
`grpc_server` join the two over mutual TLS; a simulation can join them in memory.
"""

import asyncio
import json
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, aclosing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

from google.protobuf.message import Message

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import Forbidden, ReknitError, Unreachable
from reknit_cluster.limits import CALL_TIMEOUT_S
from reknit_cluster.model.identity import Identity, Role
from reknit_cluster.runtime import Runtime
from reknit_protos.transport_pb2 import Empty, Fault, SignedManifest

Ask = TypeVar("Ask", bound=Message)
Answer = TypeVar("Answer", bound=Message)
Sent = TypeVar("Sent", contravariant=True)
Received = TypeVar("Received", covariant=True)
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Method(Generic[Ask, Answer]):
    service: str
    name: str
    request: type[Ask]
    response: type[Answer]
    caller: Role
    """The role that may call it."""
    other_caller: Role | None = None


class Unary(Method[Ask, Answer]):
    pass


class Streaming(Method[Ask, Answer]):
    pass


class Stream(Protocol[Sent, Received]):
    """The caller's end. Every method raises the server's error, or Unreachable."""

    async def send(self, message: Sent) -> None: ...

    async def finish(self) -> None:
        """Tell the server that nothing more will be sent."""

    async def receive(self) -> Received | None:
        """Return the next message, or None once the server has ended without an error."""


class Link(Protocol):
    async def call(
        self,
        method: Unary[Ask, Answer],
        request: Ask,
        *,
        timeout_s: float = CALL_TIMEOUT_S,
        batched: bool = True,
    ) -> Answer:
        """Call once. A call with a large request or answer should not be `batched`."""

    def begin(self, method: Unary[Ask, Answer], request: Ask) -> "asyncio.Future[Answer]":
        """Begin a batched call. This costs less than a task that makes it."""

    def stream(self, method: Streaming[Ask, Answer]) -> AbstractContextManager[Stream[Ask, Answer]]:
        """Open a stream, which is cancelled on leaving the block."""


class Network(Protocol):
    def link(self, peer: Identity, address: str) -> Link:
        """Return a link that talks only to the holder of that identity's certificate."""


async def expect(stream: Stream[Any, Received], peer: Identity) -> Received:
    """Return the next message of a stream that must not end yet."""
    message = await stream.receive()
    if message is None:
        raise Unreachable(f"{peer.name} hung up", peer=peer.name)
    return message


def timed_out(peer: Identity) -> Unreachable:
    return Unreachable(f"{peer.name} timed out", peer=peer.name)


def malformed(peer: Identity) -> Unreachable:
    return Unreachable(f"{peer.name} sent a malformed answer", peer=peer.name)


@dataclass(frozen=True)
class Alone(Generic[Answer]):
    """The rest of a call that may be slow, and so must not hold up those that came with it."""

    run: Callable[[], Awaitable[Answer]]


@dataclass(frozen=True)
class Gatherer(Generic[Ask, Item, Answer]):
    """Handles at once a method's calls that came in one batch, at far less cost for each."""

    admit: Callable[[Ask], Item]
    """Checks one call. If it raises, only that call fails."""
    serve: Callable[[list[Item]], Awaitable[Sequence[Answer | Exception | Alone[Answer]]]]
    """Returns the outcome of each call that was admitted. If it raises, they all fail."""
    ready: Callable[[], Awaitable[None]] | None = None
    """Awaited before any call is admitted: see `Service.hold`."""

    async def __call__(self, _: Identity, request: Ask) -> Answer:
        if self.ready:
            await self.ready()
        (outcome,) = await self.serve([self.admit(request)])
        if isinstance(outcome, Exception):
            raise outcome
        return await outcome.run() if isinstance(outcome, Alone) else outcome


class Service:
    """A server's handlers, behind the check of who is calling."""

    def __init__(self, name: str, credentials: Credentials) -> None:
        self.name = name
        self.handlers: dict[Method[Any, Any], Callable[[Identity, Any], Any]] = {}
        self._credentials = credentials

    def unary(
        self, method: Unary[Ask, Answer], handler: Callable[[Identity, Ask], Awaitable[Answer]]
    ) -> None:
        self.handlers[method] = handler

    def streaming(
        self,
        method: Streaming[Ask, Answer],
        handler: Callable[[Identity, AsyncIterator[Ask]], AsyncGenerator[Answer, None]],
    ) -> None:
        self.handlers[method] = handler

    def hold(self, ready: Callable[[], Awaitable[None]], *methods: Method[Any, Any]) -> None:
        """Have each call of these methods await `ready` before its handler sees it."""

        async def call(handler: Callable[..., Any], peer: Identity, request: Any) -> Any:
            await ready()
            return await handler(peer, request)

        async def stream(handler: Callable[..., Any], peer: Identity, requests: Any) -> Any:
            await ready()
            async with aclosing(handler(peer, requests)) as answers:
                async for answer in answers:
                    yield answer

        for method in methods:
            if isinstance(handler := self.handlers[method], Gatherer):
                self.handlers[method] = replace(handler, ready=ready)
            else:
                held = call if isinstance(method, Unary) else stream
                self.handlers[method] = partial(held, handler)

    def takes_manifests(self, method: Unary[SignedManifest, Empty], runtime: Runtime) -> None:
        async def adopt(_: Identity, manifest: SignedManifest) -> Empty:
            await runtime.offload(partial(self._credentials.adopt, manifest.json))
            return Empty()

        self.unary(method, adopt)

    def dispatch(self, method: Method[Any, Any], peer: Identity, request: Any) -> Any:
        """Return the handler's coroutine, or its generator for a stream."""
        self.require_caller(method, peer)
        return self.handlers[method](peer, request)

    def require_caller(self, method: Method[Any, Any], peer: Identity) -> None:
        manifest = self._credentials.manifest
        if peer.cluster != manifest.cluster or peer.role not in (
            method.caller,
            method.other_caller,
        ):
            raise Forbidden(f"only this cluster's {method.caller}s may call {method.name}")
        if peer.role is Role.NODE and manifest.member(peer) is None:
            raise Forbidden(f"this {peer.name} has no slot in the manifest")


def to_fault(error: ReknitError) -> Fault:
    return Fault(code=error.code, message=str(error), details_json=json.dumps(error.details))


def from_fault(fault: Fault) -> ReknitError:
    try:
        details = dict(json.loads(fault.details_json))
    except (ValueError, TypeError, RecursionError):
        details = {}
    return ReknitError.from_code(fault.code, fault.message, {str(k): v for k, v in details.items()})
