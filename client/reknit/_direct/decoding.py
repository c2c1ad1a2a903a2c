"""Finds, among some nodes' blocks of one segment, a set whose payload has a good tag."""

from collections.abc import Mapping
from itertools import combinations, islice

from reknit._direct import segments
from reknit_cluster.labels import Extent
from reknit_cluster.limits import READ_SUBSETS_MAX
from reknit_coding.read import ReadPlan, read_plan
from reknit_coding.scheme import Slots


def open_blocks(extent: Extent, number: int, plan: ReadPlan, blocks: list[bytes]) -> bytes | None:
    payload = plan.decode(blocks, extent.width_of(number))
    return segments.open_payload(extent.label, number, number == extent.blocks - 1, payload)


def decode_with(
    extent: Extent, number: int, blocks: Mapping[int, bytes], newest: int
) -> tuple[Slots, bytes] | None:
    """Try the sets of blocks that include the newest slot's. The others have been tried."""
    scheme = extent.label.scheme
    sets = combinations([slot for slot in blocks if slot != newest], scheme.need - 1)
    for others in islice(sets, READ_SUBSETS_MAX):
        slots = tuple(sorted((*others, newest)))
        data = open_blocks(extent, number, read_plan(scheme, slots), [blocks[s] for s in slots])
        if data is not None:
            return slots, data
    return None
