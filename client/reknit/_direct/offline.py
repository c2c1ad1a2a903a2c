"""Puts a value together from shares that are at hand, with no node to ask."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Protocol

from reknit._direct.decoding import decode_with
from reknit_cluster.errors import Corrupt
from reknit_cluster.labels import Extent


class Share(Protocol):
    @property
    def extent(self) -> Extent: ...

    @property
    def slot(self) -> int: ...

    def block(self, number: int) -> bytes | None: ...


def extents_of(shares: Sequence[Share]) -> list[Extent]:
    """Return the shapes that one version may have, likeliest first. Raises if there are none.

    There is more than one if a refresh was under way, or a file was cut short.
    """
    counts = Counter(share.extent for share in shares)
    slots = {
        extent: len({share.slot for share in shares if share.extent.label == extent.label})
        for extent in counts
    }
    if enough := [e for e, _ in counts.most_common() if slots[e] >= e.label.scheme.need]:
        return enough
    need = f" of the {next(iter(slots)).label.scheme.need} that are needed" if slots else ""
    raise Corrupt(f"these folders have {max(slots.values(), default=0)} shares{need}")


def read(extent: Extent, shares: Sequence[Share]) -> Iterator[bytes]:
    """Yield each segment's data once its tag has passed. Raises Corrupt."""
    shares = [share for share in shares if share.extent.label == extent.label]
    for number in range(extent.blocks):
        yield _segment(extent, number, shares)


def _segment(extent: Extent, number: int, shares: Sequence[Share]) -> bytes:
    size = extent.width_of(number) * extent.label.scheme.alpha
    blocks: dict[int, bytes] = {}
    for order in (shares, shares[::-1]):  # A slot may have two shares, one of them displaced.
        for share in order:
            block = share.block(number) if number < share.extent.blocks else None
            if block and len(block) == size and blocks.get(share.slot) != block:
                blocks[share.slot] = block
                if found := decode_with(extent, number, blocks, share.slot):
                    return found[1]
    raise Corrupt(f"too few of the shares in these folders are intact, at segment {number}")
