"""Puts together the scheduler: the one coordinator that hears the nodes and runs the jobs.

The network, database and clock are passed in, so the same code runs in the simulation.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NoReturn

from reknit_cluster import limits
from reknit_cluster.auth import move_orders
from reknit_cluster.auth.access import Operation
from reknit_cluster.auth.credentials import Credentials, expiry_warning
from reknit_cluster.auth.tokens import Tokens
from reknit_cluster.errors import ReknitError
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.names import normalise_fragment
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Network
from reknit_cluster.rpc.revocation_sync import RevocationSync
from reknit_cluster.runtime import Background, Runtime, together
from reknit_coordinator.api.change_calls import ChangeCalls
from reknit_coordinator.api.heartbeats import Heartbeats
from reknit_coordinator.api.read_reports import ReadReports
from reknit_coordinator.api.rights import Rights
from reknit_coordinator.api.shared_api import shared_service
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.seals import Seals
from reknit_coordinator.jobs.drills import Drills
from reknit_coordinator.jobs.moves import Moves
from reknit_coordinator.jobs.registry import RUNNING, JobRegistry
from reknit_coordinator.jobs.repairs import Repairs
from reknit_coordinator.jobs.upkeep_schedule import Schedule
from reknit_coordinator.jobs.worker import JobContext
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.inventory import InventoryChecker
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.seal_key import SealKey
from reknit_coordinator.nodes.status import cluster_status
from reknit_coordinator.nodes.version_counts import VersionCounts
from reknit_coordinator.plans.plan_runner import PlanRunner
from reknit_coordinator.plans.share_checker import ShareChecker
from reknit_coordinator.recovery.rebuild import Rebuild
from reknit_coordinator.recovery.strays import Strays
from reknit_coordinator.settings import Settings
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class Coordinator:
    """The scheduler, from taking charge until it stops or is replaced (one *term*).

    `service` answers calls, and `run` does the background work.
    """

    def __init__(
        self,
        credentials: Credentials,
        database: Database,
        network: Network,
        runtime: Runtime,
        settings: Settings,
    ) -> None:
        self._me = credentials.manifest.coordinator
        self._database, self._credentials, self._runtime = database, credentials, runtime
        self._tokens = Tokens(credentials, runtime.now, credentials.revoked)
        self.roster = roster = Roster(credentials, network)
        self._jobs = jobs = JobRegistry(database, runtime)
        runner = PlanRunner(database, roster, runtime, settings.repair_bytes_per_s)
        checker = ShareChecker(database, roster, runner)
        self._counts = VersionCounts(database, roster)
        self.seal_key = SealKey(credentials)
        seals, strays = Seals(self.seal_key.key), Strays(database, roster, runtime)
        self._feed = feed = RecordFeed(database, roster, seals)
        self._revocations = revocations = RevocationSync(credentials, network, runtime)
        rights = Rights(self._tokens, credentials)

        context = JobContext(database, roster, runtime, jobs, feed, runner, checker, self._counts)
        self._repairs, self._moves, self._drills = Repairs(context), Moves(context), Drills(context)
        self._schedule, reports = Schedule(context, settings), ReadReports(context, rights)
        # Nodes keep no record of which shares are unverified, so a rebuilt catalog needs a scrub.
        self._rebuild = Rebuild(context, seals, strays, revocations, self._schedule.scrub_soon)
        self._loops = (
            *(reports, self._moves, self._schedule, self._repairs, jobs, strays),
            *(self._rebuild, InventoryChecker(database, roster), self._drills),
        )

        self.service = service = shared_service(
            database, roster, self._tokens, revocations, runtime
        )
        self._heartbeats = Heartbeats(context, seals, self.seal_key)
        service.streaming(methods.HEARTBEAT, self._heartbeats.hear)
        service.unary(methods.FIND_SCHEDULER, self._answer_as_scheduler)
        service.unary(methods.GET_HEALTH, self._get_health)
        service.unary(methods.GET_STATUS, self._get_status)
        service.unary(methods.GET_JOBS, self._get_jobs)
        service.unary(methods.BEGIN_DRILL, self._begin_drill)
        service.unary(methods.UPDATE_DRILL, self._update_drill)
        reports.add_to(service)
        ChangeCalls(database, roster, rights, runtime, feed, strays).add_to(service)
        service.unary(methods.BEGIN_UPKEEP, self._begin_upkeep)
        service.unary(methods.BEGIN_MOVE, self._begin_move)
        service.hold(
            partial(catalog_quorum.require_current_catalog, roster),
            *(methods.CHANGE, methods.CONFIGURE, methods.CHANGE_MOUNT, methods.REPORT_READ),
            *(methods.BEGIN_DRILL, methods.UPDATE_DRILL, methods.BEGIN_MOVE),
        )
        service.hold(
            partial(catalog_quorum.settled, roster),
            *(methods.GET_STATUS, methods.GET_JOBS, methods.BEGIN_UPKEEP),
        )

    async def run(self) -> None:
        """Run every background loop, until cancelled or until the catalog can no longer be used."""
        feeding = Background()
        feeding.start(self._feed.run())
        try:
            await together(
                self._watch_catalog(),
                self._credentials.follow(self._runtime),
                self._revocations.follow(self.roster.addresses),
                *(loop.run() for loop in self._loops),
            )
        except asyncio.CancelledError:
            with suppress(ReknitError):  # Leave the nodes with a record of every commit.
                await self._feed.flush()
            raise
        finally:
            await feeding.close()

    async def _watch_catalog(self) -> NoReturn:
        while True:
            await self._runtime.offload(self._database.storage.tend)
            await asyncio.sleep(limits.HEARTBEAT_S)

    async def _answer_as_scheduler(self, _: Identity, request: Empty) -> Empty:
        self._database.require_term()
        return request

    async def _get_status(self, _: Identity, request: wire.StatusRequest) -> wire.Status:
        self._tokens.authorize(request.token, self._me, Operation.STATUS)
        status = await self._status()
        status.warnings.extend(filter(None, self._warnings(status)))
        return status

    async def _get_health(self, _: Identity, request: Empty) -> wire.Status:
        """Return the status for a caller with no token, so without names of secrets or warnings."""
        status = await self._status()
        del status.unrecoverable[:], status.warnings[:]
        return status

    async def _status(self) -> wire.Status:
        status = await cluster_status(self._database, self.roster, self._counts)
        self._schedule.describe(status)
        status.now = self._runtime.now()
        status.repairs.CopyFrom(self._repairs.traffic)
        for job in self._jobs.running.values():
            status.jobs_running[job.kind] += job.state == RUNNING
        return status

    def _warnings(self, status: wire.Status) -> Iterator[str]:
        now, manifest = self._runtime.now(), self.roster.manifest
        yield self.seal_key.problem
        yield expiry_warning("the coordinator", self._credentials.expires_at, now)
        for node in self.roster.nodes.values():
            yield expiry_warning(node.name, node.report.certificate_expires_at, now)
            if node.reputation.is_lying:
                yield f"{node.name} keeps giving wrong answers, and is left out: replace it"
            if node.up and manifest.governance and self._heartbeats.is_forked(node):
                number, digest = node.report.manifest_held
                yield (
                    f"the manifests have forked: {node.name} has manifest {number} "
                    f"({digest[:8].upper()}), which is not in the line of the coordinator's "
                    f"{manifest.number} ({manifest.digest[:8].upper()}). `reknit propose merge` "
                    "ends the fork"
                )
            elif node.up and manifest.is_rival_of(*node.report.manifest_held):
                yield (
                    f"{node.name} and the coordinator have rival manifests, signed from two copies "
                    "of the admin's folder: `reknit manifest push` says what to do"
                )
        for token_id, nodes in sorted(self._revocations.unconfirmed().items())[: limits.NAMED_MAX]:
            yield (
                f"the token {token_id} is revoked only at {', '.join(sorted(nodes))}, and the "
                "other services cannot confirm that: if it should be dead, revoke it again"
            )
        if status.versions_disputed:
            yield (
                f"{status.versions_disputed} versions have shares that disagree: "
                "read them with a token that may also write them"
            )
        if self._schedule.awaits_refresh:
            yield (
                "a node was replaced, and its old shares are of use until a refresh has finished"
            )

    async def _begin_upkeep(self, _: Identity, request: wire.UpkeepRequest) -> wire.Job:
        self._require_admin(request.token)
        if request.kind == Rebuild.kind:
            return await self._rebuild.begin()
        return await self._schedule.begin(
            request.kind, normalise_fragment(request.prefix, "prefix")
        )

    async def _begin_move(self, _: Identity, request: wire.BeginMoveRequest) -> wire.Job:
        self._require_admin(request.token)
        move_orders.require_signed(request.order, self._tokens, self._me)
        return await self._moves.begin(request)

    async def _get_jobs(self, _: Identity, request: wire.JobsRequest) -> wire.Jobs:
        self._require_admin(request.token)
        return wire.Jobs(jobs=await self._jobs.find(request.id))

    async def _begin_drill(self, _: Identity, request: wire.BeginDrillRequest) -> wire.Job:
        self._require_admin(request.token)
        return await self._drills.begin(request)

    async def _update_drill(self, _: Identity, request: wire.UpdateDrillRequest) -> wire.Job:
        self._require_admin(request.token)
        return await self._drills.update(request)

    def _require_admin(self, token: str) -> None:
        self._tokens.authorize(token, self._me, Operation.ADMIN)
