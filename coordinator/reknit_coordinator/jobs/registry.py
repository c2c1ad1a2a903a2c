"""Stores jobs. A running job is saved as it goes, so that a later scheduler can resume it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from google.protobuf import json_format

from reknit_cluster import limits
from reknit_cluster.errors import NotFound
from reknit_cluster.runtime import Runtime, monotonic, repeat
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.jobs.checkpoints import Remainder
from reknit_coordinator.plans import job_events
from reknit_coordinator.storage.tables import jobs
from reknit_protos.coordinator_pb2 import Job

RUNNING, SUCCEEDED, FAILED = "running", "succeeded", "failed"

_SAVE = sa.update(jobs).where(jobs.c.id == sa.bindparam("the_id"))
_UNFINISHED = sa.select(jobs).where(jobs.c.place.is_not(None)).order_by(jobs.c.number)


class JobRegistry:
    """Holds the running jobs with their checkpoints, saves them, and looks up past jobs."""

    def __init__(self, database: Database, runtime: Runtime) -> None:
        self.running: dict[str, Job] = {}
        """Jobs by id. A job that has ended stays here until its final state is stored."""
        self.checkpoints: dict[str, Any] = {}
        """By job id, what the job's worker needs to resume it. See `checkpoints`."""
        self.remainders: dict[str, Remainder] = {}
        """By the id of a scrub that has ended, the versions that it left for a later scrub."""
        self._began: dict[str, float] = {}
        self._under_way: dict[str, tuple[float, int]] = {}
        """By job id, the job's `seconds` and `done` when it first had work to do."""
        self._database, self._runtime = database, runtime
        for row in database.at_start(lambda db: db.execute(_UNFINISHED).all()):
            if (job := json_format.Parse(row.job, Job())).state == RUNNING:
                self._track(job, json.loads(row.place))
            else:
                self.remainders[job.id] = json.loads(row.place)

    async def run(self) -> None:
        await repeat(self.save, limits.SAVE_JOBS_S, "saving jobs")

    def of_kind(self, kind: str) -> list[Job]:
        return [job for job in self.running.values() if (job.kind, job.state) == (kind, RUNNING)]

    def healing(self) -> list[Job]:
        """Return the jobs that count repair progress: the repair itself, and any drill."""
        return self.of_kind("repair") + self.of_kind("drill")

    def add_event(self, job: Job, kind: str, text: str) -> None:
        job_events.add_event(self._timed(job), kind, text)

    def add_healing_event(self, kind: str, text: str) -> None:
        for job in self.healing():
            self.add_event(job, kind, text)

    async def start(self, kind: str, checkpoint: Mapping[str, object] | None = None) -> Job:
        """Store a new job, and return the live message, whose counters the job's worker updates."""
        job = Job(
            id=self._runtime.random(8).hex(),
            kind=kind,
            state=RUNNING,
            started_at=self._runtime.now(),
        )
        self._track(job, checkpoint or {})
        try:
            await self._database.write(_insert, row=self._row(job) | {"id": job.id})
        # Cancelling the caller does not stop the write, so the job must be marked as failed.
        except BaseException:
            job.state, job.error = FAILED, "it was given up as it began"
            raise
        return job

    async def finish(self, job: Job, error: str = "") -> None:
        self._timed(job).ClearField("seconds_left")
        job.state, job.error = FAILED if error else SUCCEEDED, error
        await self.save()

    async def drop_remainders(self, job_ids: Sequence[str]) -> None:
        if owed := [job_id for job_id in job_ids if self.remainders.pop(job_id, None)]:
            update = sa.update(jobs).where(jobs.c.id.in_(owed)).values(place=None)
            await self._database.write(lambda db: db.execute(update).rowcount)

    async def save(self) -> None:
        saved = list(self.running.values())
        ended = [job for job in saved if job.state != RUNNING]
        if rows := [self._row(job) | {"the_id": job.id} for job in saved]:
            await self._database.write(lambda db: db.execute(_SAVE, rows).rowcount)
        for job in ended:
            self._forget(job)

    async def find(self, job_id: str) -> list[Job]:
        """Return the job with this id, or summaries of the latest jobs if the id is empty."""
        query = sa.select(jobs.c.job).order_by(jobs.c.number.desc()).limit(limits.JOBS_LISTED)
        if job_id:
            query = query.where(jobs.c.id == job_id)
        live = dict(self.running)  # Copied first, since a job may end while its row is read.
        stored = await self._database.read(lambda db: db.execute(query).scalars().all())
        if job_id and not stored:
            raise NotFound(f"there is no job {job_id[:64]!r}")
        live |= self.running
        found = [json_format.Parse(text, Job()) for text in stored]
        found = [self._timed(live.get(job.id, job)) for job in found]
        return found if job_id else list(map(_without_events, found))

    async def succeeded(self, job_id: str) -> bool:
        try:
            return (await self.find(job_id))[0].state == SUCCEEDED
        except (NotFound, IndexError):
            return False

    def _track(self, job: Job, checkpoint: Mapping[str, object]) -> None:
        self.running[job.id], self.checkpoints[job.id] = job, checkpoint
        self._began[job.id] = monotonic() - max(job.seconds, self._runtime.now() - job.started_at)

    def _forget(self, job: Job) -> None:
        for table in (self.running, self.checkpoints, self._began, self._under_way):
            table.pop(job.id, None)

    def _timed(self, job: Job) -> Job:
        if job.state == RUNNING and job.id in self._began:
            job.seconds = monotonic() - self._began[job.id]
            self._estimate(job)
        return job

    def _estimate(self, job: Job) -> None:
        """Set `seconds_left` from the pace since the job first had work: a drill starts idle."""
        job.ClearField("seconds_left")
        if job.done < job.total:
            since, done = self._under_way.setdefault(job.id, (job.seconds, job.done))
            if job.done > done:
                job.seconds_left = (
                    (job.seconds - since) * (job.total - job.done) / (job.done - done)
                )

    def _row(self, job: Job) -> dict[str, str | None]:
        text = json_format.MessageToJson(
            self._timed(job), preserving_proto_field_name=True, indent=None
        )
        saved = self.checkpoints[job.id] if job.state == RUNNING else self.remainders.get(job.id)
        return {"job": text, "place": None if saved is None else json.dumps(saved)}


def _without_events(job: Job) -> Job:
    brief = Job()
    brief.CopyFrom(job)
    del brief.flows[:], brief.events[:]
    return brief


def _insert(db: sa.Connection, row: dict[str, str | None]) -> None:
    number = db.execute(sa.insert(jobs).returning(jobs.c.number), row).scalar_one()
    old = jobs.c.number <= number - limits.JOBS_KEPT
    db.execute(sa.delete(jobs).where(old, jobs.c.place.is_(None)))
