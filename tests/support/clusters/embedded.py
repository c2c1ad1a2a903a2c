"""A cluster inside the test's process, over real gRPC, TLS and disks.

Here a test can record every message, inject faults, and speak with any service's credentials.
"""

import asyncio
import os
import shutil
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing
from functools import partial

from reknit._core.client import ClusterClient
from reknit._core.cluster import Cluster
from reknit_cli.local.cluster_folder import ClusterFolder, services
from reknit_cli.local.local_cluster import free_port
from reknit_cli.local.rollout import roll_out
from reknit_cluster.auth.authority import Authority
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.model.authorship import Author
from reknit_cluster.model.labels import Extent
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.grpc_client import GrpcNetwork
from reknit_cluster.rpc.grpc_server import serving
from reknit_cluster.runtime import Background, Runtime
from reknit_cluster.telemetry.metrics import Metrics
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.coordinator import Coordinator
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage.engine import EmbeddedStorage
from reknit_node.node import Node
from reknit_node.store.share_format import ShareFormat, share_key
from reknit_protos.coordinator_pb2 import LocateRequest
from reknit_protos.node_pb2 import ShareAccess
from tests.support import stored
from tests.support.clusters.tap import Tap
from tests.support.waiting import eventually

PROFILES = ("ramp=ramp:n=5,need=3,hide=1",)
"""What the `cluster` fixture has besides the default profile."""


class ShiftedClock(Runtime):
    """A runtime whose wall clock a test can move."""

    ahead_s = 0

    def now(self):
        return super().now() + self.ahead_s


class Embedded:
    """A coordinator, its nodes and a client, with shortcuts for what tests do to them."""

    def __init__(self, root, profiles=(), drills=True, runtime=None):
        self.folder = ClusterFolder(root)
        self._found(profiles, drills)
        self.runtime = runtime or ShiftedClock()
        self.tokens = Tokens(self, self.runtime.now)
        self.identities = {service.name: service for service in services(self.manifest)}
        self.addresses = {"coordinator": f"127.0.0.1:{free_port()}"}
        self.nodes, self.disks = {}, {}
        self.traffic = []
        """Every request and successful answer so far, oldest first."""
        self.hooks = {}
        """By (service, method): a function to await with each request, before it is served."""
        self.restart_after_drill, self.settings = True, Settings()
        self._running, self._networks = {}, {}
        self._background, self._resources = Background(), AsyncExitStack()

    def _found(self, profiles, drills):
        self.manifest = self.folder.prepare(None, profiles, drills)
        self.authority = Authority(self.folder.admin)
        self.token = self.authority.issue_token()

    async def __aenter__(self):
        await self.start("coordinator", *self.manifest.members)
        self.client = self.new_client()
        await self.healthy()
        return self

    async def __aexit__(self, *_):
        await self._background.close()
        await self._resources.aclose()
        await self.stop(*self._running)

    def new_client(self):
        credentials, network = self.credentials("gateway"), self.network("gateway")
        cluster = Cluster(credentials, self.addresses["coordinator"], network, self.runtime)
        return self.closing(ClusterClient(cluster))

    def credentials(self, name):
        return Credentials(
            self.folder.credentials(name),
            self.identities[name].role,
            self.runtime.limits,
            self.runtime.now,
        )

    def network(self, name):
        if name not in self._networks:
            self._networks[name] = self.closing(self._new_network(self.credentials(name)))
        return self._networks[name]

    def link(self, caller, server):
        return self.network(caller).link(self.identities[server], self.addresses[server])

    def data(self, name):
        return self.folder.data(name)

    async def start(self, *names):
        for name in names:
            started = asyncio.get_running_loop().create_future()
            self._running[name] = task = asyncio.create_task(self._serve(name, started))
            await asyncio.wait([started, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                self._running.pop(name).result()

    async def stop(self, *names):
        for name in names:
            task = self._running.pop(name)
            task.cancel()
            await asyncio.wait([task])
            if not task.cancelled():
                task.result()

    async def add_group(self, nodes):
        authority, group = self.folder.add_group(nodes, {})
        await self.hand_out(authority)
        await self.start(*(node.name for node in self.manifest.groups[group]))
        await self.healthy()
        await self.client.cluster.refresh()

    async def hand_out(self, authority):
        self.authority, self.manifest = authority, authority.manifest
        self.identities |= {service.name: service for service in services(self.manifest)}
        self.nodes = {
            name: node for name, node in self.nodes.items() if name in self.manifest.members
        }
        await roll_out(authority, self.addresses["coordinator"])

    def has_stopped(self, name):
        return self._running[name].done()

    async def wipe(self, *names):
        await self.stop(*names)
        for name in names:
            shutil.rmtree(self.data(name))

    async def status(self):
        return await self.client.status(self.token)

    async def until(self, reached):
        async def check():
            return reached(status := await self.status()) and status

        return await eventually(check)

    async def healthy(self):
        await self.until(
            lambda status: (
                status.health == "healthy"
                and all(node.address == self.addresses[node.name] for node in status.nodes)
            )
        )
        await eventually(lambda: all(node.is_serving() for node in self.nodes.values()))

    async def down(self, *names):
        await self.until(lambda status: {n.name for n in status.nodes if not n.up} == set(names))

    async def finished(self, job):
        async def found():
            (now,) = await self.client.jobs(self.token, job.id)
            return now.state != "running" and now

        return await eventually(found)

    async def upkeep(self, kind):
        return await self.finished(await self.client.begin_upkeep(self.token, kind))

    async def forge(self, name, *nodes):
        """Give the nodes wrong shares with right checksums."""
        extent = await self.extent(name)
        sizes = [
            extent.width_of(block) * extent.label.scheme.alpha for block in range(extent.blocks)
        ]
        for node in nodes:
            share = ShareFormat(extent.label, self.manifest.members[node].slot)
            parts = [
                part
                for block, size in enumerate(sizes)
                for part in share.framed(block, os.urandom(size))
            ]
            stored.overwrite(self.data(node), share_key(extent.label), b"".join(parts))

    def alter_reads(self, node, alter):
        """Make a node lie: each block that it reads from its store becomes `alter(label, block)`.

        The node's batched reads and share caches stay on, and carry the altered blocks.
        """
        store = self.nodes[node].store
        read_block, holds, small_shares = store.read_block, store.holds, store.small_shares

        async def altered_block(label, *arguments, **options):
            return alter(label, await read_block(label, *arguments, **options))

        async def altered_holdings(extents):
            found = await holds(extents)
            blocks = {at: alter(extents[at].label, block) for at, block in found.blocks.items()}
            return found._replace(blocks=blocks)

        def altered_small_shares(labels):
            found = zip(labels, small_shares(labels), strict=True)
            return [block and alter(label, block) for label, block in found]

        store.read_block, store.holds = altered_block, altered_holdings
        store.small_shares = altered_small_shares

    def shares(self):
        return {node: stored.share_digests(self.data(node)) for node in self.nodes}

    async def put(self, name, value, **options):
        return (await self.client.put(self.token, name, value, **options)).version

    async def history(self, name):
        return list((await self.client.describe(self.token, name)).versions)

    async def get(self, name, **options):
        return await self.client.get(self.token, name, **options)

    async def ask(self, method, request):
        request.token = self.narrowed("coordinator")
        return await self.link("gateway", "coordinator").call(method, request)

    async def extent(self, name):
        location = await self.ask(methods.LOCATE, LocateRequest(name=name))
        return Extent.from_wire(location.extent, self.manifest)

    def narrowed(self, service, token=None):
        return self.tokens.narrow(token or self.token, self.identities[service])

    def access(self, node, label, token=None):
        slot = self.manifest.members[node].slot
        return ShareAccess(token=self.narrowed(node, token), label=label.to_wire(), slot=slot)

    def access_to_new_version(self, node, label, token=None):
        author = Author(label, self.runtime.random)
        access = self.access(node, author.label, token)
        access.authorship.CopyFrom(author.proofs[access.slot - 1])
        return access

    def requests(self, method):
        return [
            seen
            for seen in self.traffic
            if seen.method is method and isinstance(seen.message, method.request)
        ]

    def closing(self, resource):
        """Return the resource, which is closed with the cluster."""
        self._resources.push_async_callback(resource.aclose)
        return resource

    async def _serve(self, name, started):
        credentials = self.credentials(name)
        async with AsyncExitStack() as stack:
            network = await stack.enter_async_context(aclosing(self._new_network(credentials)))
            disk = self.disks[name] = Disk(self.data(name))
            if name == "coordinator":
                storage = stack.enter_context(closing(EmbeddedStorage(disk))).replace_if_damaged()
                database = Database.alone(storage, self.manifest.cluster, self.runtime)
                stack.push_async_callback(database.aclose)
                logic = Coordinator(credentials, database, network, self.runtime, self.settings)
                self.node_states = logic.roster.nodes
            else:
                logic = Node(credentials, disk, network, self.runtime, lambda: self._die(name))
                stack.push_async_callback(logic.store.aclose)
                self.nodes[name] = logic
            self.addresses[name] = await stack.enter_async_context(
                self._serving(name, logic.service, credentials)
            )
            started.set_result(None)
            places = (
                ()
                if name == "coordinator"
                else (self.addresses[name], self.addresses["coordinator"])
            )
            await logic.run(*places)

    def _new_network(self, credentials):
        return GrpcNetwork(credentials)

    @asynccontextmanager
    async def _serving(self, name, service, credentials):
        """Yield the service's address. Only the coordinator keeps its port across restarts."""
        listen = self.addresses[name] if name == "coordinator" else "127.0.0.1:0"
        metrics, tap = Metrics(credentials), partial(Tap, self)
        async with serving(service, credentials, listen, bool, metrics, tap) as port:
            yield f"127.0.0.1:{port}"

    def _die(self, name):
        async def die():
            await self.stop(name)
            if self.restart_after_drill:
                await self.start(name)

        self._background.start(die())
