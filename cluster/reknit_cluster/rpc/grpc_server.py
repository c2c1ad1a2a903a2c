"""Serves a `Service` over gRPC, to holders of the cluster's certificates only."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from reknit_cluster import errors
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.trust import KeyPair
from reknit_cluster.limits import CALLS_MAX, CREDENTIALS_POLL_S, HANDOVER_S, RETRY_PAUSE_S
from reknit_cluster.model.addresses import join_address, split_address
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc.calls import Service, Unary, to_fault
from reknit_cluster.rpc.dispatch import Dispatcher
from reknit_cluster.rpc.grpc_options import BATCHED, FAULT_TRAILER, SERVER_OPTIONS
from reknit_cluster.runtime import Background, repeat
from reknit_cluster.telemetry import origins, request_ids
from reknit_cluster.telemetry.metrics import Metrics

# These streams last as long as their connection, so the request metrics leave them out.
_LONG_LIVED = (BATCHED, "Heartbeat")
_STATUSES = {
    errors.BadRequest: grpc.StatusCode.INVALID_ARGUMENT,
    errors.Unauthenticated: grpc.StatusCode.UNAUTHENTICATED,
    errors.Forbidden: grpc.StatusCode.PERMISSION_DENIED,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.DiskFull: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
    errors.ReknitError: grpc.StatusCode.FAILED_PRECONDITION,
}


@asynccontextmanager
async def serving(
    service: Service,
    credentials: Credentials,
    listen: str,
    ready: Callable[[], bool],
    metrics: Metrics,
    dispatcher: Callable[[Service, Identity, Metrics], Dispatcher] = Dispatcher,
) -> AsyncIterator[int]:
    """Serve at `listen` (host:port) for the length of the block, and yield the port.

    `ready` answers health checks. A subclass passed as `dispatcher` sees every message.
    """
    adapter = _Adapter(dispatcher(service, credentials.identity, metrics), credentials)
    servers = list[grpc.aio.Server]()
    renewing, handovers = Background(), list[asyncio.Task[None]]()

    served: tuple[list[KeyPair], bytes] | None = None

    def wanted() -> tuple[list[KeyPair], bytes]:
        return (trust := credentials.trust).server_pairs, trust.client_roots

    async def start(address: str) -> int:
        nonlocal served
        server, (pairs, roots) = grpc.aio.server(options=SERVER_OPTIONS), wanted()
        server.add_generic_rpc_handlers([adapter.handlers()])
        health_pb2_grpc.add_HealthServicer_to_server(_Health(ready), server)
        tls = grpc.ssl_server_credentials(list(pairs), roots, require_client_auth=True)
        try:
            port = server.add_secure_port(address, tls)
        except RuntimeError:
            raise errors.SetupError(
                f"cannot listen on {listen}: the port is taken, or the host is not this machine"
            ) from None
        servers.append(server)
        await server.start()
        served = pairs, roots
        return port

    async def take_up_renewal() -> None:
        """When the certificates change, start a new server on the port while the old one drains.

        gRPC's dynamic credentials would be simpler, but crash when handshakes overlap.
        """
        if wanted() != served:
            handovers.append(asyncio.create_task(servers[-1].stop(HANDOVER_S)))
            await asyncio.sleep(RETRY_PAUSE_S / 2)
            await start(join_address(split_address(listen)[0], port))

    port = await start(listen)
    renewing.start(repeat(take_up_renewal, CREDENTIALS_POLL_S / 4, "taking up a new certificate"))
    try:
        yield port
    finally:
        await renewing.close()
        await asyncio.gather(*(server.stop(None) for server in servers), *handovers)
        await adapter.finish()


class _Health(health_pb2_grpc.HealthServicer):
    """The standard gRPC health service, for probes."""

    def __init__(self, ready: Callable[[], bool]) -> None:
        self._ready = ready

    async def Check(self, request: Any, context: Any) -> health_pb2.HealthCheckResponse:
        return health_pb2.HealthCheckResponse(status="SERVING" if self._ready() else "NOT_SERVING")


class _Adapter:
    """Joins gRPC's handler interface to a `Dispatcher`, and tracks the calls that are open."""

    def __init__(self, dispatcher: Dispatcher, credentials: Credentials) -> None:
        self._dispatcher, self._credentials = dispatcher, credentials
        self._calls: set[asyncio.Task[Any]] = set()

    def handlers(self) -> grpc.GenericRpcHandler:
        dispatcher = self._dispatcher
        table = {BATCHED: self._handler(BATCHED, dispatcher.serve_batches, is_unary=False)}
        for method in dispatcher.service.handlers:
            is_unary = isinstance(method, Unary)
            serve = partial(dispatcher.serve_unary if is_unary else dispatcher.serve_stream, method)
            table[method.name] = self._handler(method.name, serve, is_unary=is_unary)
        return grpc.method_handlers_generic_handler(dispatcher.service.name, table)

    async def finish(self) -> None:
        """Wait for cancelled calls to clean up, so that their store or catalog can be closed."""
        while self._calls:
            await asyncio.wait(self._calls)

    def _handler(self, name: str, serve: Callable[..., Awaitable[Any]], *, is_unary: bool) -> Any:
        """Wrap `serve` to identify the caller, limit open calls, and send errors as trailers."""

        async def handle(request: Any, context: Any) -> Any:
            if call := asyncio.current_task():
                self._calls.add(call)
                call.add_done_callback(self._calls.discard)
            claimed = dict(context.invocation_metadata() or ())
            request_ids.current.set(request_ids.checked(claimed.get(request_ids.HEADER)))
            origins.source.set(origins.checked(claimed.get(origins.HEADER)))
            began, outcome = time.perf_counter(), "cancelled"
            try:
                if len(self._calls) > CALLS_MAX:
                    raise errors.Overloaded(
                        f"{self._dispatcher.me.name} has {CALLS_MAX:,} calls open"
                    )
                peer = self._credentials.trust.identify(context.auth_context()["x509_pem_cert"][0])
                io = [request] if is_unary else [partial(_read, context), partial(_write, context)]
                answer = await serve(peer, *io)
                outcome = "ok"
                return answer
            except Exception as failure:
                outcome = (error := self._dispatcher.public_error(failure)).code
            finally:
                if name not in _LONG_LIVED:
                    self._dispatcher.record(name, outcome, time.perf_counter() - began)
            status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
            context.set_code(status)
            context.set_details(error.code)
            context.set_trailing_metadata([(FAULT_TRAILER, to_fault(error).SerializeToString())])
            return None

        if is_unary:
            return grpc.unary_unary_rpc_method_handler(handle)
        return grpc.stream_stream_rpc_method_handler(handle)


async def _read(context: Any, kind: Any) -> Any:
    try:
        body = await context.read()
    except grpc.aio.BaseError:  # A server that was handing over to a new one has stopped.
        raise errors.Unavailable("the server has stopped") from None
    return kind.FromString(body) if isinstance(body, bytes) else None


async def _write(context: Any, message: Any) -> None:
    # A write fails only when the caller has gone, and gRPC then cancels the handler.
    with suppress(grpc.aio.InternalError, asyncio.InvalidStateError):
        await context.write(message.SerializeToString())
