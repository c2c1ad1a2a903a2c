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
from reknit_coordinator import catalog, placement, witnesses
from reknit_coordinator.conductor import Conductor
from reknit_coordinator.database import Database
from reknit_coordinator.examiner import Examiner
from reknit_coordinator.jobs import Jobs
from reknit_coordinator.placement import Placed
from reknit_coordinator.records import RecordFeed
from reknit_coordinator.refresh import refresh_batch
from reknit_coordinator.roster import Roster
from reknit_protos.coordinator_pb2 import Job

SCRUB, REFRESH = "scrub", "refresh"
_TRIES = 4
_PATIENCE_S = 10.0  # In all, for versions that are still being repaired.

_Work = Callable[[Sequence[Placed]], Awaitable[list[int]]]
"""Deals with a batch, and returns the ids of the versions that it is done with."""


class Upkeep:
    def __init__(
        self,
        database: Database,
        roster: Roster,
        jobs: Jobs,
        feed: RecordFeed,
        conductor: Conductor,
        examiner: Examiner,
        wake_repairs: Callable[[], None],
    ) -> None:
        self._database, self._roster, self._jobs, self._feed = database, roster, jobs, feed
        self._conductor, self._examiner, self._wake_repairs = conductor, examiner, wake_repairs

    async def begin(self, kind: str, prefix: str, **place: object) -> Job:
        """Return a new job, for `run` to carry out."""
        if kind not in (SCRUB, REFRESH):
            raise BadRequest("upkeep is a scrub or a refresh")
        await witnesses.require_current_catalog(self._roster)
        if len(self._jobs.of_kind(kind)) >= limits.UPKEEP_JOBS_MAX:
            raise Conflict(f"{limits.UPKEEP_JOBS_MAX} jobs of this kind are running already")
        if kind == REFRESH and (down := [s.name for s in self._roster.seats.values() if not s.up]):
            raise Unavailable(
                f"a refresh needs every node, and lacks {', '.join(down)}", silent=down
            )
        total, last = await self._database.scan(partial(placement.census, prefix=prefix))
        place |= {"prefix": prefix, "last": last, "total": total, "after": 0, "done": 0}
        job = await self._jobs.start(kind, **place)
        job.total = total
        return job

    async def settle_doubts(self) -> None:
        """Check the versions that are disputed or unverified, with whichever nodes are up now."""
        await self.walk(Job(), partial(placement.page, in_doubt=True), {"after": 0}, None)

    async def run(self, job: Job) -> None:
        """Go on from the job's place. If this is cancelled, the next coordinator does."""
        await self._jobs.conclude(job, self._carry_out(job))

    async def _carry_out(self, job: Job) -> str:
        place = self._jobs.places[job.id]
        job.done, job.total = place["done"], place["total"]
        await self._roster.changed.until(lambda: self._roster.is_current)
        page = partial(placement.page, prefix=place["prefix"], last_id=place["last"])
        with self._reporting_findings(job):
            error = await self.walk(
                job, page, place, self._refresh if job.kind == REFRESH else None
            )
        if job.kind == REFRESH:  # The old epoch is erased by a record.
            sequence = await self._database.read(catalog.last_sequence)
            for group, nodes in self._roster.manifest.groups.items():
                await self._feed.deliver(sequence, group, len(nodes))
        job.total = job.total if error else job.done
        return error

    @contextmanager
    def _reporting_findings(self, job: Job) -> Iterator[None]:
        """A node may report a share before the check that met it does, so both are counted."""

        def found() -> Counter[str]:
            seats = self._roster.seats.values()
            return Counter(
                found_damaged=sum(seat.found_damaged for seat in seats),
                found_wrong=sum(seat.found_wrong for seat in seats),
            )

        before, earlier = found(), json.loads(job.report_json or "{}")
        try:
            yield
        finally:
            now = found()
            job.report_json = json.dumps(
                {k: earlier.get(k, 0) + max(0, now[k] - before[k]) for k in now}
            )

    async def walk(
        self,
        job: Job,
        page: Callable[..., list[Placed]],
        place: dict[str, Any],
        renew: _Work | None,
    ) -> str:
        """Give each version a new epoch, or else scrub it. Returns what went wrong, if anything."""
        spoilers: set[str] = set()
        work = renew or partial(self._scrub, spoilers)
        after, left, reason, patience_s = place["after"], list[str](), "", _PATIENCE_S
        while shares := await self._database.scan(partial(page, after_id=after)):
            after, waiting, failures = shares[-1].id, {share.id for share in shares}, 0
            findings_left = len(shares) * len(self._roster.seats)  # Only a liar has more.
            while waiting and failures < _TRIES:
                before = len(waiting)
                try:
                    await self._pass(job, work, waiting)
                except ReknitError as error:
                    self._wake_repairs()
                    if (
                        isinstance(error, ShareUnusable)
                        and (findings_left := findings_left - 1) > 0
                    ):
                        continue
                    reason, failures = str(error), failures + 1
                    if failures > 1:
                        spoilers |= error.details.get("suspects", set()) & self._roster.seats.keys()
                if len(waiting) == before:  # They may be waiting for a repair.
                    if patience_s <= 0 or not job.id:
                        break
                    patience_s -= limits.HEARTBEAT_S
                    await asyncio.sleep(limits.HEARTBEAT_S)
            left += [share.extent.label.name for share in shares if share.id in waiting]
            if not left and not spoilers:  # Or a restart would forget that they were left out.
                place.update(after=after, done=job.done)
            if failures == _TRIES and renew:
                return reason
        if left:
            reason = reason or "they lack shares, or are in doubt until a client reads them"
            return f"{len(left)} versions were left out, such as {left[0]!r}: {reason}"
        return (
            f"{', '.join(sorted(spoilers))} was left out: {reason}"
            if spoilers and not renew
            else ""
        )

    async def _pass(self, job: Job, work: _Work, waiting: set[int]) -> None:
        for stale in placement.batches(await self._drop_destroyed(waiting)):
            async with self._conductor.turn:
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

    async def _drop_destroyed(self, waiting: set[int]) -> list[Placed]:
        """Take destroyed versions out of `waiting`, and return the others."""
        shares = await self._database.scan(partial(placement.with_ids, ids=list(waiting)))
        waiting &= {share.id for share in shares}
        return shares

    async def _scrub(self, spoilers: set[str], batch: Sequence[Placed]) -> list[int]:
        label = batch[0].extent.label
        seats = [s for s in self._roster.of_group(label.group) if s.up and s.name not in spoilers]
        slots = tuple(s.member.slot for s in seats if s.member.slot not in batch[0].missing)
        if len(slots) <= label.scheme.hide:
            return []
        return sorted((await self._examiner.examine(batch, slots)).checked)

    async def _refresh(self, batch: Sequence[Placed]) -> list[int]:
        label = batch[0].extent.label
        if batch[0].missing or self._roster.slots_up(label.group) != label.scheme.slots:
            return []
        return await refresh_batch(
            batch, self._database, self._roster, self._conductor, self._examiner
        )
