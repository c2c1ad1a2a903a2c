"""The interfaces through which services call each other, independent of any transport.

A service makes calls through a `Network`, and registers its handlers in a `Service`. `grpc_client`
and `grpc_server` join the two over mutual TLS; the simulation joins them in memory.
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
    """One remote call: its name, its message types, and who may make it."""

    service: str
    name: str
    request: type[Ask]
    response: type[Answer]
    caller: Role
    """The role that a caller's certificate must name."""
    other_caller: Role | None = None
    """A second role that may make the call."""


class Unary(Method[Ask, Answer]):
    """A method with one request and one answer."""


class Streaming(Method[Ask, Answer]):
    """A method with a stream of messages in each direction."""


class Stream(Protocol[Sent, Received]):
    """The caller's end of a stream. Every method raises the server's error, or Unreachable."""

    async def send(self, message: Sent) -> None: ...

    async def finish(self) -> None:
        """Tell the server that nothing more will be sent."""

    async def receive(self) -> Received | None:
        """Return the next message, or None once the server has ended without an error."""


class Link(Protocol):
    """A connection to one peer."""

    async def call(
        self,
        method: Unary[Ask, Answer],
        request: Ask,
        *,
        timeout_s: float = CALL_TIMEOUT_S,
        batched: bool = True,
    ) -> Answer:
        """Call once, with no retry. Pass `batched=False` if the request or answer is large."""

    def begin(self, method: Unary[Ask, Answer], request: Ask) -> "asyncio.Future[Answer]":
        """Start a batched call and return its future, which is cheaper than `call` in a task."""

    def stream(self, method: Streaming[Ask, Answer]) -> AbstractContextManager[Stream[Ask, Answer]]:
        """Open a stream, which is cancelled on leaving the block."""


class Network(Protocol):
    """Gives a process its links to other services."""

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
    """A `Gatherer`'s outcome for a slow call: `run` finishes it without delaying the batch."""

    run: Callable[[], Awaitable[Answer]]


@dataclass(frozen=True)
class Gatherer(Generic[Ask, Item, Answer]):
    """A handler that serves all of a batch's calls to one method together, as in one query."""

    admit: Callable[[Ask], Item]
    """Parses and authorizes one request. If `admit` raises, only that call fails."""
    serve: Callable[[list[Item]], Awaitable[Sequence[Answer | Exception | Alone[Answer]]]]
    """Returns each admitted call's outcome, in order. If `serve` raises, all of the calls fail."""
    ready: Callable[[], Awaitable[None]] | None = None
    """Awaited before any call is admitted: see `Service.hold`."""

    async def __call__(self, _: Identity, request: Ask) -> Answer:
        """Serve a single call, so that a `Gatherer` also works as an ordinary handler."""
        if self.ready:
            await self.ready()
        (outcome,) = await self.serve([self.admit(request)])
        if isinstance(outcome, Exception):
            raise outcome
        return await outcome.run() if isinstance(outcome, Alone) else outcome


class Service:
    """A server's table of handlers. It checks the caller's role before any handler runs."""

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
        """Make each call of `methods` wait for `ready`, which may raise to refuse the call."""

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
        """Register the handler through which an admin gives this service a newer manifest."""

        async def adopt(_: Identity, manifest: SignedManifest) -> Empty:
            own = self._credentials
            take = own.require_adoptable if manifest.only_check else own.adopt
            await runtime.offload(partial(take, manifest.json))
            return Empty()

        self.unary(method, adopt)

    def dispatch(self, method: Method[Any, Any], peer: Identity, request: Any) -> Any:
        """Return the handler's coroutine, or its generator for a stream."""
        self.require_caller(method, peer)
        return self.handlers[method](peer, request)

    def require_caller(self, method: Method[Any, Any], peer: Identity) -> None:
        """Raise Forbidden unless the peer belongs to this cluster, in a role that may call."""
        manifest = self._credentials.manifest
        roles = method.caller, method.other_caller
        if peer.cluster != manifest.cluster or peer.role not in roles:
            raise Forbidden(f"only this cluster's {method.caller}s may call {method.name}")
        if peer.anchor not in self._credentials.trust.anchors:
            raise Forbidden(
                f"the manifest has dropped the certificate of this {peer.name}",
                hint=f"stop this {peer.name}, and use one whose key the manifest lists",
            )
        if peer.role is Role.NODE and manifest.member(peer) is None:
            raise Forbidden(f"this {peer.name} has no slot in the manifest")


def to_fault(error: ReknitError) -> Fault:
    """Return an error's wire form."""
    return Fault(code=error.code, message=str(error), details_json=json.dumps(error.details))


def from_fault(fault: Fault) -> ReknitError:
    """Rebuild the error that a peer sent. Malformed details are dropped."""
    try:
        details = dict(json.loads(fault.details_json))
    except (ValueError, TypeError, RecursionError):
        details = {}
    return ReknitError.from_code(fault.code, fault.message, {str(k): v for k, v in details.items()})
