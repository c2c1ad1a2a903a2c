"""Runs one attempt at a plan. Only orders, byte counts and checks' masked results pass here."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import ExitStack
from typing import TypeAlias

from reknit_cluster import limits
from reknit_cluster.errors import ReknitError, ShareUnusable, Unavailable, Unreachable
from reknit_cluster.rpc import methods
from reknit_cluster.rpc.calls import Stream, expect
from reknit_cluster.runtime import monotonic, together
from reknit_coding.schemes import parse_spec
from reknit_coordinator.nodes.roster import Roster
from reknit_coordinator.nodes.state import NodeState
from reknit_coordinator.plans.job_events import ProgressDelta
from reknit_protos.node_pb2 import RepairCommand, RepairOrder, RepairProgress
from reknit_protos.transport_pb2 import Empty

_Stream: TypeAlias = Stream[RepairCommand, RepairProgress]


Nodes: TypeAlias = Mapping[int, NodeState]
"""The nodes of a plan, by slot. In a move, the destination's are numbered after the source's."""
OnProgress: TypeAlias = Callable[[ProgressDelta], None] | None


class Attempt:
    """Takes the nodes through the phases of one order together, and collects their reports."""

    def __init__(
        self, order: RepairOrder, challenge: bytes, nodes: Nodes, roster: Roster, count: OnProgress
    ) -> None:
        """`count` is called whenever a node reports progress."""
        self.reports = {slot: RepairProgress() for slot in nodes}
        self.suspects: set[str] = set()
        self.broke_off = False
        """Whether a missing share may explain a failure: a node named one, or failed mid-plan."""
        self._order, self._nodes, self._roster, self._count = order, nodes, roster, count
        self._challenge, self._names = challenge, {slot: node.name for slot, node in nodes.items()}
        alpha = parse_spec(order.shares[0].label.scheme).alpha
        slowest_s = sum(s.width for s in order.shares) * alpha / limits.SLOWEST_BYTES_PER_S
        # Without a deadline, a lying node could report progress for ever.
        self._deadline = monotonic() + 2 * limits.STREAM_TIMEOUT_S + slowest_s
        self._moved_at = monotonic()
        self._over = False

    async def run(self) -> None:
        await together(self._run_phases(), self._watch())

    async def _run_phases(self) -> None:
        with ExitStack() as stack:
            streams = {
                slot: stack.enter_context(self._roster.link(node).stream(methods.REPAIR))
                for slot, node in self._nodes.items()
            }
            # No node starts until all are ready, so no node is sent a piece before it has the
            # order. A check's challenge is revealed only when every node has its random masks, so
            # that no mask can be chosen to cancel an error.
            for phase in (self._prepare, self._start, self._open):
                await together(*(self._blaming(s, phase, streams[s]) for s in streams))
                self._require_usable()
        self._over = True
        self._roster.changed.notify()

    async def _prepare(self, slot: int, stream: _Stream) -> None:
        await stream.send(
            RepairCommand(order=self._order, session=self._nodes[slot].liveness.session)
        )
        await self._hear(slot, stream)

    async def _start(self, slot: int, stream: _Stream) -> None:
        await stream.send(RepairCommand(start=Empty()))
        while not (self.reports[slot].finished or self.reports[slot].wants_challenge):
            await self._hear(slot, stream)
            self._require_usable()

    async def _open(self, slot: int, stream: _Stream) -> None:
        if not self.reports[slot].finished:
            await stream.send(RepairCommand(challenge=self._challenge))
        while not self.reports[slot].finished:
            await self._hear(slot, stream)
            self._require_usable()

    async def _hear(self, slot: int, stream: _Stream) -> None:
        last, report = self.reports[slot], await expect(stream, self._nodes[slot].member.identity)
        if report != last:
            self._moved_at = monotonic()
        self.reports[slot] = report
        if self._count:
            self._count(ProgressDelta.between(last, report, slot, self._names))

    async def _blaming(
        self, slot: int, phase: Callable[[int, _Stream], Awaitable[None]], stream: _Stream
    ) -> None:
        """Run one node's phase. If the phase fails, note which nodes may be at fault."""
        try:
            await phase(slot, stream)
        except ReknitError as error:
            self.broke_off |= phase != self._prepare
            if not isinstance(error, ShareUnusable):
                # If a node blames a peer, either of the two may be at fault, so suspect both.
                self.suspects |= {self._nodes[slot].name, str(error.details.get("peer"))}
            raise

    def _require_usable(self) -> None:
        for slot, report in self.reports.items():
            if report.unusable:
                name, self.broke_off = self._nodes[slot].name, True
                raise ShareUnusable(f"{name} cannot supply {len(report.unusable)} of the shares")

    async def _watch(self) -> None:
        """Raise if a node goes down or progress stops: a frozen node gives no error itself."""
        nodes = self._nodes.values()
        while not self._over:
            for node in nodes:
                if not node.up:
                    raise Unreachable(f"{node.name} went down", peer=node.name)
            if monotonic() > min(self._moved_at + limits.STREAM_TIMEOUT_S, self._deadline):
                raise Unavailable("the work stood still")
            await self._roster.changed.until(
                lambda: self._over or not all(node.up for node in nodes), limits.HEARTBEAT_S
            )
