"""Wires a node's parts together, and runs its heartbeats and background loops.

The network, disk, clock and randomness are passed in, so that a simulation can replace them.
"""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth.credentials import Credentials
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.disk.data_file import set_aside_in
from reknit_cluster.disk.data_folder import Disk
from reknit_cluster.disk.sqlite import storage_errors
from reknit_cluster.errors import NotScheduler, ReknitError, Unavailable
from reknit_cluster.model.identity import Identity
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network, Service, expect, timed_out
from reknit_cluster.rpc.coordinators import Coordinators
from reknit_cluster.rpc.manifest_sync import ManifestSync
from reknit_cluster.runtime import Runtime, repeat, together
from reknit_cluster.telemetry.metrics import Metric, disk_metrics, gauge
from reknit_node.api.catalog_calls import CatalogCalls
from reknit_node.api.drills import DrillCalls, finish_wipe
from reknit_node.api.listing_calls import ListingCalls
from reknit_node.api.plan_calls import PlanCalls
from reknit_node.api.revocation_calls import RevocationCalls
from reknit_node.api.session import Session
from reknit_node.api.share_calls import ShareCalls
from reknit_node.api.signin_calls import WITH_A_CALLER, SigninCalls
from reknit_node.api.trail_calls import TrailCalls
from reknit_node.audit_log import AuditLog
from reknit_node.plans.rate_limit import RateLimiter
from reknit_node.store.share_store import ShareStore
from reknit_protos.coordinator_pb2 import Beat, BeatReply
from reknit_protos.transport_pb2 import ManifestRequest, SignedManifest

log = logging.getLogger(__name__)


class Node:
    """One node: its store, the gRPC service over that store, and its link to the coordinator."""

    def __init__(
        self,
        credentials: Credentials,
        disk: Disk,
        network: Network,
        runtime: Runtime,
        die: Callable[[], None],
    ) -> None:
        """`die` ends the process at once, as a crash would."""
        self._is_registered = False
        self._credentials, self._network, self._runtime = credentials, network, runtime
        self._disk, self._run_id = disk, runtime.random(8).hex()
        self._last_reply, self.session = BeatReply(), Session(credentials.identity.name)
        with storage_errors(credentials.identity.name):
            finish_wipe(disk)
        self.store = ShareStore(disk, credentials.member, runtime)
        self._tokens = tokens = Tokens(credentials, runtime.now, credentials.revoked)
        audit = self._audit = AuditLog(disk, credentials, tokens, runtime)
        self._drills = DrillCalls(credentials, disk, self.store, tokens, runtime, die)

        self.service = Service(methods.NODE, credentials)
        self.service.takes_manifests(methods.UPDATE_NODE, runtime)
        self.service.unary(methods.GET_MANIFEST, self._get_manifest)
        self._revocations = RevocationCalls(credentials, disk, tokens, audit, network, runtime)
        sizes = runtime.limits
        self._listing = ListingCalls(credentials, disk, self.store, self._drills, tokens, sizes)
        self._addresses = credentials.kept_addresses()
        """Every node's last known address, for fetching a manifest with no coordinator."""
        self._manifests = ManifestSync(credentials, network, runtime, lambda: self._addresses)
        self._seal_key_shares = credentials.seal_key_shares()
        limiter = RateLimiter()
        self._shares = shares = ShareCalls(credentials, self.store, tokens, audit, limiter, runtime)
        self._plans = PlanCalls(
            credentials,
            self.store,
            self.session,
            tokens,
            network,
            audit,
            limiter,
            runtime,
            self._revocations.require_current,
        )
        catalog = CatalogCalls(credentials, self.store, self.session, audit, shares.arriving, sizes)
        self._signin = SigninCalls(credentials, tokens, audit, network, runtime)
        for api in (
            *(shares, self._plans, self._revocations, self._listing),
            *(catalog, self._drills, self._signin, TrailCalls(credentials, tokens, audit, runtime)),
        ):
            api.add_to(self.service)
        # These calls carry a token, so they wait until the node knows which tokens are revoked. By
        # then the coordinator has also registered this node's store, so a commit will count the
        # shares written here.
        self.service.hold(
            self._revocations.require_current,
            *(methods.PUT_SHARE, methods.WRITE_SHARE, methods.READ_BLOCK, methods.DROP_DISPLACED),
            *(methods.LIST_SHARES, methods.DRILL, methods.REVOKE_AT_NODE, *WITH_A_CALLER),
            *(methods.READ_TRAIL, methods.SHOW_NEW_TOKEN),
        )

    def is_serving(self) -> bool:
        """Whether the coordinator knows this node, and the node knows which tokens are revoked."""
        return self._is_registered and self._revocations.is_current

    def metrics(self) -> Iterator[Metric]:
        yield from disk_metrics(self._disk)
        yield from self._plans.metrics()
        yield from self._listing.metrics()
        with suppress(ReknitError):
            yield gauge("node_shares", "Shares that this node holds.", self.store.summary().shares)

    async def run(self, address: str, coordinators: str) -> None:
        """Send heartbeats and run the background loops. Raises if the store is gone or damaged."""
        pause_s = limits.HEARTBEAT_S / 2
        addresses = self._signin.coordinators = Coordinators(
            self._credentials.manifest.coordinator, coordinators, self._network
        )
        await together(
            repeat(partial(self._report, address, addresses), pause_s, "heartbeat"),
            repeat(self._settle_drills, pause_s, "ending a drill"),
            repeat(self._adopt_manifest, pause_s, "taking a new manifest"),
            repeat(self._recheck_damaged, limits.INVENTORY_EVERY_S, "checking damaged shares"),
            repeat(self._audit.tend, limits.AUDIT_TEND_S, "rotating the audit log"),
            self._revocations.run(),
            self._manifests.follow(),
            self._listing.run(),
            self._shares.await_upgrade(),
            self._watch_store(),
            self._credentials.follow(self._runtime),
        )

    async def _report(self, address: str, coordinators: Coordinators) -> None:
        """Try each coordinator in turn, sending heartbeats until its stream fails.

        When all have failed, raises one of their errors. NotScheduler says least, so comes last.
        """
        failures = []
        for turn in coordinators.places_for_heartbeats():
            try:
                await self._send_beats(address, coordinators, turn)
            except ReknitError as error:
                failures.append(error)
        raise min(failures, key=lambda error: isinstance(error, NotScheduler))

    async def _send_beats(self, address: str, coordinators: Coordinators, turn: int) -> NoReturn:
        coordinator = self._credentials.manifest.coordinator
        timeout_s = limits.LEASE_S if coordinators.addresses[1:] else limits.CALL_TIMEOUT_S
        self.session.id = self._runtime.random(16)
        # Wait for queued writes, so that the cursor in the first beat counts every record that came
        # during the previous heartbeat stream.
        with suppress(ReknitError):
            await self.store.transact(lambda _: None)
        told, link = 0, coordinators.link(turn)
        with link.stream(methods.HEARTBEAT) as beats:
            while True:
                if coordinators.link(turn) is not link:
                    raise Unavailable("the certificates have changed, so the link is made afresh")
                # Only a newer manifest is sent again: a peer or a file may have brought it.
                manifest = self._credentials.manifest_after(told)
                told = self._credentials.manifest.number if manifest else told
                try:
                    async with asyncio.timeout(timeout_s):
                        await beats.send(self._beat(address, manifest))
                        reply = await expect(beats, coordinator)
                except TimeoutError:
                    coordinators.pass_over(turn)
                    raise timed_out(coordinator) from None
                await self._keep_for_a_new_coordinator(reply)
                await self._revocations.on_heartbeat_reply(reply)
                if not self._is_registered:
                    log.info("registered with the coordinator at %s", coordinators.addresses[turn])
                self._is_registered = True
                self._last_reply = reply
                # Beat faster during a start: the replies bring the other nodes' addresses, and this
                # node serves no client until it has asked those nodes for revocations.
                is_starting = not (self._revocations.is_current or self._revocations.is_overdue)
                await asyncio.sleep(limits.RETRY_PAUSE_S if is_starting else limits.HEARTBEAT_S)

    async def _keep_for_a_new_coordinator(self, reply: BeatReply) -> None:
        """Store what a governed cluster needs if its coordinator's host is lost."""
        own = self._credentials
        if len(share := reply.seal_key_share) == limits.SEAL_KEY_BYTES and own.manifest.governance:
            with suppress(OSError):  # The coordinator sends the share until a beat has it.
                keep = partial(own.keep_seal_key_share, share)
                self._seal_key_shares = await self._runtime.offload(keep)
        self._addresses |= {name: text for name, text in reply.addresses.items() if text}
        if own.manifest.governance and (share or reply.addresses):
            await self._runtime.offload(partial(own.keep_addresses, dict(self._addresses)))

    def _beat(self, address: str, manifest: str) -> Beat:
        summary = self.store.summary()
        return Beat(
            address=address,
            incarnation=summary.incarnation,
            run=self._run_id,
            session=self.session.id,
            shares=summary.shares,
            full=self.store.file.reserve.is_spent,
            free_bytes=self.store.file.reserve.free_bytes,
            disk_bytes=self.store.file.reserve.size_bytes,
            short_of_bytes=self.store.short_of_bytes(),
            set_aside=set_aside_in(self._disk),
            cursor=summary.cursor,
            damaged=[
                share.label.version_id + share.label.epoch_digest for share in self.store.damaged()
            ],
            drills=self._drills.unsettled,
            manifest=manifest,
            manifest_number=self._credentials.manifest.number,
            manifest_digest=self._credentials.manifest.digest,
            revocations_digest=self._credentials.revoked.ids_digest,
            revocation_orders_digest=self._credentials.revoked.digest,
            now=self._runtime.now(),
            awaits_revocations=self._revocations.is_overdue,
            seal_key_shares=self._seal_key_shares,
            certificate_expires_at=self._credentials.expires_at,
        )

    async def _settle_drills(self) -> None:
        for drill, succeeded in self._last_reply.drill_succeeded.items():
            if drill in self._drills.unsettled:
                await self._drills.settle(drill, succeeded)
                self._ask_for_inventory()

    async def _adopt_manifest(self) -> None:
        if self._last_reply.newer_manifest:
            await self._runtime.offload(
                partial(self._credentials.adopt, self._last_reply.newer_manifest)
            )

    async def _recheck_damaged(self) -> None:
        if await self.store.recheck_damaged():
            self._ask_for_inventory()

    def _ask_for_inventory(self) -> None:
        """Make the coordinator check which shares are here, by changing the heartbeats' run id."""
        self._run_id = self._runtime.random(8).hex()

    async def _watch_store(self) -> NoReturn:
        while True:
            self.store.file.require_sound()
            await self._runtime.offload(self.store.file.reserve.tend)
            await asyncio.sleep(limits.HEARTBEAT_S)

    async def _get_manifest(self, _: Identity, request: ManifestRequest) -> SignedManifest:
        return SignedManifest(json=self._credentials.manifest_after(request.after))
