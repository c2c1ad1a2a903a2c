"""Schedules repairs: one batch at a time, choosing the most urgent gap again after each batch.

A *gap* is the versions of one group and scheme that lack shares in the same slots. Anything that
finds a share missing records that in the catalog and sets `Roster.repair_wakeup`. `nodes.triage`
chooses the gap and the nodes, and `plans.plan_runner` has the nodes do the work.
"""

import asyncio
import itertools
import logging
from contextlib import suppress
from functools import partial
from math import ceil
from typing import NoReturn

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Corrupt, ReknitError, ShareUnusable
from reknit_cluster.runtime import monotonic, repeat
from reknit_coding.analysis.bounds import RepairBounds, repair_bounds
from reknit_coding.protocols.direct import own_repair_is_safe
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import repair_queue, share_health
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.catalog.repair_queue import Gap
from reknit_coordinator.jobs.backoff import Backoff
from reknit_coordinator.jobs.checkpoints import NoCheckpoint
from reknit_coordinator.jobs.worker import JobContext, JobFailed, Worker
from reknit_coordinator.nodes import triage
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.nodes.suspects import Suspects
from reknit_coordinator.plans import job_events
from reknit_coordinator.plans.plan_runner import AttemptFailed, OrderResult
from reknit_coordinator.plans.share_checker import Findings
from reknit_protos.coordinator_pb2 import Job, Traffic

log = logging.getLogger(__name__)


class Repairs(Worker[NoCheckpoint]):
    """The worker for repairs. A job lasts for as long as some gap can be repaired."""

    kind, is_retried = "repair", True

    def __init__(self, context: JobContext) -> None:
        super().__init__(context)
        self._counts, self._runtime = context.counts, context.runtime
        self.traffic = Traffic()
        """The bytes that all repairs have moved since the scheduler started."""
        self._gaps: dict[Gap, int] = {}  # Each gap with its number of versions, at the last survey.
        self._ready: dict[Gap, int] = {}  # Each repairable gap, with how many shares to rebuild.
        # Gaps with a node up to be repaired, but too few shares in reach.
        self._stuck: set[Gap] = set()
        self._targets: set[NodeState] = set()  # The nodes that this job has had work for.
        self._rotation = itertools.count()  # Varies the helpers from batch to batch.
        self._backoffs: dict[Gap, Backoff] = {}  # The pause for each gap whose repair failed.
        self._always_involved: dict[Gap, set[int]] = {}
        """By gap, the slots that took part in every repair whose result failed its check."""
        self._suspects = Suspects()
        # By row id, until when a version whose repair failed is put at the back of the queue.
        self._deferred: dict[int, float] = {}
        # Each node's run id and whether it lacked disk space, at the last `_survey`.
        self._node_conditions: object = None

    async def run(self) -> None:
        await self._roster.changed.until(lambda: self._roster.is_current)
        await repeat(self._watch_for_gaps, limits.REPAIR_RETRY_S[0], "repair")

    async def _watch_for_gaps(self) -> NoReturn:
        while True:
            await self._survey()
            if running := self.running():
                await self.carry_out(running[0])
            elif self._ready:
                await self.carry_out(await self.start({}))
            await self._sleep(limits.REPAIR_RETRY_S[1])

    async def work(self, job: Job, checkpoint: NoCheckpoint) -> None:
        """Repair the most urgent batch and survey again, until nothing more can be repaired."""
        while self._ready:
            for healing in self._jobs.healing():
                healing.total = healing.done + sum(self._ready.values())
            if gap := next(filter(self._is_due, self._ready), None):
                async with self._runner.batch_lock:
                    with self._runner.series():
                        await self._repair(job, gap)
            else:
                await self._sleep(limits.REPAIR_RETRY_S[0])
            await self._survey()
        await self._conclude(job)

    async def _survey(self) -> None:
        """Count the catalog's gaps, and list those that can be repaired, most endangered first."""
        self._roster.repair_wakeup.clear()
        self._gaps = gaps = await self._counts.gaps()
        up = {gap.group: self._roster.slots_up(gap.group) for gap in gaps}
        targets = {g: {n for n in self._lacking(g) if n.up} for g in triage.repairable(gaps, up)}
        self._ready = {gap: gaps[gap] * len(nodes) for gap, nodes in targets.items()}
        self._targets.update(*targets.values())
        self._inventory_if_stuck(triage.stuck(gaps, up))
        self._retry_now_if_nodes_changed()
        self._backoffs = {gap: pause for gap, pause in self._backoffs.items() if gap in targets}

    async def _sleep(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._roster.repair_wakeup.wait()

    def _is_due(self, gap: Gap) -> bool:
        backoff = self._backoffs.get(gap)
        return (not backoff or backoff.is_over) and not self._waits_for_other_targets(gap)

    def _retry_now_if_nodes_changed(self) -> None:
        """End every back-off if some node has restarted, filled up or regained room."""
        nodes = self._roster.nodes.values()
        now = [(n.liveness.run, n.capacity.full, bool(n.capacity.short_of_bytes)) for n in nodes]
        if now != self._node_conditions:
            for backoff in self._backoffs.values():
                backoff.cut_short()
        self._node_conditions = now

    def _waits_for_other_targets(self, gap: Gap) -> bool:
        """Say whether to wait briefly for another failed node before repairing a gap.

        Nodes that fail together return moments apart, and some schemes rebuild them far more
        cheaply together.
        """
        nodes, now = self._roster.of_group(gap.group), monotonic()
        targets = [node for node in nodes if node.up and node.slot in gap.missing]
        return (
            len(targets) < gap.scheme.together
            and own_repair_is_safe(gap.scheme)
            and any(now - node.liveness.changed_at < limits.GATHER_S for node in targets)
            and any(not n.up and now - n.liveness.changed_at < limits.SUSPECT_S for n in nodes)
        )

    def _inventory_if_stuck(self, stuck: set[Gap]) -> None:
        """Have the nodes of newly stuck gaps list their shares again.

        An attempt that failed may have stored shares that the catalog still counts as missing.
        """
        for gap in stuck - self._stuck:
            for slot in gap.missing:
                self._roster.node(gap.group, slot).inventory.request()
            self._roster.changed.notify()
        self._stuck = stuck

    def _lacking(self, gap: Gap) -> set[NodeState]:
        return {s for s in self._roster.of_group(gap.group) if s.slot in gap.missing}

    async def _conclude(self, job: Job) -> None:
        """Settle the job's totals. Raises JobFailed if some shares could not be rebuilt."""
        # The job's total may include versions destroyed since, so count what is really left.
        targets, self._targets = self._targets or {*self._roster.nodes.values()}, set()
        gaps = self._gaps
        lacked = sum(count * len(targets & self._lacking(gap)) for gap, count in gaps.items())
        left = min(job.total - job.done, lacked)
        for healing in self._jobs.healing():
            healing.total = healing.done + left
        error = f"{left} shares must wait for nodes that are down or lack them too" if left else ""
        if hopeless := [gap for gap in gaps if gap.is_hopeless]:
            named = await self._database.scan(repair_queue.names_in, hopeless)
            count, left = sum(gaps[gap] for gap in hopeless), max(left, 1)
            names = ", ".join(f"{name!r} version {version}" for name, version in named[:3])
            error = f"too few shares are left to rebuild {count} of the versions, such as {names}"
        job.total = job.done + left
        log.info("repair %s rebuilt %d shares. %s", job.id, job.done, error)
        if error:
            raise JobFailed(error)

    async def _repair(self, job: Job, gap: Gap) -> None:
        """Try to repair the next batch of a gap. On failure, note the suspects and back off."""
        self._deferred = {row: end for row, end in self._deferred.items() if end > monotonic()}
        batch = await self._database.scan(repair_queue.next_batch, gap, dict(self._deferred))
        up = self._roster.slots_up(gap.group)
        if not batch or not triage.can_repair(gap, up):
            return self._counts.subtract_repaired(gap, 0)
        nodes = self._roster.of_group(gap.group)
        suspects = [node.slot for node in nodes if node in self._suspects]
        present = {node: node.liveness.run for node in nodes if node.up}
        backoff = self._backoffs.get(gap) or Backoff(limits.REPAIR_RETRY_S)
        failures = backoff.failures
        liars = [node.slot for node in nodes if node.reputation.is_lying]
        left_out = {*triage.left_out(up, suspects, failures), *liars}
        try:
            await self._rebuild(gap, batch, up, left_out)
        except ReknitError as error:
            log.warning("an attempt to repair %d shares failed: %s", len(batch), error)
            self._jobs.add_healing_event("setback", f"an attempt failed: {error}")
            if not isinstance(error, ShareUnusable):
                blamed = error.suspects if isinstance(error, AttemptFailed) else ()
                self._suspects.blame(blamed, present)
                self._backoffs.setdefault(gap, backoff).record(has_failed=True)
                job.error = f"trying again after: {error}"
                if failures >= len(up):  # Leaving out nodes has not helped: try other versions.
                    self._defer(batch)
        else:
            self._backoffs.pop(gap, None)

    async def _rebuild(
        self, gap: Gap, batch: list[Placement], up: Slots, left_out: set[int]
    ) -> None:
        """Rebuild a batch's missing shares, first checking the others if more than `need` exist."""
        roles = await self._runtime.offload(
            partial(triage.assign_roles, gap, up, left_out, next(self._rotation))
        )
        survivors = tuple(s for s in up if s in roles.helpers or s not in {*gap.missing, *left_out})
        disputed: set[int] = set()
        if len(survivors) > gap.scheme.need:
            before = await self._checker.check(batch, survivors)
            if before.wrong:
                return  # The wrong shares now count as missing, so the gaps have changed.
            disputed = {share.id for share in before.disputed}
        self._announce(gap, roles)
        for part in await self._runner.run(batch, roles, self._count):
            await self._accept(gap, part, roles, survivors, disputed)

    async def _accept(
        self, gap: Gap, part: OrderResult, roles: Roles, survivors: Slots, disputed: set[int]
    ) -> None:
        """Check the shares that one order rebuilt, and record as held those not found wrong."""
        batch, reports = part
        slots, after = tuple(sorted(survivors + roles.targets)), Findings()
        if undisputed := [share for share in batch if share.id not in disputed]:
            after = await self._checker.check(undisputed, slots, roles.targets)

        def count_them(db: sa.Connection) -> None:
            stores = {slot: reports[slot].incarnation for slot in roles.targets}
            if len(after.passed) == len(batch):
                return share_health.rebuilt_and_passed(db, batch, slots, stores)
            for slot in roles.targets:
                spoilt = {share.id for share in after.wrong.get(slot, ())}
                kept = [share for share in batch if share.id not in spoilt]
                member = self._roster.node(gap.group, slot).member
                share_health.mark(db, member, stores[slot], kept, held=True)
            return share_health.passed(db, after.passed, slots, roles.targets)

        await self._database.write(count_them)
        self._counts.subtract_repaired(gap, len(batch))
        involved = {*roles.helpers, *roles.receivers}
        if set(after.wrong) & set(roles.targets):
            # Any helper or receiver may be the cause. If a later repair succeeds without the one
            # node that took part in every failure, that node is marked as lying.
            self._always_involved[gap] = self._always_involved.get(gap, involved) & involved
            raise Corrupt("a rebuilt share failed its check")
        if not after.checked and undisputed:
            # Every version was destroyed before the check, so nothing was learnt of any node.
            return
        absent = self._always_involved.pop(gap, set()) - {*involved, *roles.targets}
        if len(absent) == 1:
            self._roster.node(gap.group, absent.pop()).reputation.spoiled_repairs()
        bounds = await self._runtime.offload(partial(repair_bounds, gap.scheme, roles))
        self._credit(bounds, roles, batch)

    def _defer(self, batch: list[Placement]) -> None:
        for share in batch:
            self._deferred.pop(share.id, None)
            self._deferred[share.id] = monotonic() + limits.SET_BACK_S

    def _count(self, delta: job_events.ProgressDelta) -> None:
        # Leave rebuilt bytes out of `traffic`: `_credit` adds them once they pass their check.
        job_events.add_up(self.traffic, delta._replace(rebuilt_bytes=0))
        for job in self._jobs.healing():
            job_events.count(job, delta)

    def _announce(self, gap: Gap, roles: Roles) -> None:
        targets = job_events.join_names(self._roster.node(gap.group, s).name for s in roles.targets)
        own_repair = f"by {gap.scheme.spec.partition(':')[0]}'s own repair"
        way = "in two rounds" if roles.receivers else own_repair
        self._jobs.add_healing_event("plan", f"rebuilding {targets} {way}")

    def _credit(self, bounds: RepairBounds, roles: Roles, batch: list[Placement]) -> None:
        """Count a repaired batch, with the traffic that theory predicts for it."""
        stripes = sum(share.extent.width for share in batch)
        self.traffic.repaired_bytes += len(roles.targets) * sum(s.extent.share_bytes for s in batch)
        for job in self._jobs.healing():
            job.done += len(batch) * len(roles.targets)
            job.total = max(job.total, job.done)
            job.plain_bytes += stripes * bounds.plain
            job.lower_bound_bytes += ceil(stripes * bounds.lower)
            job.upper_bound_bytes += ceil(stripes * bounds.upper)
            job.error = ""
            progress = f"{job.done:,} of {job.total:,} shares are rebuilt"
            self._jobs.add_event(job, "rebuilt", progress)
