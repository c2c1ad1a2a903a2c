"""Chooses which nodes take which role in a repair, and turns those roles into a plan.

The coordinator only names slots. Each node checks them here and derives every coefficient itself,
so no matrix ever comes from outside.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.protocols.direct import own_helpers, own_plan, own_repair_is_safe
from reknit_coding.protocols.plan import Plan, UnsafePlan
from reknit_coding.protocols.two_round import repair_map, two_round_plan
from reknit_coding.schemes.scheme import Projections, Scheme, Slots


@dataclass(frozen=True)
class Roles:
    """A repair's slots: helpers feed in shares, receivers combine pieces, targets are rebuilt."""

    helpers: Slots
    receivers: Slots
    """Empty for the scheme's own repair, in which helpers send straight to the targets."""
    targets: Slots


@lru_cache(maxsize=32)
def repair_plan(scheme: Scheme, roles: Roles) -> Plan:
    """Return the plan for these roles. Raises UnsafePlan for roles that no node may accept."""
    _check(scheme, roles)
    if roles.receivers:
        helpers = contributions(scheme, roles.helpers, roles.targets)
        return two_round_plan(scheme, helpers, roles.receivers, roles.targets)
    if not own_repair_is_safe(scheme):
        raise UnsafePlan(f"{scheme.hide + 1} receivers are needed: the scheme's own repair leaks")
    return own_plan(scheme, roles.helpers, roles.targets)


def choose_roles(scheme: Scheme, holders: Slots, up: Slots, targets: Slots) -> Roles:
    """Return the safe roles that send the least, with helpers from the front of `holders`.

    In a two-round repair, every node that is up is a receiver: with more receivers, each sharing
    carries more stripes, which lowers the cost. A cooperative repair may leave some of the targets
    for later.
    """
    if len(holders) < scheme.need:
        raise UnsafePlan(f"{scheme.need} helpers are needed, and {len(holders)} hold the share")
    up, targets = tuple(sorted(up)), tuple(sorted(targets))
    group = targets[: scheme.together] if scheme.together > 1 else targets
    wanted = [
        (own_helpers(scheme, len(group)), (), group),
        (scheme.need, up, targets),
        (own_helpers(scheme, len(targets)), up, targets),
    ]
    plans = {}
    for count, receivers, chosen in wanted:
        if count <= len(holders):
            roles = Roles(tuple(sorted(holders[:count])), receivers, chosen)
            with suppress(UnsafePlan):
                plans[roles] = repair_plan(scheme, roles)
    if not plans:
        raise UnsafePlan(
            f"slots {holders} and receivers {up} cannot safely rebuild slots {targets}"
        )
    return min(plans, key=lambda roles: plans[roles].wire)


def contributions(scheme: Scheme, helpers: Slots, targets: Slots) -> Projections:
    """Return what each helper feeds in: as little as the scheme allows for all these targets."""
    if len(helpers) >= scheme.cheap_helpers:
        least = {
            helper: linear.echelon(
                np.vstack([scheme.helper_projection(helper, t) for t in targets])
            )
            for helper in helpers
        }
        with suppress(UnsafePlan):
            repair_map(scheme, least, targets)
            return least
    return scheme.whole_shares(helpers)


def _check(scheme: Scheme, roles: Roles) -> None:
    for role, slots in vars(roles).items():
        if len(set(slots)) != len(slots):
            raise UnsafePlan(f"a slot is repeated among the {role}")
        if not set(slots) <= set(scheme.slots):
            raise UnsafePlan(f"the {role} must be slots from 1 to {scheme.n}")
    if not roles.helpers or not roles.targets:
        raise UnsafePlan("a repair needs helpers and a target")
    if set(roles.helpers) & set(roles.targets):
        raise UnsafePlan("a target cannot be its own helper")
