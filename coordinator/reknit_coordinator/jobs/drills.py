"""Admits drills: one at a time, on a healthy cluster, and never so wide that a secret is at risk.

The client runs the drill, because only a client may write and read the test secrets. The client
holds a lease, so a drill whose client dies fails by itself, and the nodes get their old stores
back.
"""

import asyncio
from collections import Counter

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Conflict, Forbidden
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_cluster.runtime import monotonic, repeat
from reknit_coordinator.catalog import placement
from reknit_coordinator.jobs.registry import RUNNING, SUCCEEDED
from reknit_coordinator.jobs.worker import JobContext
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.status import HEALTHY, cluster_status
from reknit_protos.coordinator_pb2 import BeginDrillRequest, Job, UpdateDrillRequest
from reknit_protos.shares_pb2 import CORRUPT, KILL, WIPE


class Drills:
    """Tracks the one running drill, and the lease of the client that runs it."""

    def __init__(self, context: JobContext) -> None:
        self._database, self._roster, self._jobs = context.database, context.roster, context.jobs
        self._counts, self._job = context.counts, next(iter(self._jobs.of_kind("drill")), None)
        self._lease_ends = monotonic() + limits.DRILL_LEASE_S
        self._starting = asyncio.Lock()

    async def run(self) -> None:
        await repeat(self._expire, limits.HEARTBEAT_S, "ending a drill")

    async def begin(self, request: BeginDrillRequest) -> Job:
        await catalog_quorum.require_current_catalog(self._roster)
        self._require_survivable(request, await self._database.scan(placement.specs_in_use))
        async with self._starting:
            if self._job:
                raise Conflict(f"drill {self._job.id} is running, and drills run one at a time")
            await self._require_healthy()
            self._job = await self._jobs.start("drill")
            self._lease_ends = monotonic() + limits.DRILL_LEASE_S
            return self._job

    async def update(self, request: UpdateDrillRequest) -> Job:
        """Renew the drill's lease, and take the client's report. A final state ends the drill."""
        job = self._job
        if job is None or job.id != request.id:
            return (await self._jobs.find(request.id or "?"))[0]
        self._lease_ends = monotonic() + limits.DRILL_LEASE_S
        job.report_json = request.report_json
        if request.phase:
            self._jobs.add_event(job, "phase", request.phase)
        if request.state != RUNNING:
            await self._end(job, "" if request.state == SUCCEEDED else request.error or "it failed")
        return job

    async def _expire(self) -> None:
        if self._job and monotonic() > self._lease_ends:
            await self._end(self._job, "the client that ran it stopped reporting")

    async def _end(self, job: Job, error: str) -> None:
        self._job = None
        await self._jobs.finish(job, error)

    def _require_survivable(self, request: BeginDrillRequest, in_use: set[str]) -> None:
        members = self._roster.manifest.members
        if not self._roster.manifest.drills:
            raise Forbidden("this cluster's manifest does not allow drills")
        if request.fault not in (KILL, WIPE, CORRUPT):
            raise BadRequest("a drill's fault is kill, wipe or corrupt")
        if not request.nodes or len(set(request.nodes)) != len(request.nodes):
            raise BadRequest("a drill names one or more nodes, each once")
        for name in request.nodes:
            if name not in members:
                raise BadRequest(f"there is no node {name[:64]!r}: try {', '.join(members)}")
        for group, lost in Counter(members[name].group for name in request.nodes).items():
            for profile, scheme in self._roster.manifest.schemes_of(group).items():
                is_used = scheme.spec in in_use or profile == DEFAULT_PROFILE
                if is_used and scheme.n - lost < scheme.need:
                    raise Conflict(
                        f"the drill would leave {scheme.n - lost} good shares, "
                        f"and the profile {profile} needs {scheme.need}"
                    )

    async def _require_healthy(self) -> None:
        nodes = self._roster.nodes.values()
        if not await self._roster.changed.until(
            lambda: not any(s.up and (s.report.drills or s.inventory.is_due) for s in nodes),
            limits.CALL_TIMEOUT_S / 2,
        ):
            raise Conflict("a node is still taking stock after a restart or the last drill")
        status = await cluster_status(self._database, self._roster, self._counts)
        if status.health != HEALTHY:
            down = [
                node.problem if node.up else f"{node.name} is down"
                for node in status.nodes
                if node.problem or not node.up
            ]
            reason = (
                status.problem or ", ".join(down) or f"{status.shares_missing} shares are missing"
            )
            raise Conflict(f"a drill needs a healthy cluster, and {reason}")
