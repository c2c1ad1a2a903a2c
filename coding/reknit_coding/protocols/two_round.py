"""The two-round repair, which is safe for any linear scheme.

A lost share is a linear function of what its helpers hold. In round one, each helper hides its
part among the receivers with a ramp sharing of its own, which no `hide` of them can open. That
sharing is linear, so when each receiver applies the repair function to the pieces that it got, the
results are a sharing of the lost share. In round two they go to the target, which decodes them.

With r receivers, one sharing carries r - hide stripes, and that number is the plan's `lanes`.

This is Constructions 2, 4 and 5 of Huang and Bruck, "Generic Secure Repair for Distributed
Storage", as one function. Unlike in the paper, a single round one serves several targets.
"""

from collections.abc import Iterator

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.protocols.plan import SCRATCH, Input, Keys, Piece, Plan, Share, Step, UnsafePlan
from reknit_coding.schemes.scheme import Projections, Scheme, Slots


def two_round_plan(scheme: Scheme, helpers: Projections, receivers: Slots, targets: Slots) -> Plan:
    """Plan the repair of `targets` from what `helpers` contribute."""
    if len(receivers) <= scheme.hide:
        raise UnsafePlan(
            f"{scheme.hide + 1} receivers are needed to hide a share, not {len(receivers)}"
        )
    lanes = len(receivers) - scheme.hide
    sharing = linear.vandermonde(receivers, len(receivers))
    rebuild = repair_map(scheme, helpers, targets)
    unshare = linear.solve(sharing, linear.identity(len(receivers))[:lanes])

    steps = [
        step
        for helper, projection in helpers.items()
        for step in _deal(helper, projection, receivers, sharing, lanes)
    ]
    for receiver in receivers:
        pieces = tuple(Piece(1, h, receiver, len(p)) for h, p in helpers.items())
        results = tuple(Piece(2, receiver, target, scheme.alpha) for target in targets)
        steps.append(Step(receiver, pieces, rebuild, results))
    decode = np.hstack([_per_symbol(column[:, None], scheme.alpha) for column in unshare.T])
    for target in targets:
        results = tuple(Piece(2, receiver, target, scheme.alpha) for receiver in receivers)
        steps.append(Step(target, results, decode, (Share(scheme.alpha * lanes),)))
    return Plan("two-round", scheme, lanes, tuple(steps))


def repair_map(scheme: Scheme, helpers: Projections, targets: Slots) -> Matrix:
    """Return the matrix from the helpers' contributions to the targets' shares."""
    try:
        return linear.solve(scheme.projected_rows(helpers), scheme.rows(*targets))
    except linear.Unsolvable:
        raise UnsafePlan(f"slots {tuple(helpers)} cannot rebuild slots {targets}") from None


def _deal(
    helper: int, projection: Matrix, receivers: Slots, sharing: Matrix, lanes: int
) -> Iterator[Step]:
    """Yield a helper's round-one steps: project its share, and share that among the receivers."""
    symbols, alpha = projection.shape
    source: Input = Share(alpha * lanes)
    if not np.array_equal(projection, linear.identity(alpha)):
        projected = Piece(SCRATCH, helper, helper, symbols * lanes)
        yield Step(helper, (source,), linear.on_lanes(projection, lanes), (projected,))
        source = projected
    keys = Keys(f"helper {helper}", symbols * (len(receivers) - lanes))
    matrix = np.block(
        [
            [_per_symbol(row[None, :lanes], symbols), _per_symbol(row[None, lanes:], symbols)]
            for row in sharing
        ]
    )
    yield Step(
        helper, (source, keys), matrix, tuple(Piece(1, helper, r, symbols) for r in receivers)
    )


def _per_symbol(matrix: Matrix, symbols: int) -> Matrix:
    return linear.block_diagonal([matrix] * symbols)
