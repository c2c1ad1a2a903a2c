"""Reads a value straight from nodes' data folders, with no service running.

A share file states its own slot, and a tag's key is inside the payload. So whoever supplies `need`
shares can forge a value with a good tag. The shares that are decoded together must therefore come
from different folders.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from reknit._core.read.decoding import open_blocks, subsets_with_last
from reknit_cluster.errors import Corrupt
from reknit_cluster.model.labels import Extent, Label


class Share(Protocol):
    """One share that was found in a data folder. `block` gives None for a damaged block."""

    @property
    def folder(self) -> Path: ...

    @property
    def extent(self) -> Extent: ...

    @property
    def slot(self) -> int: ...

    def block(self, number: int) -> bytes | None: ...


def extents_of(shares: Sequence[Share]) -> list[Extent]:
    """Return the extents (label and width) under which a version may be read, likeliest first.

    The shares disagree on the extent if a refresh was under way, or if a file was cut short. Signed
    extents come first, since no folder can forge those. Raises Corrupt if none has enough shares.
    """
    counts = Counter(share.extent for share in shares)
    slots = {
        extent: _independent([share for share in shares if share.extent.label == extent.label])
        for extent in counts
    }
    if enough := [e for e, _ in counts.most_common() if slots[e] >= e.label.scheme.need]:
        return sorted(enough, key=lambda extent: (not extent.label.is_signed, -slots[extent]))
    need = f" of the {next(iter(slots)).label.scheme.need} that are needed" if slots else ""
    raise Corrupt(f"these folders have {max(slots.values(), default=0)} shares{need}")


def folders_with(label: Label, shares: Sequence[Share]) -> set[Path]:
    return {share.folder for share in shares if share.extent.label == label}


def require_enough_folders(label: Label, shares: Sequence[Share]) -> None:
    """Raise Corrupt if an unsigned label could be a forgery by a few of the folders.

    Up to `hide` dishonest folders could relabel their shares as unsigned, under a scheme with so
    small a `need` that they decode alone. So an unsigned label is refused if another folder has a
    scheme whose `hide` is at least the number of folders with this label.
    """
    folders = folders_with(label, shares)
    others = {s.folder for s in shares if s.extent.label.scheme.hide >= len(folders)} - folders
    if others and not label.is_signed:
        names = [" and ".join(sorted(map(str, side))) for side in (folders, others)]
        raise Corrupt(
            f"it has one scheme in {names[0]}, and a stronger one in {names[1]}. One side is "
            "false: recover again without the folders that you trust less"
        )


def read(extent: Extent, shares: Sequence[Share]) -> Iterator[bytes]:
    """Yield each segment's data once its tag has passed. Raises Corrupt."""
    require_enough_folders(extent.label, shares)
    shares = [share for share in shares if share.extent.label == extent.label]
    for number in range(extent.blocks):
        yield _segment(extent, number, shares)


def _segment(extent: Extent, number: int, shares: Sequence[Share]) -> bytes:
    scheme = extent.label.scheme
    blocks: dict[Share, bytes] = {}
    for share in shares:
        block = share.block(number) if number < share.extent.blocks else None
        if not block or len(block) != extent.width_of(number) * scheme.alpha:
            continue
        blocks[share] = block
        for chosen in subsets_with_last(list(blocks), scheme.need):
            if _independent(chosen) == scheme.need:
                data = open_blocks(extent, number, {each.slot: blocks[each] for each in chosen})
                if data is not None:
                    return data
    raise Corrupt(f"too few of the shares in these folders are intact, at segment {number}")


def _independent(shares: Sequence[Share]) -> int:
    """Return the number of distinct slots or of distinct folders, whichever is smaller."""
    return min(len({share.slot for share in shares}), len({share.folder for share in shares}))
