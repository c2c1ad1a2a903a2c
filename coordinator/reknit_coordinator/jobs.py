"""Long work with progress. A running job lives in memory, and is stored as it starts and ends."""

from functools import partial

import sqlalchemy as sa
from google.protobuf import json_format

from reknit_cluster import limits
from reknit_cluster.errors import NotFound
from reknit_cluster.runtime import Runtime, monotonic
from reknit_coordinator.database import Database
from reknit_coordinator.tables import jobs
from reknit_protos.coordinator_pb2 import Job

RUNNING, SUCCEEDED, FAILED = "running", "succeeded", "failed"


class Jobs:
    def __init__(self, database: Database, runtime: Runtime) -> None:
        self.running: dict[str, Job] = {}
        self._began: dict[str, float] = {}
        self._database, self._runtime = database, runtime

    async def start(self, kind: str) -> Job:
        """Return the live job, whose counters its owner updates."""
        job = Job(
            id=self._runtime.random(8).hex(),
            kind=kind,
            state=RUNNING,
            started_at=self._runtime.now(),
        )
        self.running[job.id], self._began[job.id] = job, monotonic()
        try:
            await self._database.write(partial(_insert, row=_row(job)))
        except BaseException:
            del self.running[job.id], self._began[job.id]
            raise
        return job

    async def finish(self, job: Job, error: str = "") -> None:
        self._timed(job)
        job.state, job.error = FAILED if error else SUCCEEDED, error
        update = sa.update(jobs).where(jobs.c.id == job.id).values(_row(job))
        try:
            await self._database.write(lambda db: db.execute(update).rowcount)
        finally:
            self.running.pop(job.id, None)
            self._began.pop(job.id, None)

    async def find(self, job_id: str) -> list[Job]:
        """Return that job, or the latest ones if the id is empty."""
        query = sa.select(jobs.c.job).order_by(jobs.c.number.desc()).limit(limits.JOBS_LISTED)
        if job_id:
            query = query.where(jobs.c.id == job_id)
        live = dict(self.running)  # Taken first: one may end while the old row is being read.
        stored = await self._database.read(lambda db: db.execute(query).scalars().all())
        if job_id and not stored:
            raise NotFound(f"there is no job {job_id[:64]!r}")
        live |= self.running
        found = [json_format.Parse(text, Job()) for text in stored]
        for job in found:
            if job.id in live:
                job.CopyFrom(self._timed(live[job.id]))
            elif job.state == RUNNING:
                job.state, job.error = FAILED, "the coordinator stopped while it ran"
        return found

    async def succeeded(self, job_id: str) -> bool:
        try:
            return (await self.find(job_id))[0].state == SUCCEEDED
        except (NotFound, IndexError):
            return False

    def _timed(self, job: Job) -> Job:
        if job.state == RUNNING and job.id in self._began:
            job.seconds = monotonic() - self._began[job.id]
        return job


def _row(job: Job) -> dict[str, str]:
    text = json_format.MessageToJson(job, preserving_proto_field_name=True, indent=None)
    return {"id": job.id, "job": text}


def _insert(db: sa.Connection, row: dict[str, str]) -> None:
    number = db.execute(sa.insert(jobs).returning(jobs.c.number), row).scalar_one()
    db.execute(sa.delete(jobs).where(jobs.c.number <= number - limits.JOBS_KEPT))
