"""Puts a value together from shares that are at hand, with no node to ask.

A share says for itself which slot it is from, and a tag's key is inside its payload. So the shares
that are decoded together must come from different folders, or one folder could forge a value.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from reknit._core.read.decoding import decode_with
from reknit_cluster.errors import Corrupt
from reknit_cluster.model.labels import Extent, Label


class Share(Protocol):
    @property
    def folder(self) -> Path: ...

    @property
    def extent(self) -> Extent: ...

    @property
    def slot(self) -> int: ...

    def block(self, number: int) -> bytes | None: ...


def extents_of(shares: Sequence[Share]) -> list[Extent]:
    """Return the shapes that one version may have, likeliest first. Raises if there are none.

    There is more than one if a refresh was under way, or a file was cut short. Signed ones come
    first, since no folder can forge those.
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
    """Raise Corrupt if folders that may all be lying offer an unsigned version in another's place.

    They could label their shares with a scheme that needs only them, and with no signature.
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
        if found := decode_with(extent, number, blocks, share, lambda s: _independent(s) == len(s)):
            return found[1]
    raise Corrupt(f"too few of the shares in these folders are intact, at segment {number}")


def _independent(shares: Sequence[Share]) -> int:
    return min(len({share.slot for share in shares}), len({share.folder for share in shares}))
