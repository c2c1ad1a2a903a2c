"""Finds, among some nodes' blocks of one segment, a set whose payload has a good tag."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, islice
from operator import attrgetter
from typing import Protocol, TypeVar

from reknit._core import segments
from reknit_cluster.limits import READ_SUBSETS_MAX
from reknit_cluster.model.labels import Extent
from reknit_coding.protocols.read import ReadPlan, read_plan


class Holder(Protocol):
    @property
    def slot(self) -> int: ...


Held = TypeVar("Held", bound=Holder)
_slot_of = attrgetter("slot")


def open_blocks(extent: Extent, number: int, plan: ReadPlan, blocks: list[bytes]) -> bytes | None:
    payload = plan.decode(blocks, extent.width_of(number))
    return segments.open_payload(extent.label, number, number == extent.blocks - 1, payload)


def decode_with(
    extent: Extent,
    number: int,
    blocks: Mapping[Held, bytes],
    newest: Held,
    go_together: Callable[[Sequence[Held]], bool] = lambda _: True,
) -> tuple[list[Held], bytes] | None:
    """Try the sets of blocks that include the newest. The others have been tried."""
    scheme = extent.label.scheme
    sets = combinations([holder for holder in blocks if holder is not newest], scheme.need - 1)
    for others in islice(sets, READ_SUBSETS_MAX):
        chosen = sorted((*others, newest), key=_slot_of)
        if go_together(chosen):
            plan = read_plan(scheme, tuple(map(_slot_of, chosen)))
            data = open_blocks(extent, number, plan, [blocks[holder] for holder in chosen])
            if data is not None:
                return chosen, data
    return None
