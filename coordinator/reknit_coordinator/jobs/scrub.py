"""Scrubs: blind checks of every share, which find damaged and wrong shares before a read does.

A scrub goes on without a node that is down or keeps failing. It counts the shares that it skipped,
and saves their range (a *remainder*) for a later scrub, so nothing unchecked is ever reported as
checked.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import cast

from reknit_cluster.errors import ReknitError
from reknit_coordinator.catalog import placement
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.checkpoints import Position, Remainder, ScrubTally, UpkeepCheckpoint
from reknit_coordinator.jobs.upkeep import Upkeep
from reknit_coordinator.jobs.walk import PageQuery, Walk
from reknit_coordinator.jobs.worker import JobContext, JobFailed
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.plans import job_events
from reknit_coordinator.plans.plan_runner import AttemptFailed
from reknit_protos.coordinator_pb2 import Job


class Scrubs(Upkeep):
    """The worker for scrubs."""

    kind = "scrub"

    async def start(self, checkpoint: UpkeepCheckpoint) -> Job:
        owed, prefix = self._jobs.remainders, checkpoint["prefix"]
        checkpoint.setdefault("covers", [k for k in owed if owed[k]["prefix"].startswith(prefix)])
        return await super().start(checkpoint)

    async def begin_remainder(self, job_id: str, replacements: int) -> Job:
        """Start a scrub of just the versions in which an earlier scrub skipped some node."""
        more = {"done": 0, "covers": [job_id], "finishes": job_id, "replacements": replacements}
        return await self.start(cast(UpkeepCheckpoint, {**self._jobs.remainders[job_id], **more}))

    async def settle_doubts(self) -> None:
        """Check the versions that are disputed or unverified, with whichever nodes are up now."""
        walk = _ScrubWalk(self._context, Job(), Position(after=0, done=0), {})
        await walk.run(partial(placement.page, in_doubt=True))

    async def _walk(
        self, job: Job, checkpoint: UpkeepCheckpoint, query: PageQuery
    ) -> JobFailed | None:
        walk = _ScrubWalk(self._context, job, checkpoint, checkpoint.setdefault("scrub", {}))
        up_at_first = {*checkpoint.setdefault("up", [node.name for node in self._roster.up()])}
        origin = {"finishes": checkpoint["finishes"]} if "finishes" in checkpoint else {}
        with self._reporting(
            job, lambda: {"disputed": walk.disputed, "skipped": walk.skipped, **origin}
        ) as report:
            failure = await walk.run(query, report)
        await self._jobs.drop_remainders(checkpoint.get("covers", ()))
        if walk.skipped:
            has_lost_a_node = not up_at_first.isdisjoint(walk.skipped)
            self._jobs.remainders[job.id] = Remainder(
                nodes=sorted(walk.skipped),
                group=min(walk.groups) if len(walk.groups) == 1 else "",
                after=walk.span[0] - 1,
                last=walk.span[1],
                total=max(walk.skipped.values()),
                prefix=checkpoint["prefix"],
                began_at=checkpoint.get("began_at", job.started_at),
                failures=checkpoint.get("failures", 0) + 1 if has_lost_a_node else 0,
            )
        return failure


class _ScrubWalk(Walk):
    """One scrub's pass over the catalog, which counts skipped shares and disputed versions.

    The counts are copied to the checkpoint, `saved`, whenever the position advances.
    """

    stops_at_failure = False

    def __init__(
        self, context: JobContext, job: Job, position: Position, saved: ScrubTally
    ) -> None:
        super().__init__(context, job, position, self._check)
        self._checker, self._saved = context.checker, saved
        self.skipped, self.disputed = Counter(saved.get("skipped", {})), saved.get("disputed", 0)
        self.groups, self.span = set(saved.get("groups", ())), saved.get("span", [])
        self._excluded: set[str] = set()
        """Nodes that are up, but are left out because checks that include them keep failing."""

    async def _check(self, batch: Sequence[Placement]) -> list[int]:
        """Check a batch with the nodes that can take part. Returns the ids that were checked."""
        absent = self._absent(batch[0])
        slots = tuple(node.slot for node in self._holders(batch[0]) if node not in absent)
        if len(slots) <= batch[0].label.scheme.hide:
            return []
        findings = await self._checker.check(batch, slots)
        self.disputed += len(findings.disputed)
        checked = findings.checked
        for share in batch if absent else ():
            if share.id in checked:
                self._note_skipped(share, absent)
        return sorted(checked)

    def _note_failure(self, error: ReknitError, failures: int) -> None:
        super()._note_failure(error, failures)
        if failures > 1 and isinstance(error, AttemptFailed):
            self._excluded |= error.suspects & self._roster.nodes.keys()

    def _end_page(self, last_id: int, undone: Sequence[Placement]) -> None:
        super()._end_page(last_id, undone)
        for share in undone:
            self._note_skipped(share, self._absent(share))
        if not self._left_out:
            self._saved.update({"skipped": dict(self.skipped), "disputed": self.disputed})
            self._saved.update({"groups": sorted(self.groups), "span": self.span})

    def _failure(self) -> JobFailed | None:
        if not (names := sorted(self.skipped)):
            return super()._failure()
        left_out = f"{self._describe_left_out()}. " if self._left_out else ""
        nodes = f"{job_events.join_names(names)} {'was' if len(names) == 1 else 'were'}"
        why = f"left out ({self._last_error})" if self._excluded & {*names} else "down"
        return JobFailed(
            f"{left_out}{nodes} {why}, so {self.skipped.total():,} of the shares were not checked: "
            f"another scrub checks them as soon as it can"
        )

    def _holders(self, share: Placement) -> list[NodeState]:
        return [n for n in self._roster.of_group(share.label.group) if n.slot not in share.missing]

    def _absent(self, share: Placement) -> list[NodeState]:
        return [node for node in self._holders(share) if not node.up or node.name in self._excluded]

    def _note_skipped(self, share: Placement, absent: Sequence[NodeState]) -> None:
        self.skipped.update(node.name for node in absent)
        self.groups.add(share.label.group)
        self.span = [min([share.id, *self.span]), max([share.id, *self.span])]
