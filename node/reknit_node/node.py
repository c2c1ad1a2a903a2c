"""A node's logic, put together. Its network, disk, clock and randomness are passed in."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from typing import NoReturn

from reknit_cluster import limits, methods
from reknit_cluster.credentials import Credentials
from reknit_cluster.identity import Identity
from reknit_cluster.labels import Extent
from reknit_cluster.rpc import Network, Service, expect, timed_out
from reknit_cluster.runtime import Runtime, repeat, together
from reknit_cluster.sqlite import storage_errors
from reknit_cluster.tokens import Tokens
from reknit_node.disk import Disk
from reknit_node.drills import Drills, finish_wipe
from reknit_node.repair_calls import RepairCalls
from reknit_node.share_calls import ShareCalls
from reknit_node.store import ShareStore
from reknit_protos.coordinator_pb2 import Beat
from reknit_protos.node_pb2 import InventoryReply, InventoryRequest, Records
from reknit_protos.transport_pb2 import Empty

log = logging.getLogger(__name__)


class Node:
    def __init__(
        self,
        credentials: Credentials,
        disk: Disk,
        network: Network,
        runtime: Runtime,
        die: Callable[[], None],
    ) -> None:
        """`die` ends the process at once, as a crash would."""
        self.registered = False
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._run = runtime.random(8).hex()
        self._drills_over: list[str] = []
        self._newer_manifest = ""
        with storage_errors(credentials.identity.name):
            finish_wipe(disk)
        self.store = ShareStore(disk, credentials.member, runtime)
        tokens = Tokens(credentials.manifest.token_key, runtime.now)
        self._drills = Drills(credentials, disk, self.store, tokens, runtime, die)

        self.service = Service(methods.NODE, credentials)
        self.service.takes_manifests(methods.UPDATE_NODE, runtime)
        self.service.unary(methods.APPLY_RECORDS, self._apply_records)
        self.service.unary(methods.INVENTORY, self._inventory)
        ShareCalls(credentials, self.store, tokens, runtime, lambda: self.registered).add_to(
            self.service
        )
        RepairCalls(credentials, self.store, network, runtime).add_to(self.service)
        self._drills.add_to(self.service)

    async def run(self, address: str, coordinator: str) -> None:
        """Report to the coordinator, for as long as the store is in place."""
        pause_s = limits.HEARTBEAT_S / 2
        await together(
            repeat(lambda: self._send_beats(address, coordinator), pause_s, "heartbeat"),
            repeat(self._settle_drills, pause_s, "ending a drill"),
            repeat(self._adopt_manifest, pause_s, "taking a new manifest"),
            repeat(self._recheck_damaged, limits.INVENTORY_EVERY_S, "checking damaged shares"),
            self._watch_store(),
        )

    async def _send_beats(self, address: str, coordinator_address: str) -> NoReturn:
        coordinator = self._credentials.manifest.coordinator
        with self._network.link(coordinator, coordinator_address).stream(
            methods.HEARTBEAT
        ) as beats:
            while True:
                try:
                    async with asyncio.timeout(limits.CALL_TIMEOUT_S):
                        await beats.send(self._beat(address))
                        reply = await expect(beats, coordinator)
                except TimeoutError:
                    raise timed_out(coordinator) from None
                if not self.registered:
                    log.info("registered with the coordinator at %s", coordinator_address)
                self.registered = True
                self._drills_over = list(reply.drills_over)
                self._newer_manifest = reply.newer_manifest
                await asyncio.sleep(limits.HEARTBEAT_S)

    def _beat(self, address: str) -> Beat:
        summary = self.store.summary()
        return Beat(
            address=address,
            incarnation=summary.incarnation,
            run=self._run,
            shares=summary.shares,
            catalog_id=summary.catalog_id,
            cursor=summary.cursor,
            damaged=[share.label.version_id for share in self.store.damaged()],
            drills=self._drills.unsettled,
            manifest_number=self._credentials.manifest.number,
        )

    async def _settle_drills(self) -> None:
        for drill in self._drills_over:
            if drill in self._drills.unsettled:
                await self._drills.settle(drill)
                self._ask_for_inventory()

    async def _adopt_manifest(self) -> None:
        if self._newer_manifest:
            await self._runtime.offload(partial(self._credentials.adopt, self._newer_manifest))

    async def _recheck_damaged(self) -> None:
        if await self.store.recheck_damaged():
            self._ask_for_inventory()

    def _ask_for_inventory(self) -> None:
        self._run = self._runtime.random(8).hex()

    async def _watch_store(self) -> NoReturn:
        while True:
            self.store.require_in_place()
            await asyncio.sleep(limits.HEARTBEAT_S)

    async def _apply_records(self, _: Identity, records: Records) -> Empty:
        await self.store.apply(records)
        return Empty()

    async def _inventory(self, _: Identity, request: InventoryRequest) -> InventoryReply:
        shares = [Extent.from_wire(share, self._credentials.manifest) for share in request.shares]
        held = await self.store.holds(shares)
        return InventoryReply(incarnation=self.store.incarnation, held=held)
