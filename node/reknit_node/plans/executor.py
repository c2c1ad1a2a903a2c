"""Runs one node's steps of any plan, chunk after chunk, knowing nothing of the scheme.

Each step is a task, and each piece reaches it through a short queue, so memory stays bounded and
the slowest node sets the pace. A step multiplies only when it has *every* input of a chunk: a
result that lacked one helper's piece, next to a complete retry, would reveal that helper's share.

A `Fold` is the one step that reads all the chunks before it gives a result.
"""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Protocol, cast

from reknit_cluster.errors import Refused
from reknit_cluster.limits import CHUNKS_IN_FLIGHT
from reknit_cluster.runtime import Runtime, together
from reknit_coding.algebra import kernel
from reknit_coding.protocols.plan import Fold, Input, Keys, Output, Piece, Plan, Share, Step


class PlanIO(Protocol):
    """What an executor needs from its node: shares to read and write, and a way to send pieces."""

    async def read_share(self, source: Share, chunk: int) -> bytes: ...

    async def challenge(self) -> bytes:
        """Ask the coordinator for a blind check's random challenge, and wait for it."""

    def note_folded(self, size: int) -> None: ...

    async def write_share(self, chunk: int, data: bytes) -> None: ...

    async def send(self, piece: Piece, chunk: int, data: bytes) -> None: ...


class Executor:
    """Runs the steps that a plan gives to one node, and queues the pieces that they wait for.

    `incoming` and `outgoing` are the pieces that cross the network to and from this node.
    """

    def __init__(self, plan: Plan, slot: int, widths: Sequence[int], runtime: Runtime) -> None:
        """`widths` has the width of the plan's rows for each chunk."""
        self._steps = [step for step in plan.steps if step.node == slot]
        self._share_chunks = len(widths)
        # Whatever the size of the shares, a check's masks and results are one small chunk.
        self._widths = [fold.count * fold.width] if (fold := plan.fold) else widths
        self._runtime = runtime
        self._queues: dict[Piece, dict[Step, asyncio.Queue[bytes]]] = {}
        for step in self._steps:
            for piece in step.masks if isinstance(step, Fold) else step.inputs:
                if isinstance(piece, Piece):
                    self._queues.setdefault(piece, {})[step] = asyncio.Queue(CHUNKS_IN_FLIGHT)
        self._next_chunk = dict.fromkeys(self._queues, 0)
        self.incoming = [piece for piece in self._queues if piece.travels]
        self.outgoing = [p for p in plan.pieces if p.travels and p.sender == slot]
        inputs = [source for step in self._steps for source in step.inputs]
        self.reads_shares = any(isinstance(i, Share) and not i.next_epoch for i in inputs)
        self.writes_shares = any(isinstance(o, Share) for step in self._steps for o in step.outputs)

    async def run(self, io: PlanIO) -> None:
        await together(*(self._run(step, io) for step in self._steps))

    async def deliver(self, piece: Piece, chunk: int, data: bytes) -> None:
        """Hand a piece to the steps that read it, waiting while they are behind."""
        if chunk != self._next_chunk[piece] or chunk >= len(self._widths):
            raise Refused(f"slot {piece.sender} sent chunk {chunk} out of turn")
        if len(data) != piece.rows * self._widths[chunk]:
            raise Refused(f"slot {piece.sender} sent a piece of the wrong size")
        self._next_chunk[piece] += 1
        for queue in self._queues[piece].values():
            await queue.put(data)

    def has_all_of(self, piece: Piece) -> bool:
        return self._next_chunk[piece] == len(self._widths)

    async def _run(self, step: Step, io: PlanIO) -> None:
        if isinstance(step, Fold):
            await self._fold(step, io)
            return
        for chunk, width in enumerate(self._widths):
            inputs = [await self._fetch(step, i, chunk, io) for i in step.inputs]
            results = await self._runtime.compute(
                width * max(step.matrix.shape), partial(self._multiply, step, inputs, width)
            )
            await together(
                *(
                    self._emit(output, chunk, result, io)
                    for output, result in zip(step.outputs, results, strict=True)
                )
            )

    async def _fold(self, step: Fold, io: PlanIO) -> None:
        """Sum all chunks of the shares into one small piece, weighted by the check's challenge.

        The challenge is asked for only after every mask has arrived: see `Fold.masks`.
        """
        for mask in step.masks:
            await self._queues[mask][step].get()
        challenge, (output,) = await io.challenge(), step.outputs
        sums, shares = bytes(output.rows * self._widths[0]), cast(Sequence[Share], step.inputs)
        for chunk in range(self._share_chunks):
            inputs = [await io.read_share(share, chunk) for share in shares]
            size = len(inputs[0]) // shares[0].rows * output.rows
            add = partial(step.add_chunk, sums, challenge, chunk, inputs)
            sums = await self._runtime.compute(size, add)
            io.note_folded(size)
        await self._emit(output, 0, sums, io)

    async def _fetch(self, step: Step, source: Input, chunk: int, io: PlanIO) -> bytes | Keys:
        if isinstance(source, Share):
            return await io.read_share(source, chunk)
        return source if isinstance(source, Keys) else await self._queues[source][step].get()

    def _multiply(self, step: Step, inputs: list[bytes | Keys], width: int) -> list[bytes]:
        """Apply a step's matrix. Its random keys are drawn here and not kept, so none is reused."""
        blocks = [
            self._runtime.random(i.rows * width) if isinstance(i, Keys) else i for i in inputs
        ]
        return kernel.multiply(step.matrix, blocks, width, [o.rows for o in step.outputs])

    async def _emit(self, output: Output, chunk: int, data: bytes, io: PlanIO) -> None:
        if isinstance(output, Share):
            await io.write_share(chunk, data)
        elif output.travels:
            await io.send(output, chunk, data)
        else:
            await self.deliver(output, chunk, data)
