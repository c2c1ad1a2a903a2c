"""Moves versions to another group or scheme on an admin's order, and empties a draining group.

Until the catalog switches a version over, its old shares are whole and in use, so a crash loses
nothing.
"""

import json
import logging
from collections.abc import Sequence
from functools import partial
from itertools import combinations, islice

from google.protobuf import json_format

from reknit_cluster import limits
from reknit_cluster.auth import move_orders
from reknit_cluster.errors import BadRequest, Conflict, NotScheduler, Unavailable
from reknit_cluster.model.manifest import DEFAULT_PROFILE
from reknit_cluster.runtime import repeat
from reknit_coding.protocols import checks
from reknit_coding.protocols.moves import Move, is_faithful
from reknit_coding.protocols.plan import UnsafePlan
from reknit_coding.protocols.repair import Roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog import epochs, placement
from reknit_coordinator.catalog.placement import Placement
from reknit_coordinator.jobs.checkpoints import MoveCheckpoint, Position
from reknit_coordinator.jobs.walk import Walk
from reknit_coordinator.jobs.worker import JobFailed, Worker
from reknit_coordinator.nodes import catalog_quorum
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.plans import job_events
from reknit_protos.coordinator_pb2 import BeginMoveRequest, Job
from reknit_protos.node_pb2 import RepairOrder
from reknit_protos.shares_pb2 import MoveOrder

log = logging.getLogger(__name__)


class Moves(Worker[MoveCheckpoint]):
    """The worker for moves, which run one at a time."""

    kind = "move"

    async def run(self) -> None:
        """Carry out each move in turn, including one that an earlier scheduler began."""
        await repeat(self._take_next, 0, "moving versions")

    async def _take_next(self) -> None:
        await self._roster.changed.until(lambda: self._roster.is_current and self.running())
        await self._roster.heard()
        for job in self.running():
            await self.carry_out(job)

    async def begin(self, request: BeginMoveRequest) -> Job:
        """Start a move, or raise if the order cannot be carried out in full."""
        order = request.order
        if request.manifest_number > self._roster.manifest.number:
            raise NotScheduler("the scheduler does not have the latest manifest yet")
        await catalog_quorum.require_current_catalog(self._roster)
        if order.source == order.destination and set(order.schemes) & {*order.schemes.values()}:
            raise BadRequest(
                "a move within a group must be to a scheme that it does not also leave"
            )
        self._require_everyone(order)
        in_use = await self._database.scan(placement.specs_in_use, order.source, order.prefix)
        staying = [request.profile_spec] * (order.source == order.destination)
        if stuck := in_use - {*order.schemes, *staying}:
            raise Conflict(
                f"{order.source} has versions under {min(stuck)}, and the move names no scheme of "
                f"{order.destination} with the same message size, so nothing was moved",
                hint="`reknit rewrite` stores them again, by reading and writing through a client",
            )
        total, last = await self._database.scan(
            placement.count_versions, order.prefix, order.source, list(order.schemes)
        )
        if running := self.running():
            raise Conflict(f"move {running[0].id} is running, and moves run one at a time")
        is_drain = order.source in self._roster.manifest.draining and not order.prefix
        saved, last = json_format.MessageToDict(order), limits.VERSION_MAX if is_drain else last
        job = await self.start({"order": saved, "is_drain": is_drain, "total": total, "last": last})
        job.total = total
        self._roster.changed.notify()
        return job

    async def work(self, job: Job, checkpoint: MoveCheckpoint) -> None:
        """Pass over the source group until no version is left, or several passes move nothing."""
        order = json_format.ParseDict(checkpoint["order"], MoveOrder())
        report = {"from": order.source, "to": order.destination, "drained": False}
        job.report_json, job.total = json.dumps(report), checkpoint["total"]
        query = partial(placement.page, group=order.source, prefix=order.prefix)
        query = partial(query, specs=list(order.schemes), last_id=checkpoint["last"])
        move, idle_passes = partial(self._move, job, order), 0
        while True:
            before = job.done
            failure = await Walk(self._context, job, Position(after=0, done=0), move).run(query)
            idle_passes = idle_passes + 1 if job.done == before else 0
            if not failure and (not checkpoint["is_drain"] or await self._close(order)):
                break
            if idle_passes == limits.MOVE_IDLE_PASSES_MAX:
                uncovered = f"{order.source} has new versions that the order does not cover"
                raise failure or JobFailed(uncovered)
        # A node erases its old shares when it gets the record of the move.
        await self._context.feed.deliver_to_all((order.destination, order.source))
        job.report_json = json.dumps(report | {"drained": checkpoint["is_drain"]})
        job.total = job.done

    async def _close(self, order: MoveOrder) -> bool:
        """Close a drained group to commits, and give its destroy records to the destination.

        Returns False, and does neither, if the group still has versions.
        """
        spec = self._roster.manifest.profile(DEFAULT_PROFILE, order.destination).spec
        if is_closed := await self._database.write(epochs.close, order.source):
            after: int | None = 0
            while after is not None:
                after = await self._database.write(epochs.hand_over_destroys, order, spec, after)
        return is_closed

    async def _move(self, job: Job, order: MoveOrder, batch: Sequence[Placement]) -> list[int]:
        """Move a batch, and return the ids that moved. Every node of both groups takes part."""
        label = batch[0].label
        if batch[0].missing or self._absent(order):
            return []
        try:
            move = move_orders.move_of(order, label, self._roster.manifest)
        except UnsafePlan as reason:
            raise BadRequest(str(reason)) from None
        if not (batch := await self._checker.fully_verified(batch)):
            return []
        # Send the versions' records to the destination too, so that a later destroy also erases any
        # shares that a failed move leaves there.
        if not move.within_group:
            await self._database.write(epochs.announce, batch, order)
            await self._context.feed.deliver_to_all((order.destination, order.source))
        nodes = self._nodes(order, move)
        candidates = sorted(move.source.slots, key=lambda slot: nodes[slot].reputation.is_lying)
        for chosen in islice(combinations(candidates, move.source.need), limits.MOVE_TRIES_MAX):
            helpers = tuple(sorted(chosen))
            if (moved := await self._attempt(job, order, move, batch, helpers)) is not None:
                job.total = max(job.total, job.done + len(moved))
                return moved
            log.warning("a move by the helpers in slots %s would have changed secrets", helpers)
        raise Unavailable("whichever nodes help, the move fails its check: some node is lying")

    async def _attempt(
        self, job: Job, order: MoveOrder, move: Move, batch: Sequence[Placement], helpers: Slots
    ) -> list[int] | None:
        """Move a batch with these helpers. Returns None if the new shares fail their check."""
        nodes, run = self._nodes(order, move), partial(self._runner.run, move=order)
        active = {place: nodes[place] for place in sorted({*helpers, *move.arrivals})}
        # The dealers, who hand out the random masks for the check, are drawn from the helpers. So
        # an attempt with honest helpers has honest dealers too.
        dealers = Roles(helpers[: move.source.hide + 1], (), ())
        sizes = {p: len(move.rows(p)) * checks.FOLDS * move.fold_width for p in move.places}
        count, epoch_changes = partial(job_events.count, job), []
        for part in await run(batch, Roles(helpers, (), ()), count, active, kind=RepairOrder.MOVE):
            if not (digest := part.plan_digest):
                return None
            stored = {slot: part.reports[p].incarnation for p, slot in move.arrivals.items()}
            new = partial(move_orders.moved, order, plan_digest=digest)
            for checked in await run(
                part.shares, dealers, None, nodes, kind=RepairOrder.CHECK_MOVE, epoch_digest=digest
            ):
                if not is_faithful(move, checked.folds(sizes)):
                    return None
                epoch_changes.append(epochs.EpochChange(checked.shares, new, stored))
        return await self._database.write(epochs.advance, epoch_changes)

    def _nodes(self, order: MoveOrder, move: Move) -> dict[int, NodeState]:
        arrivals = {p: self._roster.node(order.destination, s) for p, s in move.arrivals.items()}
        return dict(enumerate(self._roster.of_group(order.source), 1)) | arrivals

    def _absent(self, order: MoveOrder) -> list[str]:
        nodes = {*self._roster.of_group(order.source), *self._roster.of_group(order.destination)}
        return sorted(node.name for node in nodes if not node.up or node.cursor.ahead)

    def _require_everyone(self, order: MoveOrder) -> None:
        manifest = self._roster.manifest
        if not {order.source, order.destination} <= manifest.groups.keys():
            raise Unavailable("the scheduler's manifest lacks a group that the move names")
        if order.destination in manifest.draining:
            raise Conflict(f"{order.destination} is draining, and takes no more versions")
        if absent := self._absent(order):
            message = f"a move needs every node of its groups, and lacks {', '.join(absent)}"
            raise Unavailable(message, silent=absent)
