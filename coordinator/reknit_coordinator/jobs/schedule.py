"""Starts scrubs and refreshes by itself: by the calendar, and after a node was replaced.

A scrub that skipped a node leaves a remainder, which another scrub checks when that node is up.
Only then does the first count as the last whole scrub, from the date on which it began.
"""

from functools import partial
from typing import Any

import sqlalchemy as sa

from reknit_cluster import limits
from reknit_cluster.runtime import Background, Runtime, monotonic, repeat, together
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.jobs.registry import SUCCEEDED, JobRegistry
from reknit_coordinator.jobs.upkeep import REFRESH, SCRUB, Upkeep
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.plans import job_events
from reknit_coordinator.settings import Settings
from reknit_coordinator.storage import tables
from reknit_protos.coordinator_pb2 import Job, Status


class Schedule:
    def __init__(
        self,
        settings: Settings,
        database: Database,
        roster: Roster,
        jobs: JobRegistry,
        upkeep: Upkeep,
        runtime: Runtime,
    ) -> None:
        self._every_days = {SCRUB: settings.scrub_every_days, REFRESH: settings.refresh_every_days}
        self._database, self._roster, self._jobs = database, roster, jobs
        self._upkeep, self._runtime, self._background = upkeep, runtime, Background()
        first = [
            {"kind": kind, "done_at": runtime.now(), "replacements": self._replacements()}
            for kind in self._every_days
        ]
        self._last = database.at_start(partial(_load, first=first))
        self._unfinished = jobs.of_kind(SCRUB) + jobs.of_kind(REFRESH)
        self._not_before = {SCRUB: 0.0, REFRESH: 0.0}
        self._pause_s = dict.fromkeys(self._not_before, 0.0)
        self._owed_since: dict[str, float] = {}  # For one that is wanted ahead of its date.
        self._doubts: object = None
        self._remainders_not_before: dict[str, float] = {}

    async def run(self) -> None:
        for job in self._unfinished:
            self._background.start(self._carry_out(job))
        pause_s = limits.CREDENTIALS_POLL_S
        try:
            await self._roster.changed.until(lambda: self._roster.is_current)
            await together(
                repeat(self._settle_doubts, limits.CALL_BACK_S, "checking shares in doubt"),
                repeat(self._take_up_a_remainder, pause_s, "finishing a scrub"),
                *(
                    repeat(partial(self._start_if_due, kind), pause_s, kind)
                    for kind in self._every_days
                ),
            )
        finally:
            await self._background.close()

    @property
    def awaits_refresh(self) -> bool:
        """A node was replaced, and its shares are still of use."""
        return bool(self._last[REFRESH]["replacements"] != self._replacements())

    def describe(self, status: Status) -> None:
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
        # Until a refresh, the disk of a replaced node is as good as a node.
        replaced = abs(self._replacements() - self._last[REFRESH]["replacements"])
        status.hide = max(0, status.hide - replaced)

    def scrub_soon(self) -> None:
        self._last[SCRUB] = {**self._last[SCRUB], "done_at": 0}
        for remainder in self._jobs.remainders.values():
            remainder["began_at"] = 0

    async def begin(self, kind: str, prefix: str = "") -> Job:
        job = await self._upkeep.begin(kind, prefix, replacements=self._replacements())
        self._background.start(self._carry_out(job))
        return job

    async def _carry_out(self, job: Job) -> None:
        kind, place = job.kind, self._jobs.places[job.id]
        if place["prefix"]:
            return await self._upkeep.run(job)
        shortest_s, longest_s = limits.UPKEEP_RETRY_S
        self._pause_s[kind] = min(longest_s, max(shortest_s, 4 * self._pause_s[kind]))
        self._not_before[kind] = monotonic() + longest_s
        try:
            await self._upkeep.run(job)
            began_at = place.get("began_at", job.started_at)
            is_overtaken = "finishes" in place and began_at <= self._last[kind]["done_at"]
            if job.state == SUCCEEDED and not is_overtaken:
                done = {"done_at": began_at, "replacements": place["replacements"]}
                done["finished_at"] = self._runtime.now()
                update = sa.update(tables.upkeep).where(tables.upkeep.c.kind == kind).values(done)
                await self._database.write(lambda db: db.execute(update).rowcount)
                self._last[kind], self._pause_s[kind] = done, 0
                self._owed_since.pop(kind, None)
        finally:
            self._not_before[kind] = monotonic() + self._pause_s[kind]

    async def _start_if_due(self, kind: str) -> None:
        every_s = self._every_days[kind] * limits.DAY_S
        # While a node stays down, the others are scrubbed as often as usual, and no more.
        remainders = self._jobs.remainders.values() if kind == SCRUB else ()
        begun = [remainder["began_at"] for remainder in remainders if not remainder["prefix"]]
        last_at = max([self._last[kind]["done_at"], *begun])
        overdue = every_s and self._runtime.now() - last_at >= every_s
        if monotonic() < self._not_before[kind] or self._jobs.of_kind(kind):
            return
        if (
            kind == SCRUB
            and overdue
            and not any(node.inventory.is_due for node in self._roster.up())
        ):
            await self.begin(SCRUB)
        elif kind == REFRESH and (overdue or self.awaits_refresh) and await self._is_settled():
            await self.begin(REFRESH)

    async def _take_up_a_remainder(self) -> None:
        remainders, nodes, now = self._jobs.remainders, self._roster.nodes, monotonic()
        not_before = self._remainders_not_before = {
            job_id: self._remainders_not_before.get(job_id, now + _pause_s(remainder["failures"]))
            for job_id, remainder in remainders.items()
        }
        if self._jobs.of_kind(SCRUB):
            return
        for job_id, remainder in remainders.items():
            is_back = any(name not in nodes or nodes[name].up for name in remainder["nodes"])
            if is_back and not_before[job_id] <= now:
                not_before[job_id] = now + _pause_s(remainder["failures"] + 1)
                job = await self._upkeep.begin_remainder(job_id, replacements=self._replacements())
                self._background.start(self._carry_out(job))
                return

    async def _is_settled(self) -> bool:
        """Every present node is up, and nothing that can be repaired is missing."""
        members = self._roster.manifest.members
        if not all(
            node.up and node.member == members[node.name] for node in self._roster.nodes.values()
        ):
            return False
        gaps = await self._database.scan(placement.gaps)
        return all(gap.is_hopeless for gap in gaps)

    async def _settle_doubts(self) -> None:
        """Look again only when there is something new to go on."""
        counts = await self._database.scan(placement.doubts)
        state = (counts, [node.liveness.run for node in self._roster.nodes.values() if node.up])
        if any(counts) and state != self._doubts:
            await self._upkeep.settle_doubts()
        self._doubts = state

    def _replacements(self) -> int:
        return self._roster.manifest.replacements


def _pause_s(failures: int) -> float:
    """Return the wait after this many scrubs in a row have lost a node that was up at first."""
    shortest_s, longest_s = limits.UPKEEP_RETRY_S
    return min(longest_s, shortest_s * 4.0 ** min(failures - 1, 32)) if failures else 0


def _load(db: sa.Connection, first: list[dict[str, Any]]) -> dict[str, Any]:
    if not db.execute(sa.select(tables.upkeep)).first():
        db.execute(sa.insert(tables.upkeep), first)
    return {row["kind"]: row for row in db.execute(sa.select(tables.upkeep)).mappings()}
