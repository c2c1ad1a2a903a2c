"""Decides which missing shares to repair next, and with which nodes. Nothing here does I/O.

A *gap* is the versions that lack shares in the same slots. In a repair, *targets* get the lost
shares, *helpers* feed in their own, and *receivers* combine the helpers' pieces.
"""

from collections.abc import Collection, Mapping

from reknit_coding.protocols.repair import Roles, choose_roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog.repair_queue import Gap


def spare_shares(gap: Gap, up: Slots) -> int:
    """Return how many more nodes could fail with the gap's secrets still readable."""
    return len(set(up) - set(gap.missing)) - gap.scheme.need


def can_repair(gap: Gap, up: Slots) -> bool:
    """Say whether a gap has a target up, and enough helpers."""
    return not set(gap.missing).isdisjoint(up) and spare_shares(gap, up) >= 0


def stuck(gaps: Collection[Gap], up: Mapping[str, Slots]) -> set[Gap]:
    """Return the gaps that have a target up, but too few helpers."""
    return {g for g in gaps if set(g.missing) & set(up[g.group]) and not can_repair(g, up[g.group])}


def repairable(gaps: Collection[Gap], up: Mapping[str, Slots]) -> list[Gap]:
    """Return the gaps that can be repaired, the most endangered first."""
    ready = [gap for gap in gaps if can_repair(gap, up[gap.group])]
    return sorted(ready, key=lambda gap: (spare_shares(gap, up[gap.group]), -len(gap.missing)))


def left_out(up: Slots, suspects: Collection[int], failures: int) -> Collection[int]:
    """Return the slots to leave out of the next attempt: normally the suspects.

    Blame can be wrong or absent. So after two failures, every second attempt ignores the suspects
    and leaves out one node, a different one each time.
    """
    return suspects if failures < 2 or failures % 2 else {up[failures // 2 % len(up)]}


def assign_roles(gap: Gap, up: Slots, suspects: Collection[int], turn: int) -> Roles:
    """Choose the helpers, receivers and targets for a gap, avoiding suspects where possible.

    The helpers rotate with `turn`, which spreads the reading over the nodes.
    """
    scheme = gap.scheme
    trusted = tuple(slot for slot in up if slot not in suspects)
    holders = [slot for slot in up if slot not in gap.missing]
    start = turn % len(holders)
    holders = sorted(holders[start:] + holders[:start], key=lambda slot: slot in suspects)
    spared = max(scheme.need, sum(slot in trusted for slot in holders))
    lacking = tuple(slot for slot in gap.missing if slot in up)
    targets = tuple(slot for slot in lacking if slot in trusted) or lacking
    receivers = tuple({*trusted, *targets})
    return choose_roles(
        scheme, tuple(holders[:spared]), receivers if len(receivers) > scheme.hide else up, targets
    )
