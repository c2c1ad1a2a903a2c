"""A cluster of the real client, node and coordinator logic, on a fake clock, network and disk."""

import asyncio
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from blake3 import blake3

from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit_cli.local.cluster_folder import ClusterFolder, Topology, services
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.identity import Identity, Role
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.failover.peer import Peer
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_node.node import Node
from tests.simulation.catalog_server import CATALOG, CatalogServer, SharedStorage
from tests.simulation.clock import Process
from tests.simulation.disk import Disk, Drive
from tests.simulation.network import Network, Wires

COORDINATOR, INDEX = "coordinator", "store/index.db"


@dataclass(frozen=True)
class Layout:
    """What a simulated cluster consists of."""

    profiles: tuple[str, ...]
    groups: int = 1
    coordinators: int = 1
    """Several share a catalog on a database server."""
    move: tuple[str, str, str] | None = None
    """The source group, destination group and profile of the move that clients may order."""


_SHAMIR_4 = ("default=shamir:n=4,need=2", "other=shamir:n=4,need=3")
_LAYOUTS = (
    Layout(("default=shamir:n=5,need=3", "other=mbr:n=5,need=3,hide=2,helpers=4")),
    Layout(("default=shamir:n=5,need=3", "other=ramp:n=5,need=3,hide=1")),
    Layout(_SHAMIR_4[:1]),
    Layout(_SHAMIR_4, move=("group-1", "group-1", "other")),
    Layout(_SHAMIR_4[:1], groups=2, move=("group-1", "group-2", "")),
)


def random_layout(dice):
    return replace(dice.pick(_LAYOUTS), coordinators=2 if dice.chance(0.25) else 1)


class FixedCredentials(Credentials):
    """Credentials that never change, so that every run can share them."""

    async def follow(self, runtime):
        await asyncio.Event().wait()

    def seal_key(self):
        return bytes(32)


@cache
def founded(profiles, groups):
    """Return each service's credentials, and the admin's token. No run depends on their bytes."""
    with tempfile.TemporaryDirectory() as root:
        folder, shape = ClusterFolder(Path(root)), Topology(coordinators=2, groups=groups)
        credentials = {
            service.name: FixedCredentials(folder.credentials(service.name), service.role)
            for service in services(folder.prepare(None, profiles, None, shape), shape)
        }
        return credentials, folder.token_file.read_text().strip()


@dataclass
class Host:
    """A machine: its drive, its running process, and the faults that it is under."""

    name: str
    identity: Identity | None = None
    drive: Drive = field(default_factory=Drive)
    process: Process | None = None
    skew_s: float = 0
    slowness: float = 1
    down_until: float = 0


class World:
    """The hosts of one run, and the means to start and kill their processes."""

    def __init__(self, dice, layout, limits):
        self.dice, self.layout, self.limits, self.trace = dice, layout, limits, blake3()
        self.complaints = []
        """Unexpected exceptions in any live process. One is enough to fail the run."""
        self.wires = Wires(dice, self.trace)
        self._credentials, self.token = founded(layout.profiles, layout.groups)
        self.manifest = self._credentials[COORDINATOR].manifest
        hosts = [Host(name, held.identity) for name, held in self._credentials.items()]
        self.nodes = [host for host in hosts if host.identity.role is Role.NODE]
        self.coordinators = hosts[: layout.coordinators]
        self.catalog = Host("database") if layout.coordinators > 1 else hosts[0]
        """The host whose drive holds the catalog."""
        self.servers = {h.name: h for h in (self.catalog, *self.coordinators, *self.nodes)}
        self.clients, self.processes = {}, []
        self._addresses = ",".join(f"{host.name}:1" for host in self.coordinators)
        self._catalog_server = None

    def nodes_of(self, group):
        return [self.servers[member.name] for member in self.manifest.nodes_of(group)]

    def query_catalog(self, statement):
        return self.catalog.drive.query(CATALOG, statement)

    def scheduler(self):
        """Return the host that holds the lease, if a coordinator does."""
        holders = self.query_catalog("SELECT holder FROM lease")
        return self.servers.get(holders[0][0]) if holders else None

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
        cluster = Cluster(credentials, self._addresses, Network(self.wires, process), process)
        return ClusterClient(cluster)

    def kill(self, host, *, power=False, for_s=0):
        if host.process:
            host.process.kill(silently=power)
        host.drive.fuse = None
        host.drive.lose_power(self.dice) if power else host.drive.interrupt()
        host.down_until = max(host.down_until, asyncio.get_running_loop().time() + for_s)

    def _spawn(self, host):
        host.process = Process(host, self.dice, self.limits)
        self.processes.append(host.process)
        return host.process

    async def _serve(self, host, process):
        credentials, disk = self._credentials.get(host.name), Disk(host.drive, process)
        network, addresses = Network(self.wires, process), ()
        try:
            if credentials is None:
                self._catalog_server = CatalogServer(disk, process)
                await asyncio.Event().wait()
            elif host.identity.role is Role.NODE:
                logic = Node(credentials, disk, network, process, process.kill)
                addresses = f"{host.name}:1", self._addresses
            elif host is self.catalog:
                storage = EmbeddedStorage(disk).replace_if_damaged()
                database = Database.alone(storage, self.manifest.cluster, process)
                logic = Coordinator(credentials, database, network, process, Settings())
            else:
                storage = SharedStorage(self.wires, process, lambda: self._catalog_server)
                logic = Peer(credentials, storage, network, process, Settings())
            self.wires.listen(process, logic.service)
            await logic.run(*addresses)
        except ReknitError:
            pass  # The service stopped with a clear error, as on a disk with no room at all.
        except Exception as error:
            if process.alive:
                self.complaints.append(error)
