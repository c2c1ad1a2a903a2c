import os
from collections import namedtuple

from hypothesis import given
from hypothesis import strategies as st

from reknit_cluster.limits import MIB
from reknit_cluster.model.labels import Extent
from reknit_node.plans.chunks import Chunk, Part, chunks_of

Label, Scheme = namedtuple("Label", "block_width scheme"), namedtuple("Scheme", "alpha")


@given(
    widths=st.lists(st.integers(1, 700_000), min_size=1, max_size=6),
    alpha=st.integers(1, 4),
    lanes=st.integers(1, 7),
)
def test_every_block_is_in_one_bounded_chunk_and_comes_back_out(widths, alpha, lanes):
    label = Label(200_000, Scheme(alpha))
    extents = [Extent(label, width) for width in widths]
    seen = []
    for chunk in chunks_of(extents, lanes, alpha, chunk_bytes=MIB):
        blocks = [os.urandom(part.width * alpha) for part in chunk.parts]
        packed = chunk.pack(blocks, alpha)
        assert len(packed) == alpha * lanes * chunk.lane_width
        assert len(packed) < MIB + (label.block_width + lanes) * alpha
        assert chunk.unpack(packed, alpha) == blocks
        seen += [(part.share, part.block) for part in chunk.parts]
    assert seen == [
        (i, block) for i, extent in enumerate(extents) for block in range(extent.blocks)
    ]


def test_the_symbols_of_one_stripe_stay_in_one_column():
    chunk = Chunk((Part(0, 0, 2), Part(1, 0, 1)), lanes=2)
    assert chunk.pack([b"abAB", b"cC"], alpha=2) == b"abc\0ABC\0"
