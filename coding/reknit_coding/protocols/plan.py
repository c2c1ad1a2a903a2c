"""Plans: who multiplies what by which matrix, and sends it to whom.

A plan is a frozen value. Nodes run it on bytes, and the auditor (see `audit`) runs the very same
object symbolically, so what is proved is what is executed.

A plan works on `lanes` stripes at once. A share has `alpha` rows, one for each symbol that a node
stores of a stripe. The plan cuts each row into `lanes` parts, and so sees `alpha * lanes` rows: all
the lanes of the first symbol, then those of the second, and so on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from blake3 import blake3

from reknit_coding.algebra import kernel, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import Scheme, Slots

SCRATCH = 0
"""The round of a piece that a node computes for its own use before the first round."""
COORDINATOR = 0
"""The node number that stands for the coordinator, which receives a check's results.

The auditor assumes that the coordinator colludes with every set of nodes.
"""


class UnsafePlan(ValueError):
    """The roles asked for would leak, or could not rebuild the share."""


@dataclass(frozen=True)
class Share:
    """The node's own share: read as an input, or stored as an output."""

    rows: int
    next_epoch: bool = False
    """As an input: the share that a refresh or a move has just made, not the one it began from."""


@dataclass(frozen=True)
class Keys:
    """Uniform random rows that a node draws for one step.

    The auditor takes keys with equal labels to be the same rows, so a sound plan repeats no label.
    """

    label: str
    rows: int


@dataclass(frozen=True)
class Piece:
    """Rows that one node computes for another, or keeps for itself."""

    round: int
    sender: int
    receiver: int
    rows: int

    @property
    def travels(self) -> bool:
        return self.sender != self.receiver


Input: TypeAlias = Share | Keys | Piece
Output: TypeAlias = Share | Piece


@dataclass(frozen=True, eq=False)
class Step:
    """At `node`, once every input is there: outputs = matrix @ inputs."""

    node: int
    inputs: tuple[Input, ...]
    matrix: Matrix
    outputs: tuple[Output, ...]

    def __post_init__(self) -> None:
        shape = (sum(o.rows for o in self.outputs), sum(i.rows for i in self.inputs))
        if self.matrix.shape != shape:
            raise ValueError(f"a step needs a {shape} matrix, not {self.matrix.shape}")
        if any(isinstance(i, Piece) and i.receiver != self.node for i in self.inputs):
            raise ValueError("a step reads only pieces that were sent to its node")
        if any(isinstance(o, Piece) and o.sender != self.node for o in self.outputs):
            raise ValueError("a step sends only from its own node")
        self.matrix.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Fold(Step):
    """A step that also compresses its shares, however long, into `count` random sums.

    `matrix` combines the rows of the input shares, as in any step. The result is cut into blocks
    of `width` stripes, and each sum adds up all the blocks with weights drawn from a challenge.

    The weights depend only on the challenge and a block's position, so they are the same on every
    node, and a weighted sum of codewords is a codeword. The auditor therefore treats a sum as one
    more stripe, and needs only `inputs` and `matrix` to tell what the step reveals.
    """

    masks: tuple[Piece, ...]
    """The dealers' random masks, which must all arrive before the node asks for the challenge.

    Otherwise a dealer could choose a mask that cancels an error.
    """
    count: int
    width: int

    def add_chunk(
        self, sums: bytes, challenge: bytes, chunk: int, inputs: Sequence[bytes]
    ) -> bytes:
        """Return `sums` with one more chunk folded in, whose width is a multiple of `width`."""
        height, rows = len(self.matrix), inputs[0]
        if len(inputs) > 1 or not np.array_equal(self.matrix, linear.identity(height)):
            [rows] = kernel.multiply(
                self.matrix, inputs, len(rows) // self.inputs[0].rows, [height]
            )
        blocks = np.frombuffer(rows, np.uint8).reshape(height, -1, self.width).transpose(1, 0, 2)
        seed = blake3(b"reknit fold\0" + chunk.to_bytes(8) + challenge)
        weights = np.frombuffer(seed.digest(self.count * len(blocks)), np.uint8)
        by_block = np.ascontiguousarray(blocks).reshape(len(blocks), -1)
        added = linear.product(weights.reshape(self.count, -1), by_block)
        by_symbol = added.reshape(self.count, height, self.width).transpose(1, 0, 2)
        return (by_symbol.ravel() ^ np.frombuffer(sums, np.uint8)).tobytes()


@dataclass(frozen=True, eq=False)
class Plan:
    """A whole protocol, as the steps that its nodes run."""

    protocol: str
    scheme: Scheme
    lanes: int
    steps: tuple[Step, ...]
    """Sorted so that each step comes after the steps that produce its inputs."""

    @property
    def nodes(self) -> Slots:
        return tuple(sorted({step.node for step in self.steps}))

    @property
    def fold(self) -> Fold | None:
        """The plan's first `Fold`, or None. All of a plan's folds have one `count` and `width`."""
        return next((step for step in self.steps if isinstance(step, Fold)), None)

    @property
    def targets(self) -> Slots:
        return tuple(s.node for s in self.steps if any(isinstance(o, Share) for o in s.outputs))

    @property
    def pieces(self) -> list[Piece]:
        return [o for step in self.steps for o in step.outputs if isinstance(o, Piece)]

    @property
    def wire(self) -> Fraction:
        """Symbols sent between nodes for each symbol repaired."""
        sent = sum(piece.rows for piece in self.pieces if piece.travels)
        return Fraction(sent, len(self.targets) * self.scheme.alpha * self.lanes)
