"""Runs a coordinator as a real process."""

import gc
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, aclosing, closing
from functools import partial
from pathlib import Path

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.files import owning
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.rpc.grpc_server import serving
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry.logs import log_as
from reknit_cluster.telemetry.metrics import Metrics, disk_metrics, gauge
from reknit_cluster.telemetry.metrics_port import MetricsPort
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage.engine import EmbeddedStorage

log = logging.getLogger(__name__)


async def serve_coordinator(
    credentials_folder: Path,
    catalog: Path | str,
    listen: str,
    settings: Settings,
    metrics_port: MetricsPort,
) -> None:
    """Serve until cancelled. `catalog` is a data folder for SQLite, or a PostgreSQL URL."""
    credentials, runtime = Credentials(credentials_folder, Role.COORDINATOR), Runtime()
    name, metrics = credentials.identity.name, Metrics(credentials)
    log_as(name)
    async with AsyncExitStack() as stack:
        network = await stack.enter_async_context(aclosing(GrpcNetwork(credentials)))
        is_ready: Callable[[], bool]
        is_scheduler: Callable[[], bool]
        if isinstance(catalog, Path):
            stack.enter_context(owning(catalog))
            embedded = stack.enter_context(closing(EmbeddedStorage(Disk(catalog))))
            cluster = credentials.manifest.cluster
            database = Database.alone(embedded.replace_if_damaged(), cluster, runtime)
            stack.push_async_callback(database.aclose)
            alone = Coordinator(credentials, database, network, runtime, settings)
            service, run, is_ready = alone.service, alone.run, lambda: True
            is_scheduler = is_ready
            metrics.add(partial(disk_metrics, Disk(catalog)))
        else:
            from reknit_coordinator.failover.peer import Peer
            from reknit_coordinator.storage.postgres import PostgresStorage

            shared = stack.enter_context(closing(PostgresStorage(catalog)))
            peer = Peer(credentials, shared, network, runtime, settings)
            service, run, is_ready = peer.service, peer.run, peer.is_serving
            is_scheduler = peer.is_scheduler
        meaning = "1 if this coordinator hears the nodes and runs the jobs."
        metrics.add(lambda: [gauge("coordinator_scheduling", meaning, is_scheduler())])
        await stack.enter_async_context(metrics_port.serving(metrics, name))
        async with serving(service, credentials, listen, is_ready, metrics) as port:
            log.info("the coordinator listens on port %d", port)
            gc.freeze()  # Spare the garbage collector from scanning the imported libraries.
            await run()
