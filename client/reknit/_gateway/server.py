"""Runs the gateway as a real process."""

import asyncio
import gc
import logging
import os
import socket
import ssl
from collections.abc import Iterator
from contextlib import aclosing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import uvicorn

from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit._gateway.app import create_app
from reknit._gateway.http.connections import BoundedConnection
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import ReknitError, SetupError
from reknit_cluster.limits import (
    HEARTBEAT_S,
    IDLE_CONNECTION_S,
    IDLE_ROSTER_S,
    NARROW_AGAIN_S,
    SHIPPED,
    Limits,
)
from reknit_cluster.model.addresses import is_loopback, split_address
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry.logs import log_as

log = logging.getLogger(__name__)

_SHUTDOWN_S = 2


@dataclass(frozen=True)
class Listener:
    """Where the gateway listens, and how that port is protected: the options of `gateway serve`."""

    address: str
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    allow_plaintext: bool = False
    private_metrics: bool = False
    require_tls_1_3: bool = False

    def bind(self) -> socket.socket:
        """Return the listening socket. Raises SetupError rather than expose plain HTTP unasked."""
        host, port = split_address(self.address)
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise SetupError("--tls-cert and --tls-key go together")
        if self.require_tls_1_3 and not self.tls_certificate:
            raise SetupError("--require-tls-1-3 needs --tls-cert and --tls-key")
        if not (is_loopback(host) or self.tls_certificate or self.allow_plaintext):
            raise SetupError(
                f"secrets would leave {self.address} in the clear: "
                "give --tls-cert and --tls-key, or --allow-plaintext behind a TLS proxy"
            )
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, port), family=family)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
            raise SetupError(f"cannot listen on {self.address}: {reason}") from None


class _Server(uvicorn.Server):
    """uvicorn's server, without its own handling of signals."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Install no signal handlers: the process stops the gateway by cancelling its task."""
        yield


async def serve_gateway(
    credentials_folder: Path,
    listener: Listener,
    coordinator: str,
    value_bytes_max: int,
    limits: Limits = SHIPPED,
) -> None:
    """Serve until cancelled."""
    credentials = Credentials(credentials_folder, Role.CLIENT, limits)
    log_as(credentials.identity.name)
    async with aclosing(GrpcNetwork(credentials)) as network:
        cluster = Cluster(credentials, coordinator, network, Runtime(limits))
        async with aclosing(ClusterClient(cluster, value_bytes_max)) as client:
            cluster.background.start(_clear_token_cache(cluster))
            following = cluster.background.start(credentials.follow(cluster.runtime))
            cluster.background.start(cluster.manifests.follow())
            cluster.background.start(_keep_in_touch(cluster))
            with listener.bind() as bound:
                server = _Server(_configure(client, listener))
                gc.freeze()  # The garbage collector need never scan the loaded libraries again.
                log.info("the gateway listens on port %d", bound.getsockname()[1])
                serving = asyncio.create_task(server.serve([bound]))
                try:
                    await asyncio.wait([serving, following], return_when=asyncio.FIRST_COMPLETED)
                    if following.done():  # The manifest has retired this gateway.
                        following.result()
                finally:
                    server.should_exit = True
                    await serving


async def _keep_in_touch(cluster: Cluster) -> None:
    """Fetch the roster regularly, or an idle gateway could miss a change of the services' keys."""
    while True:
        with suppress(ReknitError):
            await cluster.refresh(unless_fresh=True)
        # Without the nodes' keys, the gateway can take no login's token.
        has_keys = cluster.credentials.node_keys.knows_a_quorum()
        await asyncio.sleep(IDLE_ROSTER_S if has_keys else HEARTBEAT_S)


async def _clear_token_cache(cluster: Cluster) -> None:
    """Drop the cached tokens regularly, so that an idle gateway's memory holds none to steal."""
    while True:
        await asyncio.sleep(NARROW_AGAIN_S)
        cluster.tokens.forget()
        gc.collect()  # A failed request, with its token, can be kept alive by its own traceback.


def _configure(client: ClusterClient, listener: Listener) -> uvicorn.Config:
    config = uvicorn.Config(
        create_app(client, private_metrics=listener.private_metrics),
        access_log=False,  # The access log would list every secret's name that is asked for.
        log_config=None,
        log_level="warning",
        lifespan="off",
        http=partial(BoundedConnection, client.cluster.runtime.limits),  # type: ignore[arg-type]
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=IDLE_CONNECTION_S,
        timeout_graceful_shutdown=_SHUTDOWN_S,
        ssl_certfile=listener.tls_certificate,
        ssl_keyfile=listener.tls_key,
    )
    try:
        config.load()
    except OSError as error:
        files = f"{listener.tls_certificate} and {listener.tls_key}"
        raise SetupError(f"cannot use {files} for TLS: {error.strerror}") from None
    if config.ssl and listener.require_tls_1_3:
        config.ssl.minimum_version = ssl.TLSVersion.TLSv1_3
    return config
