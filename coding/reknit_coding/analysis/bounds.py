"""Published bounds on the traffic of a repair or a read, in symbols (bytes) per stripe."""

from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from reknit_coding.protocols.repair import Roles, contributions, repair_plan
from reknit_coding.schemes.scheme import Scheme, Slots


class RepairBounds(NamedTuple):
    """Figures to compare one repair's traffic with, in symbols per stripe."""

    plain: int
    """What the same repair sends with no secrecy."""
    lower: Fraction
    """No secure repair sends less."""
    upper: Fraction
    """Huang and Bruck's upper bound for their two-round repair, run for one target at a time."""


@lru_cache(maxsize=64)
def repair_bounds(scheme: Scheme, roles: Roles) -> RepairBounds:
    """Return the bounds on the traffic of a repair with these roles.

    The lower bound is Huang and Bruck's Theorem 4, for schemes that store no more than they must.
    For any other scheme, the bound is only that each target must receive a share. The upper bound
    counts the pieces that a node keeps for itself, so a real repair sends (n - 1) / n of it.
    """
    n, hide, alpha, targets = scheme.n, scheme.hide, scheme.alpha, roles.targets
    if roles.receivers:
        plain = _download(scheme, roles.helpers, targets)
        each = sum(_download(scheme, roles.helpers, (target,)) for target in targets)
    else:
        plain = each = sum(piece.rows for piece in repair_plan(scheme, roles).pieces)
    lower = Fraction(alpha * len(targets))
    if scheme.message == (scheme.need - hide) * alpha:
        lower = max(lower, Fraction((n - 1) * plain, 2 * (n - hide - 1)))
    return RepairBounds(plain, lower, Fraction((each + alpha * len(targets)) * n, n - hide))


def least_read(scheme: Scheme, readers: int) -> Fraction:
    """Return the least that a client can download from this many nodes."""
    return Fraction(scheme.message * readers, readers - scheme.hide)


def least_plain_repair(scheme: Scheme, helpers: int, together: int = 1) -> Fraction:
    """Return the least that each target can download, with no secrecy, by the cut-set bound."""
    inputs, need, alpha = scheme.message + scheme.keys, scheme.need, scheme.alpha
    if inputs == need * alpha:
        return Fraction((helpers + together - 1) * alpha, helpers + together - need)
    if together > 1:
        return Fraction(alpha)
    # If each helper sends β symbols, the i-th node of a read adds min(alpha, (helpers - i)·β)
    # symbols at most. Solve for β at the tightest cut.
    cuts = (
        Fraction(inputs - full * alpha, sum(helpers - i for i in range(full, need)))
        for full in range(need)
    )
    return max(Fraction(alpha), helpers * max(cuts))


def one_round_tradeoff(n: int, need: int, hide: int) -> list[tuple[Fraction, Fraction]]:
    """Return the corners of the curve of least storage against repair traffic, per secret byte.

    This is the cut-set bound of Pawar, El Rouayheb and Ramchandran, for one lost node and all the
    others as helpers. It covers only stored data, so not every point of it can be reached.
    """
    helpers, corners = n - 1, []
    for alpha in range(helpers - need + 1, helpers - hide + 1):
        message = sum(min(alpha, helpers - i) for i in range(hide, need))
        corners.append((Fraction(n * alpha, message), Fraction(helpers, message)))
    return corners


def _download(scheme: Scheme, helpers: Slots, targets: Slots) -> int:
    return sum(map(len, contributions(scheme, helpers, targets).values()))
