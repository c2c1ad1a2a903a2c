"""Repair in which helpers send straight to the targets: a scheme's own, and the naive one.

*Helpers* hold shares, and *targets* have lost theirs. In round one each helper sends each target a
projection (some linear combinations) of its share. In a cooperative code the targets then send each
other values computed from those, in round two. Nothing is masked, so this is safe only where the
scheme's keys cover all that a target will ever be sent.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols.audit import leak_of
from reknit_coding.protocols.plan import Piece, Plan, Share, Step, UnsafePlan
from reknit_coding.schemes.scheme import Projections, Scheme, Slots

# With more sets of `hide` nodes than this, proving a scheme's own repair safe would take too long,
# so nodes use the two-round repair.
_COALITIONS_MAX = 2000


def own_helpers(scheme: Scheme, targets: int) -> int:
    """Return how many helpers the scheme's own repair takes for this many targets.

    A cooperative repair with fewer than `together` targets takes one more helper, a stand-in, for
    each target that it lacks.
    """
    return scheme.cheap_helpers + max(0, scheme.together - targets)


def own_plan(scheme: Scheme, helpers: Slots, targets: Slots) -> Plan:
    """Plan the scheme's own repair, without checking that it is safe.

    Any stand-ins (see `own_helpers`) are the last of `helpers`.
    """
    if len(helpers) != own_helpers(scheme, len(targets)) or 1 < scheme.together < len(targets):
        raise UnsafePlan(
            f"the scheme's own repair is not for {len(helpers)} helpers and {len(targets)} targets"
        )
    full, stand_ins = helpers[: scheme.cheap_helpers], helpers[scheme.cheap_helpers :]
    downloads = {
        target: {helper: scheme.helper_projection(helper, target) for helper in full}
        | {helper: _standing_in(scheme, helper, target) for helper in stand_ins}
        for target in targets
    }
    if scheme.together == 1:
        return direct_plan("one-round", scheme, downloads, {})
    exchanges = {(f, g): scheme.exchange(f, g) for f in targets for g in targets if f != g}
    return direct_plan("cooperative", scheme, downloads, exchanges)


def naive_plan(scheme: Scheme, helpers: Slots, target: int) -> Plan:
    """Plan a repair that sends whole shares to the target, as a baseline for audits only."""
    return direct_plan("naive", scheme, {target: scheme.whole_shares(helpers)}, {})


def direct_plan(
    protocol: str,
    scheme: Scheme,
    downloads: Mapping[int, Projections],
    exchanges: Mapping[tuple[int, int], Matrix],
) -> Plan:
    """Plan a repair in which helpers send straight to targets.

    `downloads` gives, for each target, what each helper sends it. `exchanges` gives what one target
    sends another, by sender and receiver.
    """
    share, inboxes = Share(scheme.alpha), dict[int, dict[Piece, Matrix]]()
    steps = []
    for helper in sorted({helper for sent in downloads.values() for helper in sent}):
        parts = {
            Piece(1, helper, target, len(sent[helper])): sent[helper]
            for target, sent in downloads.items()
            if helper in sent
        }
        steps.append(Step(helper, (share,), np.vstack(list(parts.values())), tuple(parts)))
        for piece, projection in parts.items():
            inboxes.setdefault(piece.receiver, {})[piece] = linear.product(
                projection, scheme.rows(helper)
            )
    passed = {Piece(2, f, g, len(rows)): rows for (f, g), rows in exchanges.items()}
    steps += [_solved(p.sender, inboxes[p.sender], rows, p) for p, rows in passed.items()]
    for target, inbox in inboxes.items():
        from_fellows = {piece: rows for piece, rows in passed.items() if piece.receiver == target}
        steps.append(_solved(target, inbox | from_fellows, scheme.rows(target), share))
    return Plan(protocol, scheme, 1, tuple(steps))


@lru_cache(maxsize=64)
def own_repair_is_safe(scheme: Scheme) -> bool:
    """Say whether `hide` nodes provably learn nothing from any number of the scheme's repairs.

    If a node is only ever sent parts of its own share, the repairs add nothing to what it stores,
    so no set of nodes needs to be tried.
    """
    views: dict[int, Matrix] = {}
    for slot in scheme.slots:
        views[slot] = lifetime_view(scheme, slot)
        if leak_of(scheme, views[slot]):
            return False
    if all(len(views[slot]) == linear.rank(scheme.rows(slot)) for slot in scheme.slots):
        return True
    return comb(scheme.n, scheme.hide) <= _COALITIONS_MAX and not any(
        leak_of(scheme, np.vstack([views[slot] for slot in coalition]))
        for coalition in combinations(scheme.slots, scheme.hide)
    )


def lifetime_view(scheme: Scheme, slot: int) -> Matrix:
    """Return a basis of a node's share, and of all that any other node could send it."""
    others = [other for other in scheme.slots if other != slot]
    downloads = {other: scheme.helper_projection(other, slot) for other in others}
    exchanges = [scheme.exchange(other, slot) for other in others if scheme.together > 1]
    return linear.echelon(
        np.vstack([scheme.rows(slot), scheme.projected_rows(downloads), *exchanges])
    )


def _standing_in(scheme: Scheme, helper: int, target: int) -> Matrix:
    """Return what a helper sends when it stands in for a missing fellow target.

    It sends what that target would, if its own share determines that, and otherwise what any helper
    would.
    """
    try:
        return scheme.projection_onto(helper, scheme.exchange(helper, target))
    except linear.Unsolvable:
        return scheme.helper_projection(helper, target)


def _solved(
    node: int, inbox: Mapping[Piece, Matrix], wanted: Matrix, output: Piece | Share
) -> Step:
    """Return the step in which a node computes `wanted` from the pieces in its inbox."""
    try:
        return Step(
            node, tuple(inbox), linear.solve(np.vstack(list(inbox.values())), wanted), (output,)
        )
    except linear.Unsolvable:
        raise UnsafePlan(f"slot {node} cannot be rebuilt from what it would be sent") from None
