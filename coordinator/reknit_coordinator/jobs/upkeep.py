"""Scrubs and refreshes: jobs that walk the whole catalog, a batch at a time, at a gentle pace."""

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Conflict, ReknitError, ShareUnusable, Unavailable
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement, version_rows
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.registry import JobRegistry
from reknit_coordinator.jobs.scrub import Scrub
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.plans.plan_runner import PlanRunner
from reknit_coordinator.plans.refresh import refresh_batch
from reknit_coordinator.plans.share_checker import ShareChecker
from reknit_protos.coordinator_pb2 import Job

SCRUB, REFRESH = "scrub", "refresh"
_TRIES = 4
_PATIENCE_S = 10.0  # In all, for versions that are still being repaired.
_FINDINGS = ("found_damaged", "found_wrong")
_USUAL_REASON = (
    "they lack shares, or are in doubt until a client reads them with a token that may also write"
)

_Page = Callable[..., list[Placement]]
_Work = Callable[[Sequence[Placement]], Awaitable[list[int]]]
"""Deals with a batch, and returns the ids of the versions that it is done with."""


class Upkeep:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        jobs: JobRegistry,
        feed: RecordFeed,
        runner: PlanRunner,
        checker: ShareChecker,
    ) -> None:
        self._database, self._roster, self._jobs, self._feed = database, roster, jobs, feed
        self._runner, self._checker = runner, checker

    async def begin(self, kind: str, prefix: str, **place: object) -> Job:
        """Return a new job, for `run` to carry out."""
        if kind not in (SCRUB, REFRESH):
            raise BadRequest("upkeep is a scrub or a refresh")
        await catalog_quorum.require_current_catalog(self._roster)
        if len(self._jobs.of_kind(kind)) >= limits.UPKEEP_JOBS_MAX:
            raise Conflict(f"{limits.UPKEEP_JOBS_MAX} jobs of this kind are running already")
        if kind == REFRESH and (down := [s.name for s in self._roster.nodes.values() if not s.up]):
            raise Unavailable(
                f"a refresh needs every node, and lacks {', '.join(down)}", silent=down
            )
        total, last = await self._database.scan(partial(placement.count_versions, prefix=prefix))
        place |= {"prefix": prefix, "last": last, "total": total, "after": 0, "done": 0}
        if kind == SCRUB:
            owed = self._jobs.remainders
            place["covers"] = [key for key in owed if owed[key]["prefix"].startswith(prefix)]
        job = await self._jobs.start(kind, **place)
        job.total = total
        return job

    async def begin_remainder(self, job_id: str, **place: object) -> Job:
        """Return a new scrub of just the versions in which an earlier one skipped some node."""
        place |= self._jobs.remainders[job_id] | {"done": 0, "covers": [job_id]}
        return await self._jobs.start(SCRUB, **place, finishes=job_id)

    async def settle_doubts(self) -> None:
        """Check the versions that are disputed or unverified, with whichever nodes are up now."""
        scrub = Scrub(self._roster, self._checker, {})
        await self.walk(Job(), partial(placement.page, in_doubt=True), {"after": 0}, scrub)

    async def run(self, job: Job) -> None:
        """Go on from the job's place. If this is cancelled, the next coordinator does."""
        await self._jobs.conclude(job, self._carry_out(job))

    async def _carry_out(self, job: Job) -> str:
        place = self._jobs.places[job.id]
        job.done, job.total = place["done"], place["total"]
        await self._roster.changed.until(lambda: self._roster.is_current)
        await self._roster.heard()
        page = partial(placement.page, prefix=place["prefix"], last_id=place["last"])
        if job.kind == SCRUB:
            error = await self._scrub(job, partial(page, group=place.get("group", "")), place)
        else:
            with self._reporting(job, dict) as report:
                error = await self.walk(job, page, place, self._refresh, report)
            sequence = await self._database.read(version_rows.last_sequence)
            for group, nodes in self._roster.manifest.groups.items():
                await self._feed.deliver(sequence, group, len(nodes))  # It erases the old epoch.
        job.total = max(job.total, job.done) if error else job.done
        return error

    async def _scrub(self, job: Job, page: _Page, place: dict[str, Any]) -> str:
        """Walk the versions, and leave a remainder if some node's shares were skipped."""
        scrub = Scrub(self._roster, self._checker, place.get("scrub", {}))
        up_at_first = {*place.setdefault("up", [node.name for node in self._roster.up()])}

        def account() -> dict[str, Any]:
            origin = {"finishes": place["finishes"]} if "finishes" in place else {}
            return {"disputed": scrub.disputed, "skipped": scrub.skipped, **origin}

        with self._reporting(job, account) as report:
            error = await self.walk(job, page, place, scrub, report)
        await self._jobs.drop_remainders(place.get("covers", ()))
        if scrub.skipped:
            self._jobs.remainders[job.id] = scrub.remainder() | {
                "prefix": place["prefix"],
                "began_at": place.get("began_at", job.started_at),
                "failures": place.get("failures", 0) + 1 if up_at_first & {*scrub.skipped} else 0,
            }
        return error

    @contextmanager
    def _reporting(
        self, job: Job, more: Callable[[], dict[str, Any]]
    ) -> Iterator[Callable[[], None]]:
        """Yield a function that brings the job's report up to date.

        A node may report a share before the check that met it does, so both are counted.
        """

        def found() -> dict[str, tuple[int, int]]:
            return {
                n: (s.reputation.found_damaged, s.reputation.found_wrong)
                for n, s in self._roster.nodes.items()
            }

        before, earlier = found(), json.loads(job.report_json or "{}")

        def update() -> None:
            totals = {key: earlier.get(key, 0) for key in _FINDINGS}
            by_node = Counter[str](earlier.get("found_on", {}))
            for name, counts in found().items():
                for key, now, then in zip(_FINDINGS, counts, before.get(name, (0, 0)), strict=True):
                    totals[key] += max(0, now - then)
                    by_node[name] += max(0, now - then)
            job.report_json = json.dumps(totals | {"found_on": +by_node} | more())

        try:
            yield update
        finally:
            update()

    async def walk(
        self,
        job: Job,
        page: _Page,
        place: dict[str, Any],
        work: _Work,
        after_each_page: Callable[[], None] = lambda: None,
    ) -> str:
        """Scrub each version, or give it a new epoch. Returns what went wrong, if anything."""
        scrub = work if isinstance(work, Scrub) else None
        after, left, reason, patience_s = place["after"], list[str](), "", _PATIENCE_S
        while shares := await self._database.scan(partial(page, after_id=after)):
            after, waiting, failures = shares[-1].id, {share.id for share in shares}, 0
            findings_left = len(shares) * len(self._roster.nodes)  # Only a liar has more.
            while waiting and failures < _TRIES:
                before = len(waiting)
                try:
                    await self._pass(job, work, waiting)
                except ReknitError as error:
                    self._roster.repair_wakeup.set()
                    if (
                        isinstance(error, ShareUnusable)
                        and (findings_left := findings_left - 1) > 0
                    ):
                        continue
                    reason, failures = str(error), failures + 1
                    if scrub and failures > 1:
                        suspects = error.details.get("suspects", set())
                        scrub.spoilers |= suspects & self._roster.nodes.keys()
                if len(waiting) == before:  # They may be waiting for a repair.
                    if patience_s <= 0 or not job.id:
                        break
                    patience_s -= limits.HEARTBEAT_S
                    await asyncio.sleep(limits.HEARTBEAT_S)
            undone = await self._drop_destroyed(waiting) if waiting else []
            left += [share.label.name for share in undone]
            if scrub:
                scrub.give_up_on(undone)
            if not left:  # Or a restart would forget that they were left out.
                place.update({"scrub": scrub.to_json()} if scrub else {}, after=after)
                place["done"] = job.done
            after_each_page()
            if failures == _TRIES and not scrub:
                return reason
        if scrub and scrub.skipped:
            skipped = scrub.describe_skipped(reason)
            return f"{_left_out(left)}. {skipped}" if left else skipped
        return f"{_left_out(left)}: {reason or _USUAL_REASON}" if left else ""

    async def _pass(self, job: Job, work: _Work, waiting: set[int]) -> None:
        for stale in placement.batches(await self._drop_destroyed(waiting)):
            async with self._runner.batch_lock:
                started, ids = monotonic(), [share.id for share in stale]
                now = await self._database.scan(partial(placement.with_ids, ids=ids))
                for batch in placement.batches(now):
                    done = await work(batch)
                    waiting.difference_update(done)
                    job.done += len(done)
            size = sum(share.extent.share_bytes for share in stale)
            await asyncio.sleep(size / limits.UPKEEP_BYTES_PER_S - (monotonic() - started))
        if waiting:
            await self._drop_destroyed(waiting)

    async def _drop_destroyed(self, waiting: set[int]) -> list[Placement]:
        """Take destroyed versions out of `waiting`, and return the others."""
        shares = await self._database.scan(partial(placement.with_ids, ids=list(waiting)))
        waiting &= {share.id for share in shares}
        return shares

    async def _refresh(self, batch: Sequence[Placement]) -> list[int]:
        label = batch[0].label
        if batch[0].missing or self._roster.slots_up(label.group) != label.scheme.slots:
            return []
        return await refresh_batch(batch, self._database, self._roster, self._runner, self._checker)


def _left_out(names: Sequence[str]) -> str:
    return f"{len(names)} versions were left out, such as {names[0]!r}"
