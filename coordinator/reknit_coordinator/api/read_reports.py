"""Acts on a client's report of which shares of a version it found right, and which wrong.

Any reader can claim anything, so a report only starts a blind check (see `plans.share_checker`),
and the nodes' own answers decide. When too few verified shares are left for a check to decide, the
report breaks the tie, but only if the reporter's token may write the name. Such a token could
destroy the version anyway.
"""

import asyncio
from typing import NamedTuple

from reknit_cluster import limits
from reknit_cluster.errors import BadRequest, Overloaded
from reknit_cluster.model.identity import Identity
from reknit_cluster.model.labels import Label
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Service
from reknit_cluster.runtime import Signal, monotonic, repeat
from reknit_cluster.signin.policies import Action
from reknit_coordinator.api.rights import Rights
from reknit_coordinator.catalog import placement, share_health
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.worker import JobContext
from reknit_protos import coordinator_pb2 as wire
from reknit_protos.transport_pb2 import Empty


class _Report(NamedTuple):
    """A client's verdict on each slot's share of one version, waiting for a blind check."""

    label: Label
    right: frozenset[int]
    wrong: frozenset[int]
    displaced_dropped: bool
    may_destroy: bool


class ReadReports:
    """Queues the reports, since checking a large version takes longer than a call may."""

    def __init__(self, context: JobContext, rights: Rights) -> None:
        self._database, self._roster, self._rights = context.database, context.roster, rights
        self._checker, self._batch_lock = context.checker, context.runner.batch_lock
        self._waiting: dict[tuple[Label, bool], _Report] = {}
        self._arrived = Signal()

    def add_to(self, service: Service) -> None:
        service.unary(methods.REPORT_READ, self._take)

    async def run(self) -> None:
        await repeat(self._act_on_next, 0, "checking a version that a reader reported")

    async def _take(self, _: Identity, report: wire.ReadReport) -> Empty:
        self._rights.require_any(report.token, [Action.READ], report.label.name)
        label = Label.from_wire(report.label, self._roster.manifest)
        right, wrong = frozenset(report.right), frozenset(report.wrong)
        if (
            len(right) < label.scheme.need
            or right & wrong
            or not right | wrong <= set(label.scheme.slots)
        ):
            raise BadRequest("a report names at least `need` right slots, and each slot once")
        may_destroy = self._rights.may_destroy(report.token, label.name)
        if (wrong or may_destroy) and await self._current(label):
            if len(self._waiting) >= limits.READ_REPORTS_MAX * (1 + may_destroy):
                raise Overloaded("too many reports of wrong shares are waiting for their checks")
            self._waiting[label, may_destroy] = _Report(
                label, right, wrong, report.displaced_dropped, may_destroy
            )
            self._arrived.notify()
        return Empty()

    async def _act_on_next(self) -> None:
        await self._arrived.until(lambda: self._waiting)
        report = self._waiting.pop(next(iter(self._waiting)))
        async with self._batch_lock:
            began = monotonic()
            await self._check(report)
            if report.may_destroy:
                await self._break_tie(report)
        # Rest, so that false reports cannot take most of the time away from repairs.
        await asyncio.sleep(limits.READ_REPORTS_REST * (monotonic() - began))

    async def _check(self, report: _Report) -> None:
        share = await self._current(report.label)
        if share and report.wrong - set(share.missing):
            up = self._roster.slots_up(report.label.group)
            slots = tuple(slot for slot in up if slot not in share.missing)
            if len(slots) > report.label.scheme.need:
                try:
                    await self._checker.check([share], slots)
                finally:
                    # Even a check that raised may have found a share missing.
                    self._roster.repair_wakeup.set()

    async def _break_tie(self, report: _Report) -> None:
        """Accept the report for shares that a blind check could not judge. Only for writers."""
        if not (share := await self._current(report.label)):
            return
        right, wrong = report.right - set(share.missing), report.wrong - set(share.missing)
        is_contradicted = not share.disputed and wrong - set(share.unverified)
        # Ignore a report that contradicts the check, or would leave fewer than `need` shares.
        if is_contradicted or len(right) < report.label.scheme.need:
            return
        by_slot = {slot: [share] for slot in sorted(wrong)}
        await self._checker.displace(report.label.group, by_slot, blameless=share.unverified)
        await self._database.write(
            share_health.read_in_full, share, tuple(right), report.displaced_dropped
        )

    async def _current(self, label: Label) -> Placement | None:
        """Return the version's placement, unless it was destroyed or has gone to another epoch."""
        ids = [label.version_id]
        shares = await self._database.read(placement.with_version_ids, label.group, ids)
        return next((share for share in shares if share.label == label), None)
