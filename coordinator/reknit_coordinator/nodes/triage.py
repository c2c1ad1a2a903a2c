"""Decides which gap to repair next, and with which nodes. It does no I/O."""

from collections.abc import Collection, Mapping

from reknit_coding.protocols.repair import Roles, choose_roles
from reknit_coding.schemes.scheme import Slots
from reknit_coordinator.catalog.repair_queue import Gap


def spare_shares(gap: Gap, up: Slots) -> int:
    """Return how many more nodes could fail with the gap's secrets still readable."""
    return len(set(up) - set(gap.missing)) - gap.scheme.need


def stuck(gaps: Collection[Gap], up: Mapping[str, Slots]) -> set[Gap]:
    """Return the gaps that have a target up, but too few helpers."""
    return {
        g for g in gaps if set(g.missing) & set(up[g.group]) and spare_shares(g, up[g.group]) < 0
    }


def repairable(gaps: Collection[Gap], up: Mapping[str, Slots]) -> list[Gap]:
    """Return the gaps that have a target and enough helpers up, the most endangered first."""
    ready = [
        gap
        for gap in gaps
        if set(gap.missing) & set(up[gap.group]) and spare_shares(gap, up[gap.group]) >= 0
    ]
    return sorted(ready, key=lambda gap: (spare_shares(gap, up[gap.group]), -len(gap.missing)))


def left_out(up: Slots, suspects: Collection[int], failures: int) -> Collection[int]:
    """Blame can be wrong or absent: after two failures, every other try drops a node in turn."""
    return suspects if failures < 2 or failures % 2 else {up[failures // 2 % len(up)]}


def assign_roles(gap: Gap, up: Slots, suspects: Collection[int], turn: int) -> Roles:
    """Return the roles for a gap, without the suspects wherever they can be spared.

    The helpers change with `turn`, which spreads the reading.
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
