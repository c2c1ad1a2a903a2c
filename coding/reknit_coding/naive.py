"""Repair with no secrecy: helpers send straight to the target.

No node runs this. It is the baseline that the auditor measures secure repair against.
"""

from reknit_coding.plan import Piece, Plan, Share, Step
from reknit_coding.scheme import Projections, Scheme
from reknit_coding.two_round import repair_map


def naive_plan(scheme: Scheme, helpers: Projections, target: int) -> Plan:
    share = Share(scheme.alpha)
    pieces = {h: Piece(1, h, target, len(projection)) for h, projection in helpers.items()}
    steps = [Step(h, (share,), helpers[h], (piece,)) for h, piece in pieces.items()]
    rebuild = repair_map(scheme, helpers, (target,))
    steps.append(Step(target, tuple(pieces.values()), rebuild, (share,)))
    return Plan("naive", scheme, 1, tuple(steps))
