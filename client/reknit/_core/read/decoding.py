"""Decodes the blocks of one segment, and lists the sets of blocks to try after a bad tag."""

from collections.abc import Mapping, Sequence
from itertools import combinations, islice
from typing import TypeVar

from reknit._core import segments
from reknit_cluster.limits import READ_SUBSETS_MAX
from reknit_cluster.model.labels import Extent
from reknit_coding.protocols.read import read_plan

T = TypeVar("T")


def open_blocks(
    extent: Extent, number: int, blocks: Mapping[int, bytes], *, cheap: bool = False
) -> bytes | None:
    """Decode segment `number` from `blocks`, keyed by slot. Returns None if the tag fails."""
    slots = tuple(sorted(blocks))
    plan = read_plan(extent.label.scheme, slots, cheap=cheap)
    payload = plan.decode([blocks[slot] for slot in slots], extent.width_of(number))
    return segments.open_payload(extent.label, number, number == extent.blocks - 1, payload)


def subsets_with_last(items: Sequence[T], size: int) -> list[tuple[T, ...]]:
    """Return the subsets that include the last item, up to READ_SUBSETS_MAX of them.

    A reader that calls this after each new block therefore never tries a set of blocks twice.
    """
    if len(items) == size:
        return [tuple(items)]
    others = islice(combinations(items[:-1], size - 1), READ_SUBSETS_MAX)
    return [(*subset, items[-1]) for subset in others]
