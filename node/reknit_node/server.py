"""Runs a node as a real process: gRPC, a data folder, and the system's clock and randomness."""

import gc
import logging
import os
from contextlib import aclosing
from functools import partial
from pathlib import Path

from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.files import owning
from reknit_cluster.model.addresses import advertised
from reknit_cluster.model.identity import Role
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.rpc.grpc_server import serving
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry.logs import log_as
from reknit_cluster.telemetry.metrics import Metrics
from reknit_cluster.telemetry.metrics_port import MetricsPort
from reknit_node.node import Node

log = logging.getLogger(__name__)

DRILL_EXIT_STATUS = 86


async def serve_node(
    credentials_folder: Path,
    data: Path,
    listen: str,
    advertise: str | None,
    coordinator: str,
    metrics_port: MetricsPort,
) -> None:
    """Serve as the node that the credentials name, until cancelled."""
    credentials = Credentials(credentials_folder, Role.NODE)
    name, metrics = credentials.identity.name, Metrics(credentials)
    log_as(name)
    with owning(data):
        async with aclosing(GrpcNetwork(credentials)) as network:
            die = partial(os._exit, DRILL_EXIT_STATUS)
            node = Node(credentials, Disk(data), network, Runtime(), die)
            metrics.add(node.metrics)
            async with (
                aclosing(node.store),
                metrics_port.serving(metrics, name),
                serving(node.service, credentials, listen, node.is_serving, metrics) as port,
            ):
                address = advertise or advertised(listen, port)
                log.info("%s listens on port %d, as %s", name, port, address)
                gc.freeze()  # Spares the garbage collector from rescanning imported modules.
                await node.run(address, coordinator)
