"""A cluster of the real client, node and coordinator logic, on a fake clock, network and disk."""

import asyncio
import tempfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from blake3 import blake3

from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit_cli.local.cluster_folder import ClusterFolder, services
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.identity import Identity, Role
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_node.node import Node
from tests.simulation.clock import Process
from tests.simulation.disk import Disk, Drive
from tests.simulation.network import Network, Wires

COORDINATOR = "coordinator"
SHAPES = (
    ("default=shamir:n=5,need=3", "other=mbr:n=5,need=3,hide=2,helpers=4"),
    ("default=shamir:n=5,need=3", "other=ramp:n=5,need=3,hide=1"),
    ("default=shamir:n=4,need=2",),
)


class FixedCredentials(Credentials):
    async def follow(self, runtime):
        await asyncio.Event().wait()

    def seal_key(self):
        return bytes(32)


@cache
def founded(profiles):
    """Return each service's credentials, and the admin's token. No run depends on their bytes."""
    with tempfile.TemporaryDirectory() as root:
        folder = ClusterFolder(Path(root))
        credentials = {
            service.name: FixedCredentials(folder.credentials(service.name), service.role)
            for service in services(folder.prepare(None, profiles, None))
        }
        return credentials, folder.token_file.read_text().strip()


@dataclass
class Host:
    name: str
    identity: Identity
    drive: Drive = field(default_factory=Drive)
    process: Process | None = None
    skew_s: float = 0
    slowness: float = 1
    down_until: float = 0


class World:
    def __init__(self, dice, profiles=None):
        self.dice, self.trace, self.complaints = dice, blake3(), []
        self.wires = Wires(dice, self.trace, self.complaints.append)
        self._credentials, self.token = founded(profiles or dice.pick(SHAPES))
        self.manifest = self._credentials[COORDINATOR].manifest
        self.servers = {
            name: Host(name, credentials.identity)
            for name, credentials in self._credentials.items()
            if credentials.identity.role is not Role.CLIENT
        }
        self.nodes = [self.servers[name] for name in self.manifest.members]
        self.coordinator, self.clients = self.servers[COORDINATOR], {}
        self.processes = []

    async def supervise(self, host):
        """Keep a service running, as `reknit up` would."""
        loop = asyncio.get_running_loop()
        while True:
            while loop.time() < host.down_until:
                await asyncio.sleep(min(0.5, host.down_until - loop.time()) + 1e-6)
            process = self._spawn(host)
            await asyncio.wait([process.start(self._serve(host, process))])
            self.kill(host)
            await asyncio.sleep(0.1)

    def new_client(self, name):
        """Start a gateway's logic, in place of any that had this name."""
        credentials = self._credentials["gateway"]
        host = self.clients.setdefault(name, Host(name, credentials.identity))
        self.kill(host)
        process = self._spawn(host)
        cluster = Cluster(credentials, f"{COORDINATOR}:1", Network(self.wires, process), process)
        return ClusterClient(cluster)

    def kill(self, host, *, power=False, for_s=0):
        if host.process:
            host.process.kill(silently=power)
        host.drive.fuse = None
        host.drive.lose_power(self.dice) if power else host.drive.interrupt()
        host.down_until = max(host.down_until, asyncio.get_running_loop().time() + for_s)

    def _spawn(self, host):
        host.process = Process(host, self.dice)
        self.processes.append(host.process)
        return host.process

    async def _serve(self, host, process):
        credentials, disk = self._credentials[host.name], Disk(host.drive, process)
        network = Network(self.wires, process)
        try:
            if host.name == COORDINATOR:
                storage = EmbeddedStorage(disk).replace_if_damaged()
                database = Database.alone(storage, self.manifest.cluster, process)
                logic = Coordinator(credentials, database, network, process, Settings())
                places = ()
            else:
                logic = Node(credentials, disk, network, process, process.kill)
                places = (f"{host.name}:1", f"{COORDINATOR}:1")
            self.wires.servers[host.name] = process, logic.service
            await logic.run(*places)
        except ReknitError:
            pass  # It stopped with a clear error, as on a disk with no room at all.
        except Exception as error:
            if process.alive:
                self.complaints.append(error)
