"""The `Network` of real services: gRPC over mutual TLS."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic

import grpc
from google.protobuf.message import DecodeError
from grpc_health.v1 import health_pb2

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.trust import Dial
from reknit_cluster.errors import ReknitError, Unreachable
from reknit_cluster.limits import CALL_TIMEOUT_S
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc.batching import BatchedCalls
from reknit_cluster.rpc.calls import (
    Answer,
    Ask,
    Stream,
    Streaming,
    Unary,
    from_fault,
    malformed,
    timed_out,
)
from reknit_cluster.rpc.grpc_options import BATCHED, CLIENT_OPTIONS, FAULT_TRAILER
from reknit_cluster.runtime import Background
from reknit_cluster.telemetry import origins, request_ids
from reknit_protos.transport_pb2 import Batch, Fault

_HEALTH = "grpc.health.v1.Health"


class GrpcNetwork:
    """One process's outgoing connections: a link to each peer, made on first use."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._links: dict[tuple[Identity, str], GrpcLink] = {}
        self._retiring, self._trust = Background(), credentials.trust
        self._dials: dict[tuple[Identity, str], Dial] = {}

    def link(self, peer: Identity, address: str) -> "GrpcLink":
        """Return the link to a peer. A failed link is replaced, to skip gRPC's back-off."""
        link, trust = self._links.get(key := (peer, peer.anchor)), self._credentials.trust
        if trust is not self._trust:  # A manifest or a certificate has changed.
            self._trust, self._dials = trust, {}
        dial = self._dials.get(key) or self._dials.setdefault(key, trust.dial(peer))
        is_stale = link and (link.address != address or not link.dial.anchors <= dial.anchors)
        if link is None or link.failed or is_stale:
            if link:
                self._retiring.start(link.close_when_idle())
            link = self._links[key] = GrpcLink(peer, address, dial, self._credentials)
        return link

    async def probe(self, address: str) -> bool:
        """Run a health check on the service at `address`, using that service's own credentials."""
        me, request = self._credentials.identity, health_pb2.HealthCheckRequest()
        check = Unary(_HEALTH, "Check", type(request), health_pb2.HealthCheckResponse, me.role)
        answer = await self.link(me, address).call(check, request, batched=False)
        return bool(answer.status == answer.SERVING)

    async def aclose(self) -> None:
        await self._retiring.close()
        for link in self._links.values():
            await link.close()


class GrpcLink:
    """A gRPC channel to one peer, and the batch stream that runs on the channel."""

    def __init__(self, peer: Identity, address: str, dial: Dial, credentials: Credentials) -> None:
        self.address, self.dial, self._credentials = address, dial, credentials
        self.failed = False
        """Whether the connection has broken. `GrpcNetwork` then replaces this link."""
        self._peer = peer
        self._open_calls = 0
        """The number of open streams and unbatched calls."""
        self._closed = False
        self._batches: dict[str, BatchedCalls] = {}
        options = [*CLIENT_OPTIONS, ("grpc.ssl_target_name_override", dial.host)]
        tls = grpc.ssl_channel_credentials(dial.roots, *dial.own)
        self._channel = grpc.aio.secure_channel(f"dns:///{address}", tls, options)

    async def call(
        self,
        method: Unary[Ask, Answer],
        request: Ask,
        *,
        timeout_s: float = CALL_TIMEOUT_S,
        batched: bool = True,
    ) -> Answer:
        if batched:
            return await self._batched(method.service).begin(method, request, timeout_s)
        with self._in_use():
            call: Any = self._channel.unary_unary(f"/{method.service}/{method.name}")
            try:
                async with asyncio.timeout(timeout_s):
                    answer = await call(request.SerializeToString(), metadata=_metadata())
            except TimeoutError:
                raise timed_out(self._peer) from None
            except grpc.aio.AioRpcError as error:
                raise self.error_from(error.trailing_metadata(), error.details()) from None
        return self.parse(method.response, answer)

    def begin(self, method: Unary[Ask, Answer], request: Ask) -> "asyncio.Future[Answer]":
        return self._batched(method.service).begin(method, request, CALL_TIMEOUT_S)

    @contextmanager
    def stream(self, method: Streaming[Ask, Answer]) -> Iterator[Stream[Ask, Answer]]:
        with self._in_use(), self._open(method.service, method.name, method.response) as stream:
            yield stream

    async def close_when_idle(self) -> None:
        try:
            while True:
                await asyncio.sleep(1)
                if not self._open_calls and all(calls.is_idle for calls in self._batches.values()):
                    return
        finally:
            await self.close()

    async def close(self) -> None:
        self._closed = True
        for batches in self._batches.values():
            await batches.close()
        await self._channel.close(None)

    def parse(self, kind: type[Answer], body: bytes) -> Answer:
        try:
            return kind.FromString(body)
        except DecodeError:
            raise malformed(self._peer) from None

    def error_from(self, trailers: Any, details: str | None) -> ReknitError:
        """Return the error in the trailers, or else mark the link failed and give Unreachable."""
        for key, value in trailers or ():
            if key == FAULT_TRAILER:
                return from_fault(self.parse(Fault, value))
        self.failed = True
        name, text = self._peer.name, (details or "").lower()
        if any(word in text for word in ("certificate", "verification", "peer name")):
            return Unreachable(f"{name} failed the certificate check at {self.address}", peer=name)
        return Unreachable(f"{name} is unreachable at {self.address}", peer=name)

    def require_trusted(self) -> None:
        """Raise if a newer manifest has dropped a certificate that the peer may have shown."""
        if not self.dial.anchors <= self._credentials.trust.anchors:
            name = self._peer.name
            raise Unreachable(f"the certificate of {name} has changed in the manifest", peer=name)

    def _batched(self, service: str) -> BatchedCalls:
        self._require_open()
        if service not in self._batches:
            open_stream = partial(self._open, service, BATCHED, Batch)
            self._batches[service] = BatchedCalls(self._peer, open_stream)
        return self._batches[service]

    @contextmanager
    def _open(self, service: str, name: str, answer: type[Answer]) -> Iterator[Stream[Any, Answer]]:
        call: Any = self._channel.stream_stream(f"/{service}/{name}")(metadata=_metadata())
        try:
            yield _GrpcStream(self, call, answer)
        finally:
            call.cancel()

    def _require_open(self) -> None:
        if self._closed:
            raise Unreachable(f"{self._peer.name} has moved", peer=self._peer.name)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        self._require_open()
        self.require_trusted()
        self._open_calls += 1
        try:
            yield
        finally:
            self._open_calls -= 1


def _metadata() -> tuple[tuple[str, str], ...]:
    source = origins.checked(origins.source.get())
    pairs = (request_ids.HEADER, request_ids.current.get()), (origins.HEADER, source)
    return tuple(pair for pair in pairs if pair[1])


class _GrpcStream(Generic[Ask, Answer]):
    """A `Stream` over one gRPC call. It turns gRPC's errors into Reknit's."""

    def __init__(self, link: GrpcLink, call: Any, answer: type[Answer]) -> None:
        self._link, self._call, self._answer = link, call, answer

    async def send(self, message: Ask) -> None:
        self._link.require_trusted()
        await self._step(self._call.write(message.SerializeToString()))

    async def finish(self) -> None:
        await self._step(self._call.done_writing())

    async def receive(self) -> Answer | None:
        body = await self._step(self._call.read())
        self._link.require_trusted()
        return self._link.parse(self._answer, body) if isinstance(body, bytes) else None

    async def _step(self, step: Any) -> Any:
        try:
            return await step
        except asyncio.CancelledError:
            # gRPC also raises CancelledError here when another task has cancelled the call.
            task = asyncio.current_task()
            if task and task.cancelling():
                raise
            raise ReknitError("the stream was abandoned") from None
        except (grpc.aio.AioRpcError, grpc.aio.InternalError, asyncio.InvalidStateError):
            trailers, details = await self._call.trailing_metadata(), await self._call.details()
            raise self._link.error_from(trailers, details) from None
