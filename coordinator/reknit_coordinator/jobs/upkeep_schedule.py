"""Starts scrubs and refreshes: by the calendar, after a node was replaced, or on request.

A scrub that skipped a node leaves a *remainder*: the range of versions that it could not check in
full. A later scrub checks those when the node is up. Only then does the first scrub count as
complete, dated from when it began.
"""

from functools import partial
from typing import Any, cast

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest
from reknit_cluster.runtime import Background, repeat, together
from reknit_coordinator.catalog import placement, repair_queue
from reknit_coordinator.jobs.backoff import Backoff
from reknit_coordinator.jobs.checkpoints import UpkeepCheckpoint
from reknit_coordinator.jobs.refresh import Refreshes
from reknit_coordinator.jobs.registry import SUCCEEDED
from reknit_coordinator.jobs.scrub import Scrubs
from reknit_coordinator.jobs.worker import JobContext
from reknit_coordinator.plans import job_events
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage import tables
from reknit_protos.coordinator_pb2 import Job, Status

SCRUB, REFRESH = Scrubs.kind, Refreshes.kind


class Schedule:
    """Knows when the last scrub and refresh ran, and runs the next ones in the background."""

    def __init__(self, context: JobContext, settings: Settings) -> None:
        self._database, self._roster, self._jobs = context.database, context.roster, context.jobs
        self._runtime, self._background = context.runtime, Background()
        self._scrubs = Scrubs(context)
        self._workers = {SCRUB: self._scrubs, REFRESH: Refreshes(context)}
        self._every_days = {SCRUB: settings.scrub_every_days, REFRESH: settings.refresh_every_days}
        # A new catalog cannot know whether a governed cluster's last new key had its refresh.
        refreshed = 0 if self._roster.manifest.governance else self._replacements()
        first = {"done_at": self._runtime.now(), "replacements": refreshed}
        self._last = self._database.at_start(partial(_load, first=first))
        """By kind, the row of the `upkeep` table, which describes the last complete job."""
        self._unfinished = self._jobs.of_kind(SCRUB) + self._jobs.of_kind(REFRESH)
        self._backoffs = {kind: _backoff() for kind in self._workers}
        self._remainder_backoffs: dict[str, Backoff] = {}
        """By the id of the scrub that left a remainder, the pause before scrubbing the rest."""
        # By kind, since when a job is due early: after a node's replacement, or a rebuild.
        self._owed_since: dict[str, float] = {}
        self._doubts: object = None
        """What `_settle_doubts` last saw: counts of versions in doubt, and the live nodes."""

    async def run(self) -> None:
        for job in self._unfinished:
            self._background.start(self._carry_out(job))
        pause_s = limits.CREDENTIALS_POLL_S
        try:
            await self._roster.changed.until(lambda: self._roster.is_current)
            await together(
                repeat(self._settle_doubts, limits.CALL_BACK_S, "checking shares in doubt"),
                repeat(self._take_up_a_remainder, pause_s, "finishing a scrub"),
                *(repeat(partial(self._start_if_due, k), pause_s, k) for k in self._workers),
            )
        finally:
            await self._background.close()

    @property
    def awaits_refresh(self) -> bool:
        """Whether a node was replaced since the last refresh, so its old shares are still valid."""
        return bool(self._last[REFRESH]["replacements"] != self._replacements())

    def describe(self, status: Status) -> None:
        """Add the dates and warnings of scrubs and refreshes to a status."""
        for kind, last in self._last.items():
            every_s = self._every_days[kind] * limits.DAY_S
            status.upkeep[kind].finished_at = last["finished_at"]
            dates = [last["done_at"] + every_s] if every_s and last["done_at"] else []
            if self.awaits_refresh if kind == REFRESH else every_s and not last["done_at"]:
                dates.append(self._owed_since.setdefault(kind, self._runtime.now()))
            status.upkeep[kind].due_at = min(dates, default=0)
        if skipped := {name for rest in self._jobs.remainders.values() for name in rest["nodes"]}:
            nodes = job_events.join_names(sorted(skipped))
            status.warnings.append(f"a scrub skipped the shares on {nodes}, and has yet to finish")
        # Until a refresh, a replaced node's disk holds valid shares, and so counts against `hide`.
        replaced = abs(self._replacements() - self._last[REFRESH]["replacements"])
        status.hide = max(0, status.hide - replaced)

    def scrub_soon(self) -> None:
        """Make a scrub of every version due now."""
        self._last[SCRUB] = {**self._last[SCRUB], "done_at": 0}
        for remainder in self._jobs.remainders.values():
            remainder["began_at"] = 0

    async def begin(self, kind: str, prefix: str = "") -> Job:
        """Start a scrub or a refresh in the background."""
        if kind not in self._workers:
            raise BadRequest("upkeep is a scrub or a refresh")
        job = await self._workers[kind].begin(prefix, self._replacements())
        self._background.start(self._carry_out(job))
        return job

    async def _carry_out(self, job: Job) -> None:
        """Run a job. If the job covers every name and succeeds, store its date."""
        kind, checkpoint = job.kind, cast(UpkeepCheckpoint, self._jobs.checkpoints[job.id])
        if checkpoint["prefix"]:
            return await self._workers[kind].carry_out(job)
        self._backoffs[kind].hold()
        has_failed = True
        try:
            await self._workers[kind].carry_out(job)
            began_at = checkpoint.get("began_at", job.started_at)
            is_overtaken = "finishes" in checkpoint and began_at <= self._last[kind]["done_at"]
            if job.state == SUCCEEDED and not is_overtaken:
                done = {"done_at": began_at, "replacements": checkpoint["replacements"]}
                done["finished_at"] = self._runtime.now()
                update = sa.update(tables.upkeep).where(tables.upkeep.c.kind == kind).values(done)
                await self._database.write(lambda db: db.execute(update).rowcount)
                self._last[kind], has_failed = done, False
                self._owed_since.pop(kind, None)
        finally:
            self._backoffs[kind].record(has_failed=has_failed)

    async def _start_if_due(self, kind: str) -> None:
        every_s = self._every_days[kind] * limits.DAY_S
        # A scrub that skipped a node also counts as the last scrub here. Otherwise, while a node
        # stayed down, one whole scrub would follow another without end.
        remainders = self._jobs.remainders.values() if kind == SCRUB else ()
        begun = [remainder["began_at"] for remainder in remainders if not remainder["prefix"]]
        last_at = max([self._last[kind]["done_at"], *begun])
        overdue = every_s and self._runtime.now() - last_at >= every_s
        if not self._backoffs[kind].is_over or self._jobs.of_kind(kind):
            return
        is_counting = any(node.inventory.is_due for node in self._roster.up())
        if kind == SCRUB and overdue and not is_counting:
            await self.begin(SCRUB)
        elif kind == REFRESH and (overdue or self.awaits_refresh) and await self._is_settled():
            await self.begin(REFRESH)

    async def _take_up_a_remainder(self) -> None:
        remainders, nodes = self._jobs.remainders, self._roster.nodes
        backoffs = self._remainder_backoffs = {
            job_id: self._remainder_backoffs.get(job_id) or _backoff(remainder["failures"])
            for job_id, remainder in remainders.items()
        }
        if self._jobs.of_kind(SCRUB):
            return
        for job_id, remainder in remainders.items():
            is_back = any(name not in nodes or nodes[name].up for name in remainder["nodes"])
            if is_back and backoffs[job_id].is_over:
                backoffs[job_id] = _backoff(remainder["failures"] + 1)
                job = await self._scrubs.begin_remainder(job_id, self._replacements())
                self._background.start(self._carry_out(job))
                return

    async def _is_settled(self) -> bool:
        """Say whether every node is up, and no share that can be repaired is missing."""
        members, nodes = self._roster.manifest.members, self._roster.nodes.values()
        if not all(node.up and node.member == members[node.name] for node in nodes):
            return False
        gaps = await self._database.scan(repair_queue.gaps)
        return all(gap.is_hopeless for gap in gaps)

    async def _settle_doubts(self) -> None:
        """Recheck disputed and unverified versions, if their count or the live nodes changed."""
        counts = await self._database.scan(placement.doubts)
        state = (counts, [node.liveness.run for node in self._roster.nodes.values() if node.up])
        if any(counts) and state != self._doubts:
            await self._scrubs.settle_doubts()
        self._doubts = state

    def _replacements(self) -> int:
        """A conversion counts as a replacement once it has ended, and the old keys are dead."""
        manifest = self._roster.manifest
        is_converting = manifest.governance and manifest.governance.is_converting(
            self._runtime.now()
        )
        return manifest.replacements - bool(is_converting)


def _backoff(failures: int = 0) -> Backoff:
    return Backoff(limits.UPKEEP_RETRY_S, 4, failures)


def _load(db: sa.Connection, first: dict[str, Any]) -> dict[str, Any]:
    """Return the rows of the `upkeep` table by kind. A new catalog starts them from `first`."""
    if not db.execute(sa.select(tables.upkeep)).first():
        db.execute(sa.insert(tables.upkeep), [first | {"kind": k} for k in (SCRUB, REFRESH)])
    return {row["kind"]: row for row in db.execute(sa.select(tables.upkeep)).mappings()}
