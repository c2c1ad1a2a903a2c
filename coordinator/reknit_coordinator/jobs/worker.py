"""The interface that repairs, scrubs, refreshes, moves and catalog rebuilds all implement.

A *job* is one piece of long work: a `Job` message with its progress, and a checkpoint. A *worker*
carries out every job of one kind. To add a kind, subclass `Worker`, set `kind` and write `work`.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Generic, NamedTuple, TypeVar

from reknit_cluster.errors import ReknitError
from reknit_cluster.runtime import Runtime
from reknit_cluster.telemetry import request_ids
from reknit_coordinator.catalog.database import Database
from reknit_coordinator.jobs.registry import JobRegistry
from reknit_coordinator.nodes.record_feed import RecordFeed
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.version_counts import VersionCounts
from reknit_coordinator.plans.plan_runner import PlanRunner
from reknit_coordinator.plans.share_checker import ShareChecker
from reknit_protos.coordinator_pb2 import Job

log = logging.getLogger(__name__)

Checkpoint = TypeVar("Checkpoint", bound=Mapping[str, object])


class JobFailed(Exception):
    """A job ended with work undone. The message tells the operator why."""


class JobContext(NamedTuple):
    """The parts of the scheduler that jobs work with."""

    database: Database
    roster: Roster
    runtime: Runtime
    jobs: JobRegistry
    feed: RecordFeed
    runner: PlanRunner
    checker: ShareChecker
    counts: VersionCounts


class Worker(ABC, Generic[Checkpoint]):
    """Starts, resumes and ends the jobs of one kind."""

    kind: ClassVar[str]
    is_retried: ClassVar[bool] = False
    """If true, any error but JobFailed leaves the job running, for the worker to try again."""

    def __init__(self, context: JobContext) -> None:
        self._context, self._database, self._roster = context, context.database, context.roster
        self._jobs, self._runner, self._checker = context.jobs, context.runner, context.checker

    @abstractmethod
    async def work(self, job: Job, checkpoint: Checkpoint) -> None:
        """Do a job from its checkpoint to its end, or raise.

        Update `job` and `checkpoint` in place: the registry saves both every few seconds.
        """

    def running(self) -> list[Job]:
        """Return the unfinished jobs of this kind, including any that an earlier scheduler left."""
        return self._jobs.of_kind(self.kind)

    async def start(self, checkpoint: Checkpoint) -> Job:
        """Store a new job, for `carry_out` to do."""
        return await self._jobs.start(self.kind, checkpoint)

    async def carry_out(self, job: Job) -> None:
        """Run `work`, and store the outcome. A cancelled job is left for the next scheduler."""
        error = ""
        try:
            with request_ids.working_on(job.id):
                await self.work(job, self._jobs.checkpoints[job.id])
        except Exception as failure:
            if self.is_retried and not isinstance(failure, JobFailed):
                raise
            error = str(failure)
            if not isinstance(failure, JobFailed | ReknitError):
                log.exception("a %s failed", self.kind)
                error = "the coordinator hit an internal error: see its log"
        await self._jobs.finish(job, error)
