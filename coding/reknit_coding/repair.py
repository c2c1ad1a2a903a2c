"""From a repair's roles to its plan.

The coordinator only names slots. Each node checks them here and derives every coefficient itself,
so no matrix ever comes from outside.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from reknit_coding import linear
from reknit_coding.plan import Plan, UnsafePlan
from reknit_coding.scheme import Projections, Scheme, Slots
from reknit_coding.two_round import two_round_plan


@dataclass(frozen=True)
class Roles:
    helpers: Slots
    receivers: Slots
    targets: Slots


@lru_cache(maxsize=64)
def repair_plan(scheme: Scheme, roles: Roles) -> Plan:
    """Return the plan for these roles. Raises UnsafePlan for roles that no node may accept."""
    _check(scheme, roles)
    helpers = contributions(scheme, roles.helpers, roles.targets)
    return two_round_plan(scheme, helpers, roles.receivers, roles.targets)


def choose_roles(scheme: Scheme, holders: Slots, up: Slots, targets: Slots) -> Roles:
    """Return the cheapest roles, with helpers from the front of `holders`.

    Every node that is up receives, since each one more adds a lane and lowers the cost.
    """
    options = [
        tuple(sorted(holders[:count]))
        for count in (scheme.need, scheme.cheap_helpers)
        if count <= len(holders)
    ]
    if not options:
        raise UnsafePlan(f"{scheme.need} helpers are needed, and {len(holders)} hold the share")
    helpers = min(options, key=lambda option: plain_download(scheme, option, targets))
    return Roles(helpers, tuple(sorted(up)), tuple(sorted(targets)))


def contributions(scheme: Scheme, helpers: Slots, targets: Slots) -> Projections:
    """Return what each helper feeds in: as little as the scheme allows for all these targets."""
    if len(helpers) != scheme.cheap_helpers:
        return scheme.whole_shares(helpers)
    each = [scheme.helper_projections(helpers, target) for target in targets]
    return {h: linear.echelon(np.vstack([p[h] for p in each])) for h in helpers}


def plain_download(scheme: Scheme, helpers: Slots, targets: Slots) -> int:
    """Return the symbols per stripe that a repair with no secrecy would fetch from the helpers."""
    return sum(len(p) for p in contributions(scheme, helpers, targets).values())


def secure_lower_bound(scheme: Scheme, download: int) -> Fraction:
    """Return the fewest symbols per stripe that any secure repair sends, given the plain download.

    Theorem 4 of Huang and Bruck, which holds for schemes that store no more than they must.
    """
    return Fraction((scheme.n - 1) * download, 2 * (scheme.n - scheme.hide - 1))


def secure_upper_bound(scheme: Scheme, download: int) -> Fraction:
    """Return the symbols per stripe that Huang and Bruck allow their repair of one share.

    They count the pieces that a node keeps for itself, so a real repair sends (n - 1) / n of this.
    """
    return Fraction((download + scheme.alpha) * scheme.n, scheme.n - scheme.hide)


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
