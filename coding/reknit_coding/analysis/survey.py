"""A whole audit of a scheme: every coalition, against every repair that it could ever see.

A *coalition* is a set of nodes that pool what they know. Small schemes are audited in full. Where
that would take too long, a fixed sample of the repairs or of the coalitions is audited, and the
report says so.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from itertools import combinations, count, islice
from math import comb
from typing import TypeVar

from reknit_coding.algebra import linear
from reknit_coding.protocols.audit import Auditor, Echelon, Finding
from reknit_coding.protocols.direct import naive_plan, own_helpers, own_plan, own_repair_is_safe
from reknit_coding.protocols.plan import Plan, UnsafePlan
from reknit_coding.protocols.repair import Roles, repair_plan
from reknit_coding.schemes.scheme import Scheme, Slots

T = TypeVar("T")

THOROUGH, QUICK = 50_000, 600  # Budgets for an audit, counted in eliminations of a small matrix.
_COALITIONS_PER_SIZE = 130  # Enough for every coalition of up to nine nodes.


class Repair(StrEnum):
    """Which repair to audit. NATIVE is the scheme's own, and NAIVE sends whole shares."""

    AUTO = "auto"
    TWO_ROUND = "two-round"
    NATIVE = "native"
    NAIVE = "naive"


@dataclass(frozen=True)
class Survey:
    """The result of an audit. `sampled` says that some repairs or coalitions were left out."""

    protocol: str
    with_fallback: bool
    worst: dict[int, Finding]
    """For each size of coalition, the finding for the coalition that learns most."""
    coalitions: int
    repairs: int
    sampled: bool


def survey(
    scheme: Scheme,
    repair: Repair = Repair.AUTO,
    *,
    receivers: int | None = None,
    watched: int | None = None,
    largest: int | None = None,
    effort: int = THOROUGH,
    echelon: Echelon = linear.echelon,
) -> Survey:
    """Audit coalitions of up to `largest` nodes, of which `watched` are seen during repairs.

    `Repair.AUTO` audits the repair that nodes would choose. If they would choose the scheme's own,
    coalitions of up to `hide` nodes are also shown the two-round repairs that nodes fall back on.
    """
    if receivers is not None and not scheme.hide < receivers <= scheme.n:
        raise UnsafePlan(f"there must be from hide + 1 = {scheme.hide + 1} to {scheme.n} receivers")
    kinds = [repair]
    if repair is Repair.AUTO:
        kinds = [Repair.NATIVE] * own_repair_is_safe(scheme) + [Repair.TWO_ROUND]
    lives = [_lifetime(scheme, kind, receivers, effort) for kind in kinds if watched != 0]
    plans = [plan for found, _ in lives for plan in found]
    within = Auditor(scheme, plans, echelon)
    beyond = Auditor(scheme, lives[0][0], echelon) if len(lives) > 1 else within

    worst: dict[int, Finding] = {}
    coalitions, some_left_out = 0, False
    for size in (*range(scheme.hide, 0, -1), *range(scheme.hide + 1, (largest or scheme.n) + 1)):
        implied = worst.get(size + 1 if size < scheme.hide else size - 1)
        if (
            implied
            and implied.exact
            and implied.leak == (0 if size < scheme.hide else scheme.message)
        ):
            # This size needs no audit: if a larger coalition learns nothing, so does a smaller one,
            # and if a smaller one learns everything, so does a larger one.
            members = [*implied.coalition, *(s for s in scheme.slots if s not in implied.coalition)]
            worst[size] = Finding(tuple(sorted(members[:size])), implied.leak, True)
            coalitions += comb(scheme.n, size) if not some_left_out else 0
            continue
        auditor = within if size <= scheme.hide else beyond
        chosen, is_sample = _some(
            combinations(scheme.slots, size),
            partial(_some_slots, scheme, plans, size),
            _coalitions_max(scheme, effort if size <= scheme.hide else effort // _between(scheme)),
        )
        worst[size] = _worst(auditor, chosen, watched, scheme.message)
        coalitions, some_left_out = coalitions + len(chosen), some_left_out or is_sample
    sampled = some_left_out or any(is_sample for _, is_sample in lives)
    protocol = plans[0].protocol if plans else "none"
    return Survey(
        protocol, len(lives) > 1, dict(sorted(worst.items())), coalitions, len(plans), sampled
    )


def _worst(auditor: Auditor, coalitions: list[Slots], watched: int | None, message: int) -> Finding:
    findings = []
    for coalition in coalitions:
        for seen in (
            [coalition]
            if watched is None
            else combinations(coalition, min(watched, len(coalition)))
        ):
            findings.append(auditor.examine(coalition, seen))
            if findings[-1].leak == message and findings[-1].exact:
                return findings[-1]
    return max(findings, key=lambda finding: (finding.leak, finding.exact))


def _lifetime(
    scheme: Scheme, kind: Repair, receivers: int | None, effort: int
) -> tuple[list[Plan], bool]:
    """Return the plans of every possible repair of one kind, or a sample of them and True."""
    lanes = scheme.n - scheme.hide if kind is Repair.TWO_ROUND else 1
    coalitions = min(comb(scheme.n, scheme.hide), _coalitions_max(scheme, effort))
    # A coalition of more than `hide` nodes learns everything from the first two-round repair, so
    # its audit is quick. With other repairs, each size of coalition needs a full audit, so the
    # sizes share the budget.
    sizes = 1 if kind is Repair.TWO_ROUND else _between(scheme) * scheme.together
    limit = max(2, int(effort / _cost(scheme, lanes) / (coalitions + 8) / sizes))
    every = (
        _two_round_roles(scheme, receivers)
        if kind is Repair.TWO_ROUND
        else _direct_roles(scheme, kind)
    )
    chosen, is_sample = _some(every, partial(_some_roles, scheme, kind, receivers), limit)
    plans = []
    for roles in chosen:
        # A cooperative repair may be impossible with fewer targets than it was made for.
        with suppress(UnsafePlan):
            if kind is Repair.NAIVE:
                plans.append(naive_plan(scheme, roles.helpers, roles.targets[0]))
            elif kind is Repair.NATIVE:
                plans.append(own_plan(scheme, roles.helpers, roles.targets))
            else:
                plans.append(repair_plan(scheme, roles))
    return plans, is_sample


def _two_round_roles(scheme: Scheme, receivers: int | None) -> Iterator[Roles]:
    """Yield every set of roles that a node would accept."""
    n, sizes = scheme.n, [receivers] if receivers else range(scheme.hide + 1, scheme.n + 1)
    for targets in _subsets(scheme.slots, 1, min(n - scheme.need, receivers or n)):
        others = _others(scheme, targets)
        for helpers in _subsets(others, scheme.need, n):
            for size in (size for size in sizes if size >= len(targets)):
                for rest in combinations(others, size - len(targets)):
                    yield Roles(helpers, tuple(sorted(targets + rest)), targets)


def _direct_roles(scheme: Scheme, kind: Repair) -> Iterator[Roles]:
    for targets in _subsets(scheme.slots, 1, scheme.together if kind is Repair.NATIVE else 1):
        for helpers in combinations(_others(scheme, targets), _helpers(scheme, kind, len(targets))):
            yield Roles(helpers, (), targets)


def _some_roles(scheme: Scheme, kind: Repair, receivers: int | None, turn: int) -> Roles:
    """Return sample number `turn` of a repair's roles.

    Each slot is a target in turn, and samples alternate between the fewest receivers and all.
    """
    first = turn % scheme.n + 1
    order = (first, *_shuffled(_others(scheme, (first,)), turn))
    pair = kind is Repair.TWO_ROUND and turn % 3 == 2 and scheme.n - scheme.need > 1
    targets = order[: scheme.together if kind is Repair.NATIVE else 1 + pair]
    helpers = order[len(targets) :][: _helpers(scheme, kind, len(targets))]
    size = receivers or (scheme.n if turn % 2 else scheme.hide + 1)
    heard = (
        (*targets, *_shuffled(order[len(targets) :], -turn - 1))[:size]
        if kind is Repair.TWO_ROUND
        else ()
    )
    return Roles(tuple(sorted(helpers)), tuple(sorted(heard)), tuple(sorted(targets)))


def _some_slots(scheme: Scheme, plans: list[Plan], size: int, turn: int) -> Slots:
    """Return sample number `turn` of the coalitions of one size.

    Every second sample starts with a repair's targets and receivers, which are sent the most data.
    A purely random sample could miss what they learn.
    """
    plan = plans[turn] if turn < len(plans) and turn % 2 == 0 else None
    exposed = [*plan.targets, *(piece.receiver for piece in plan.pieces)] if plan else []
    return tuple(sorted(list(dict.fromkeys([*exposed, *_shuffled(scheme.slots, turn)]))[:size]))


def _helpers(scheme: Scheme, kind: Repair, targets: int) -> int:
    return scheme.need if kind is Repair.NAIVE else own_helpers(scheme, targets)


def _some(every: Iterator[T], pick: Callable[[int], T], limit: int) -> tuple[list[T], bool]:
    """Return all the items if there are at most `limit`, or else a sample and True."""
    first = list(islice(every, limit + 1))
    if len(first) <= limit:
        return first, False
    return list(dict.fromkeys(map(pick, islice(count(), limit)))), True


def _cost(scheme: Scheme, lanes: int) -> float:
    size = lanes * (scheme.message + scheme.keys) / 100
    return 1 + size**2 + scheme.n**2 / 200


def _between(scheme: Scheme) -> int:
    """Return how many sizes of coalition learn something, but perhaps not everything."""
    return max(1, scheme.need - scheme.hide - 1)


def _coalitions_max(scheme: Scheme, effort: int) -> int:
    return max(
        2, min(_COALITIONS_PER_SIZE, int(effort / _cost(scheme, scheme.n - scheme.hide) / 4))
    )


def _subsets(slots: Slots, smallest: int, largest: int) -> Iterator[Slots]:
    for size in range(smallest, largest + 1):
        yield from combinations(slots, size)


def _others(scheme: Scheme, slots: Slots) -> Slots:
    return tuple(slot for slot in scheme.slots if slot not in slots)


def _shuffled(slots: Slots, turn: int) -> Slots:
    return tuple(sorted(slots, key=lambda slot: hashlib.sha256(f"{turn} {slot}".encode()).digest()))
