"""Runs the coordinator as a real process."""

import logging
from contextlib import aclosing
from pathlib import Path

from reknit_cluster.credentials import Credentials
from reknit_cluster.disk import Disk
from reknit_cluster.files import owning
from reknit_cluster.grpc_client import GrpcNetwork
from reknit_cluster.grpc_server import serving
from reknit_cluster.identity import Role
from reknit_cluster.runtime import Runtime
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.database import Database
from reknit_coordinator.settings import Settings

log = logging.getLogger(__name__)


async def serve_coordinator(
    credentials_folder: Path, data: Path, listen: str, settings: Settings
) -> None:
    """Serve until cancelled."""
    credentials, runtime = Credentials(credentials_folder, Role.COORDINATOR), Runtime()
    with owning(data):
        async with (
            aclosing(Database(Disk(data), credentials.manifest.cluster, runtime)) as catalog,
            aclosing(GrpcNetwork(credentials)) as network,
        ):
            coordinator = Coordinator(credentials, catalog, network, runtime, settings)
            async with serving(coordinator.service, credentials, listen, lambda: True) as port:
                log.info("the coordinator listens on port %d", port)
                await coordinator.run()
