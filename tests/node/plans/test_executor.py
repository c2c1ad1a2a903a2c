"""The executor runs a plan's folds, and gives the bytes that nodes of release 0.1 give."""

import asyncio
import hashlib
from dataclasses import replace

import pytest

from reknit_cluster.runtime import Runtime
from reknit_coding.algebra import linear
from reknit_coding.protocols.checks import check_plan, refresh_check_plan
from reknit_coding.protocols.moves import Move, move_check_plan
from reknit_coding.protocols.plan import Fold
from reknit_coding.schemes import parse_spec
from reknit_node.plans.executor import Executor

RAMP = parse_spec("ramp:n=5,need=3,hide=1")
MBR = parse_spec("mbr:n=5,need=3,hide=2,helpers=4")
DEALERS, NODE, BLOCKS = (1, 2, 3), 5, (3, 2)
CHECK = check_plan(MBR, DEALERS, MBR.slots)


class FixedShares:
    """Feeds one node's executor two chunks of known bytes, and keeps what it sends."""

    def __init__(self, plan):
        self.width, self.asked, self.result = plan.fold.width, False, None
        self.executor = Executor(plan, NODE, BLOCKS, Runtime())

    async def read_share(self, source, chunk):
        stream = hashlib.shake_128(f"{source.next_epoch} {chunk}".encode())
        return stream.digest(source.rows * self.width * BLOCKS[chunk])

    async def challenge(self):
        self.asked = True
        return b"challenge"

    def note_folded(self, size):
        pass

    async def send(self, piece, chunk, data):
        self.result = data

    async def deliver_zero_masks(self, masks):
        for mask in masks:
            await self.executor.deliver(mask, 0, bytes(mask.rows * 16 * self.width))


async def unmasked_result(plan):
    node = FixedShares(plan)
    await node.deliver_zero_masks(node.executor.incoming)
    await node.executor.run(node)
    return node.result


@pytest.mark.parametrize(
    ("plan", "digest"),
    [
        (CHECK, "76890b2751341b75"),
        (refresh_check_plan(MBR, DEALERS, MBR.slots), "5505ab76fb6517bb"),
        (move_check_plan(Move(RAMP, MBR, within_group=True), DEALERS), "f52b02183d0a8d26"),
    ],
)
async def test_the_bytes_of_a_fold_never_change(plan, digest):
    assert hashlib.sha256(await unmasked_result(plan)).hexdigest()[:16] == digest


async def test_a_node_folds_by_the_matrix_that_the_auditor_reads():
    steps = [
        replace(step, matrix=linear.zeros(4, 4)) if isinstance(step, Fold) else step
        for step in CHECK.steps
    ]
    assert not any(await unmasked_result(replace(CHECK, steps=tuple(steps))))


async def test_a_node_asks_for_the_challenge_only_once_it_has_every_mask():
    node = FixedShares(CHECK)
    running = asyncio.create_task(node.executor.run(node))
    for mask in node.executor.incoming:
        for _ in range(10):
            await asyncio.sleep(0)
        assert not node.asked
        await node.deliver_zero_masks([mask])
    await running
    assert node.asked
