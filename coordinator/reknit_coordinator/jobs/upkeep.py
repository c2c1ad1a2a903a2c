"""What scrubs and refreshes, the two kinds of upkeep, have in common: their start and report."""

import json
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from reknit_cluster import limits
from reknit_cluster.errors import Conflict
from reknit_coordinator.catalog import placement
from reknit_coordinator.jobs.checkpoints import UpkeepCheckpoint
from reknit_coordinator.jobs.walk import PageQuery
from reknit_coordinator.jobs.worker import JobFailed, Worker
from reknit_coordinator.nodes import catalog_quorum
from reknit_protos.coordinator_pb2 import Job

_FINDINGS = ("found_damaged", "found_wrong")


class Upkeep(Worker[UpkeepCheckpoint]):
    """A worker whose jobs walk all the versions under a prefix. `upkeep_schedule` runs them."""

    async def begin(self, prefix: str, replacements: int) -> Job:
        """Start a job on the versions that exist now, or raise if none can be started."""
        await catalog_quorum.require_current_catalog(self._roster)
        self._require_possible()
        total, last = await self._database.scan(placement.count_versions, prefix)
        checkpoint = UpkeepCheckpoint(
            prefix=prefix, last=last, total=total, after=0, done=0, replacements=replacements
        )
        job = await self.start(checkpoint)
        job.total = total
        return job

    async def work(self, job: Job, checkpoint: UpkeepCheckpoint) -> None:
        job.done, job.total = checkpoint["done"], checkpoint["total"]
        await self._roster.changed.until(lambda: self._roster.is_current)
        await self._roster.heard()
        query = partial(placement.page, prefix=checkpoint["prefix"], last_id=checkpoint["last"])
        query = partial(query, group=checkpoint.get("group", ""))
        if failure := await self._walk(job, checkpoint, query):
            job.total = max(job.total, job.done)
            raise failure
        job.total = job.done

    @abstractmethod
    async def _walk(
        self, job: Job, checkpoint: UpkeepCheckpoint, query: PageQuery
    ) -> JobFailed | None:
        """Scrub or refresh the versions that `query` selects. Returns the failure, if any."""

    def _require_possible(self) -> None:
        if len(self.running()) >= limits.UPKEEP_JOBS_MAX:
            raise Conflict(f"{limits.UPKEEP_JOBS_MAX} jobs of this kind are running already")

    @contextmanager
    def _reporting(
        self, job: Job, more: Callable[[], dict[str, Any]]
    ) -> Iterator[Callable[[], None]]:
        """Yield a function that updates the job's report with the bad shares found so far.

        A node's heartbeat may report a bad share before this job's check does. So the job's report
        counts everything found on each node while the job runs. `more` gives further entries for
        the report.
        """

        def found() -> dict[str, tuple[int, int]]:
            records = {name: node.reputation for name, node in self._roster.nodes.items()}
            return {name: (r.found_damaged, r.found_wrong) for name, r in records.items()}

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
