"""The repair scheduler: one batch at a time, looking again at what is most urgent after each."""

import asyncio
import itertools
import logging
from contextlib import suppress
from functools import partial
from math import ceil

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import Corrupt, ReknitError, ShareUnusable
from reknit_cluster.runtime import Runtime, monotonic, repeat
from reknit_cluster.telemetry import request_ids
from reknit_coding.analysis.bounds import RepairBounds, repair_bounds
from reknit_coding.protocols.direct import own_repair_is_safe
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Gap, Placement
from reknit_coordinator.jobs.registry import JobRegistry
from reknit_coordinator.nodes import triage
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.nodes.suspects import Suspects
from reknit_coordinator.nodes.version_counts import VersionCounts
from reknit_coordinator.plans import job_events
from reknit_coordinator.plans.plan_runner import OrderResult, PlanRunner
from reknit_coordinator.plans.share_checker import Findings, ShareChecker
from reknit_protos.coordinator_pb2 import Job, Traffic

log = logging.getLogger(__name__)


class Repairs:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        jobs: JobRegistry,
        runner: PlanRunner,
        runtime: Runtime,
    ) -> None:
        self.checker = ShareChecker(database, roster, runner)
        self.counts, self.traffic = VersionCounts(database, roster), Traffic()
        self._runner = runner
        self._database, self._roster = database, roster
        self._jobs, self._runtime = jobs, runtime

        self._job = next(iter(jobs.of_kind("repair")), None)
        self._targets: set[NodeState] = (
            set()
        )  # The nodes that the job has had shares to rebuild for.
        self._turns = itertools.count()
        self._retries: dict[Gap, tuple[float, int]] = {}  # When, and after how many failures.
        self._spoilers: dict[Gap, set[int]] = {}  # Slots in every repair of it that came out wrong.
        self._stuck: set[Gap] = set()
        self._suspects = Suspects()
        self._deferred: dict[int, float] = {}  # Versions that were in a failure, and until when.
        self._node_conditions: object = None

    async def run(self) -> None:
        await self._roster.changed.until(lambda: self._roster.is_current)
        await repeat(self._work, limits.REPAIR_RETRY_S[0], "repair")

    async def _work(self) -> None:
        while True:
            self._roster.repair_wakeup.clear()
            gaps = await self.counts.gaps()
            up = {gap.group: self._roster.slots_up(gap.group) for gap in gaps}
            ready = triage.repairable(gaps, up)
            self._inventory_if_stuck(triage.stuck(gaps, up))
            self._retry_now_if_nodes_changed()
            self._retries = {gap: self._retries[gap] for gap in ready if gap in self._retries}
            due = [gap for gap in ready if self._retries.get(gap, (0, 0))[0] <= monotonic()]
            due = [gap for gap in due if not self._waits_for_other_targets(gap)]
            if ready:
                self._job = self._job or await self._jobs.start("repair")
                left = sum(gaps[g] * len(set(g.missing) & set(up[g.group])) for g in ready)
                self._targets |= {s for gap in ready for s in self._lacking(gap) if s.up}
                for job in self._jobs.healing():
                    job.total = job.done + left
            elif self._job:
                await self._finish(self._job, gaps)
            if due and self._job:
                async with self._runner.batch_lock:
                    with request_ids.working_on(self._job.id), self._runner.series():
                        await self._repair(due[0])
            else:
                with suppress(TimeoutError):
                    async with asyncio.timeout(limits.REPAIR_RETRY_S[0 if ready else 1]):
                        await self._roster.repair_wakeup.wait()

    def _retry_now_if_nodes_changed(self) -> None:
        """A node that has restarted, or has room again, is reason to try at once."""
        nodes = self._roster.nodes.values()
        now = [
            (node.liveness.run, node.capacity.full, bool(node.capacity.short_of_bytes))
            for node in nodes
        ]
        if now != self._node_conditions:
            self._retries = {gap: (0, failures) for gap, (_, failures) in self._retries.items()}
        self._node_conditions = now

    def _waits_for_other_targets(self, gap: Gap) -> bool:
        """Nodes that fail together return moments apart, and cost far less if rebuilt together."""
        nodes, now = self._roster.of_group(gap.group), monotonic()
        targets = [node for node in nodes if node.up and node.slot in gap.missing]
        return (
            len(targets) < gap.scheme.together
            and own_repair_is_safe(gap.scheme)
            and any(now - node.liveness.changed_at < limits.GATHER_S for node in targets)
            and any(
                not node.up and now - node.liveness.changed_at < limits.SUSPECT_S for node in nodes
            )
        )

    def _inventory_if_stuck(self, stuck: set[Gap]) -> None:
        """An attempt that broke off may have left shares that the catalog does not count."""
        for gap in stuck - self._stuck:
            for slot in gap.missing:
                self._roster.node(gap.group, slot).inventory.request()
            self._roster.changed.notify()
        self._stuck = stuck

    def _lacking(self, gap: Gap) -> set[NodeState]:
        return {s for s in self._roster.of_group(gap.group) if s.slot in gap.missing}

    async def _finish(self, job: Job, gaps: dict[Gap, int]) -> None:
        """Nothing more can be repaired for now."""
        # The job's total may include versions that were destroyed since, and wait for nothing.
        targets, self._targets = self._targets or {*self._roster.nodes.values()}, set()
        lacked = sum(count * len(targets & self._lacking(gap)) for gap, count in gaps.items())
        left = min(job.total - job.done, lacked)
        for healing in self._jobs.healing():
            healing.total = healing.done + left
        error = f"{left} shares must wait for nodes that are down or lack them too" if left else ""
        if hopeless := [gap for gap in gaps if gap.is_hopeless]:
            named = await self._database.scan(partial(placement.names_in, kinds=hopeless))
            count, left = sum(gaps[gap] for gap in hopeless), max(left, 1)
            names = ", ".join(f"{name!r} version {version}" for name, version in named[:3])
            error = f"too few shares are left to rebuild {count} of the versions, such as {names}"
        job.total = job.done + left
        log.info("repair %s rebuilt %d shares. %s", job.id, job.done, error)
        self._job = None
        await self._jobs.finish(job, error)

    async def _repair(self, gap: Gap) -> None:
        self._deferred = {row: end for row, end in self._deferred.items() if end > monotonic()}
        batch = await self._database.scan(
            partial(placement.next_batch, gap=gap, deferred=dict(self._deferred))
        )
        up = self._roster.slots_up(gap.group)
        if not batch or not triage.repairable([gap], {gap.group: up}):
            return self.counts.subtract_repaired(gap, 0)
        nodes = self._roster.of_group(gap.group)
        suspects = [node.slot for node in nodes if node in self._suspects]
        present = {node: node.liveness.run for node in nodes if node.up}
        failures = self._retries.get(gap, (0, 0))[1]
        left_out = {
            *triage.left_out(up, suspects, failures),
            *(s.slot for s in nodes if s.reputation.is_lying),
        }
        try:
            await self._rebuild(gap, batch, up, left_out)
        except ReknitError as error:
            log.warning("an attempt to repair %d shares failed: %s", len(batch), error)
            self._jobs.add_healing_event("setback", f"an attempt failed: {error}")
            if not isinstance(error, ShareUnusable):
                self._suspects.blame(error.details.get("suspects", set()), present)
                self._back_off(gap, failures, error)
                if failures >= len(up):  # Leaving out nodes has not helped, so try other shares.
                    self._defer(batch)
        else:
            self._retries.pop(gap, None)

    async def _rebuild(
        self, gap: Gap, batch: list[Placement], up: Slots, left_out: set[int]
    ) -> None:
        """Check the survivors if one can be spared, rebuild, and check again before it counts."""
        roles = await self._runtime.offload(
            partial(triage.assign_roles, gap, up, left_out, next(self._turns))
        )
        survivors = tuple(s for s in up if s in roles.helpers or s not in {*gap.missing, *left_out})
        disputed: set[int] = set()
        if len(survivors) > gap.scheme.need:
            before = await self.checker.check(batch, survivors)
            if before.wrong:
                return  # Those are gaps now too.
            disputed = {share.id for share in before.disputed}
        self._announce(gap, roles)
        for part in await self._runner.run(batch, roles, self._count):
            await self._accept(gap, part, roles, survivors, disputed)

    async def _accept(
        self, gap: Gap, part: OrderResult, roles: Roles, survivors: Slots, disputed: set[int]
    ) -> None:
        """Check the shares that one order rebuilt, and count those that are not found wrong."""
        batch, reports = part
        slots, after = tuple(sorted(survivors + roles.targets)), Findings()
        if undisputed := [share for share in batch if share.id not in disputed]:
            after = await self.checker.check(undisputed, slots, roles.targets)

        def count_them(db: sa.Connection) -> None:
            stores = {slot: reports[slot].incarnation for slot in roles.targets}
            if len(after.passed) == len(batch):
                return placement.rebuilt_and_passed(db, batch, slots, stores)
            for slot in roles.targets:
                spoilt = {share.id for share in after.wrong.get(slot, ())}
                kept = [share for share in batch if share.id not in spoilt]
                member = self._roster.node(gap.group, slot).member
                placement.mark(db, member, stores[slot], kept, held=True)
            return placement.passed(db, after.passed, slots, roles.targets)

        await self._database.write(count_them)
        self.counts.subtract_repaired(gap, len(batch))
        if set(after.wrong) & set(roles.targets):
            # Any node that took part may be the cause. One that is always there gets named.
            involved = {*roles.helpers, *roles.receivers}
            self._spoilers[gap] = self._spoilers.get(gap, involved) & involved
            raise Corrupt("a rebuilt share failed its check")
        if not after.checked and undisputed:
            return  # All were destroyed before their check, which so says nothing of any node.
        absent = self._spoilers.pop(gap, set()) - {*roles.helpers, *roles.receivers, *roles.targets}
        if len(absent) == 1:
            self._roster.node(gap.group, absent.pop()).reputation.spoiled_repairs()
        bounds = await self._runtime.offload(partial(repair_bounds, gap.scheme, roles))
        self._credit(bounds, roles, batch)

    def _defer(self, batch: list[Placement]) -> None:
        for share in batch:
            self._deferred.pop(share.id, None)
            self._deferred[share.id] = monotonic() + limits.SET_BACK_S

    def _back_off(self, gap: Gap, failures: int, error: ReknitError) -> None:
        shortest_s, longest_s = limits.REPAIR_RETRY_S
        pause_s = min(longest_s, shortest_s * 2 ** min(failures, 32))
        self._retries[gap] = (monotonic() + pause_s, failures + 1)
        if self._job:
            self._job.error = f"trying again after: {error}"

    def _count(self, delta: job_events.ProgressDelta) -> None:
        job_events.add_up(self.traffic, delta._replace(rebuilt_bytes=0))  # Not until it has passed.
        for job in self._jobs.healing():
            job_events.count(job, delta)

    def _announce(self, gap: Gap, roles: Roles) -> None:
        targets = job_events.join_names(self._roster.node(gap.group, s).name for s in roles.targets)
        way = (
            "in two rounds"
            if roles.receivers
            else f"by {gap.scheme.spec.partition(':')[0]}'s own repair"
        )
        self._jobs.add_healing_event("plan", f"rebuilding {targets} {way}")

    def _credit(self, bounds: RepairBounds, roles: Roles, batch: list[Placement]) -> None:
        stripes = sum(share.extent.width for share in batch)
        self.traffic.repaired_bytes += len(roles.targets) * sum(s.extent.share_bytes for s in batch)
        for job in self._jobs.healing():
            job.done += len(batch) * len(roles.targets)
            job.total = max(job.total, job.done)
            job.plain_bytes += stripes * bounds.plain
            job.lower_bound_bytes += ceil(stripes * bounds.lower)
            job.upper_bound_bytes += ceil(stripes * bounds.upper)
            job.error = ""
            self._jobs.add_event(
                job, "rebuilt", f"{job.done:,} of {job.total:,} shares are rebuilt"
            )
