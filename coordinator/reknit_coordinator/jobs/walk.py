"""Walks the catalog's versions a batch at a time, at a limited rate that leaves room for reads.

Scrubs, refreshes and moves differ only in what they do to a batch. This module has what they share:
the paging, the retries, the wait for repairs and the rate limit.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, ShareUnusable
from reknit_cluster.runtime import monotonic
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.checkpoints import Position
from reknit_coordinator.jobs.worker import JobContext, JobFailed
from reknit_protos.coordinator_pb2 import Job

_TRIES = 4  # Failed attempts on one page of versions, after which the page is given up.
_PATIENCE_S = 10.0  # How long one walk waits, in all, for versions that are being repaired.
_USUAL_REASON = (
    "they lack shares, or are in doubt until a client reads them with a token that may also write"
)

PageQuery: TypeAlias = Callable[..., list[Placement]]
"""`placement.page`, with the filters that select the versions to walk."""
Process: TypeAlias = Callable[[Sequence[Placement]], Awaitable[list[int]]]
"""Deals with a batch, and returns the row ids of the versions that are done."""


class Walk:
    """One pass over a range of versions, which counts progress in `job` and in `position`."""

    stops_at_failure = True
    """Whether the walk ends at a page that keeps failing, or goes on to the next page."""

    def __init__(self, context: JobContext, job: Job, position: Position, process: Process) -> None:
        self._database, self._roster = context.database, context.roster
        self._job, self._position, self._process = job, position, process
        self._batch_lock, self._limits = context.runner.batch_lock, context.runtime.limits
        # A walk that is not a stored job (`Scrubs.settle_doubts`) does not wait for repairs.
        self._patience_s = _PATIENCE_S if job.id else 0
        self._left_out: list[str] = []
        self._last_error = ""

    async def run(
        self, query: PageQuery, after_each_page: Callable[[], None] = lambda: None
    ) -> JobFailed | None:
        """Process every version after the position. Returns the failure, if some were left out."""
        after, rows = self._position["after"], self._limits.page_rows
        while shares := await self._database.scan(query, after_id=after, rows=rows):
            after, waiting = shares[-1].id, {share.id for share in shares}
            failures = await self._process_page(waiting)
            self._end_page(after, await self._drop_destroyed(waiting) if waiting else [])
            after_each_page()
            if failures == _TRIES and self.stops_at_failure:
                return JobFailed(self._last_error)
        return self._failure()

    async def _process_page(self, waiting: set[int]) -> int:
        """Take the versions that get done out of `waiting`. Returns how many attempts failed."""
        failures = 0
        # An attempt that finds a share missing does not count as a failure. But that cannot happen
        # more often than the page has shares, unless a node lies, so the exemption is capped.
        findings_left = len(waiting) * len(self._roster.nodes)
        while waiting and failures < _TRIES:
            before = len(waiting)
            try:
                await self._attempt(waiting)
            except ReknitError as error:
                self._roster.repair_wakeup.set()
                if isinstance(error, ShareUnusable) and (findings_left := findings_left - 1) > 0:
                    continue
                failures += 1
                self._note_failure(error, failures)
            if len(waiting) == before:  # The versions may be waiting for a repair.
                if self._patience_s <= 0:
                    break
                self._patience_s -= limits.HEARTBEAT_S
                await asyncio.sleep(limits.HEARTBEAT_S)
        return failures

    async def _attempt(self, waiting: set[int]) -> None:
        for stale in placement.batches(await self._drop_destroyed(waiting)):
            async with self._batch_lock:  # Rows may change during the wait, so read them again.
                started, ids = monotonic(), [share.id for share in stale]
                now = await self._database.scan(placement.with_ids, ids)
                for batch in placement.batches(now):
                    done = await self._process(batch)
                    waiting.difference_update(done)
                    self._job.done += len(done)
            size = sum(share.extent.share_bytes for share in stale)
            await asyncio.sleep(size / self._limits.upkeep_bytes_per_s - (monotonic() - started))
        if waiting:
            await self._drop_destroyed(waiting)

    async def _drop_destroyed(self, waiting: set[int]) -> list[Placement]:
        """Take destroyed versions out of `waiting`, and return the others."""
        shares = await self._database.scan(placement.with_ids, list(waiting))
        waiting &= {share.id for share in shares}
        return shares

    def _note_failure(self, error: ReknitError, failures: int) -> None:
        self._last_error = str(error)

    def _end_page(self, last_id: int, undone: Sequence[Placement]) -> None:
        self._left_out += [share.label.name for share in undone]
        # Keep the position before any version that was left out, so that a resumed job retries it.
        if not self._left_out:
            self._position.update({"after": last_id, "done": self._job.done})

    def _failure(self) -> JobFailed | None:
        reason = self._last_error or _USUAL_REASON
        return JobFailed(f"{self._describe_left_out()}: {reason}") if self._left_out else None

    def _describe_left_out(self) -> str:
        return f"{len(self._left_out)} versions were left out, such as {self._left_out[0]!r}"
