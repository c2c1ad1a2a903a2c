"""How a list of shares becomes the chunks that a plan runs on, and back again.

Every node derives the same chunks from the same list. Whole blocks stand side by side until a chunk
is full, so thousands of small shares cost one multiplication and one message.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import NamedTuple

from reknit_cluster.model.labels import Extent


class Part(NamedTuple):
    """One block of one share, as a part of a chunk."""

    share: int
    """The share's position in the order's list."""
    block: int
    width: int


@dataclass(frozen=True)
class Chunk:
    """Blocks that a plan processes together, laid side by side.

    A plan works on `lanes` stripes at once, so each row is cut into that many equal parts.
    """

    parts: tuple[Part, ...]
    lanes: int

    @cached_property
    def width(self) -> int:
        return sum(map(attrgetter("width"), self.parts))

    @property
    def lane_width(self) -> int:
        """The width of the plan's rows. Zeros fill the last lane."""
        return -(-self.width // self.lanes)

    def pack(self, blocks: Sequence[bytes], alpha: int) -> bytes:
        """Join the blocks, each of `alpha` rows, into `alpha` rows that run across the chunk."""
        filler = bytes(self.lane_width * self.lanes - self.width)
        if alpha == 1 or (len(blocks) == 1 and not filler):
            # Given a single block, `join` returns that block without a copy.
            return b"".join([*blocks, filler] if filler else blocks)
        pieces: list[bytes | memoryview] = []
        for row in range(alpha):
            for block, part in zip(blocks, self.parts, strict=True):
                pieces.append(memoryview(block)[row * part.width : (row + 1) * part.width])
            pieces.append(filler)
        return b"".join(pieces)

    def unpack(self, packed: bytes, alpha: int) -> list[bytes]:
        """Undo `pack`."""
        view, row_bytes = memoryview(packed), self.lane_width * self.lanes
        rows = [view[row * row_bytes :] for row in range(alpha)]
        edges = accumulate((part.width for part in self.parts), initial=0)
        if alpha == 1:
            return [packed[start:end] for start, end in pairwise(edges)]
        return [b"".join(row[start:end] for row in rows) for start, end in pairwise(edges)]


def chunks_of(
    extents: Sequence[Extent], lanes: int, stripe_bytes: int, chunk_bytes: int
) -> list[Chunk]:
    """Cut shares into chunks of about `chunk_bytes`, counting `stripe_bytes` for each stripe.

    The two schemes of a move may have different sizes of stripe. Both sides pass the larger, so
    that they cut at the same places.
    """
    return [Chunk(parts, lanes) for parts in _cut(tuple(extents), stripe_bytes, chunk_bytes)]


@lru_cache(1)  # A repair and the checks before and after it list the same shares.
def _cut(
    extents: tuple[Extent, ...], stripe_bytes: int, chunk_bytes: int
) -> list[tuple[Part, ...]]:
    chunks, parts, size = [], [], 0
    for share, (label, whole_width) in enumerate(extents):
        block_width = label.block_width
        for block, left in enumerate(range(whole_width, 0, -block_width)):
            parts.append(Part(share, block, width := min(left, block_width)))
            size += width * stripe_bytes
            if size >= chunk_bytes:
                chunks.append(tuple(parts))
                parts, size = [], 0
    return [*chunks, tuple(parts)] if parts else chunks
