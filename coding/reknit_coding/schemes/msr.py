"""Secret sharing with the least possible traffic for both repairs and reads.

Huang and Bruck, "Secret Sharing with Optimal Decoding and Repair Bandwidth": Construction 2, of
which Construction 1 is the case τ = 1, made into a sharing by Theorem 1. An MDS array code has n +
k nodes. The last k hold the message and are never stored, and the first `hide` hold the keys.

A coordinate has one digit for each stored node, and one for each of τ groups of message nodes. Each
coordinate is a Reed-Solomon code in which a node's point λ depends on that node's digit alone.
Summing over a digit therefore folds every other node into one symbol, while the nodes of that digit
stay apart and can be solved for.
"""

from collections.abc import Iterator
from itertools import accumulate, product
from math import gcd, prod

import numpy as np

from reknit_coding.algebra import field, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import (
    Projections,
    Scheme,
    Settings,
    Slots,
    require,
    require_threshold,
    require_usable,
)


class Msr(Scheme):
    """Stores as little as ramp, and repairs and reads with less traffic."""

    family = "msr"
    examples = (
        "n=5,need=3,hide=1,helpers=4,readers=5",
        "n=5,need=3,hide=2,helpers=4,readers=5",
        "n=7,need=5,hide=1,helpers=5,readers=7",
    )

    def __init__(self, *, n: int, need: int, hide: int, helpers: int, readers: int) -> None:
        require_threshold(n, need, hide)
        require(need <= helpers < n, "helpers must be from need to n - 1")
        require(need <= readers <= n, "readers must be from need to n")
        k, s = need - hide, helpers + 1 - need
        theta = gcd(k, readers - hide)
        tau = k // theta
        delta = (readers - hide) // theta - tau
        self._radixes = [s] * n + [delta + g for g in range(1, tau + 1)]
        alpha = prod(self._radixes)
        require_usable(n, alpha, need * alpha)
        # Each node's digit. For message nodes, the paper's formula has a floor where it needs a
        # ceiling, which is corrected here.
        digits = [*range(n), *(n + i // theta for i in range(k))]
        firsts = list(accumulate((self._radixes[digit] for digit in digits), initial=1))
        require(firsts[-1] - 1 <= field.POINTS_MAX, f"it would need {firsts[-1] - 1} points of 255")

        self._coordinates = np.array(list(product(*map(range, self._radixes))))
        generator = linear.zeros(n * alpha, need * alpha)
        for a, coordinate in enumerate(self._coordinates):
            points = [firsts[node] + int(coordinate[digit]) for node, digit in enumerate(digits)]
            generator[a::alpha, a::alpha] = _systematic(points, n, hide)
        super().__init__(n=n, need=need, hide=hide, message=k * alpha, generator=generator)
        self.cheap_helpers, self.cheap_readers = helpers, readers

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        for helpers, readers in sorted(set(product((need, n - 1), (need, n))) - {(need, need)}):
            yield {"n": n, "need": need, "hide": hide, "helpers": helpers, "readers": readers}

    def helper_projection(self, helper: int, target: int) -> Matrix:
        return self._sums(target - 1, [])

    def reader_projections(self, readers: Slots) -> Projections:
        """Every reader sends sums over each message digit.

        Sums in which an earlier message digit is at its maximum follow from the rest, and are left
        out.
        """
        digits = range(self.n, len(self._radixes))
        sums = [self._sums(digit, list(range(self.n, digit))) for digit in digits]
        return dict.fromkeys(readers, np.vstack(sums))

    def _sums(self, digit: int, below_maximum: list[int]) -> Matrix:
        limits = np.array(self._radixes)[below_maximum] - 1
        wanted = (self._coordinates[:, below_maximum] < limits).all(axis=1)
        starts = np.flatnonzero(wanted & (self._coordinates[:, digit] == 0))
        sums = linear.zeros(len(starts), self.alpha)
        for value in range(self._radixes[digit]):
            sums[range(len(starts)), starts + value * prod(self._radixes[digit + 1 :])] = 1
        return sums


def _systematic(points: list[int], n: int, hide: int) -> Matrix:
    """Return one coordinate of the stored nodes, in terms of the message and key nodes."""
    checks = linear.vandermonde(points, n - hide)
    inputs = np.vstack([checks[n:], checks[:hide]])
    keys = linear.identity(len(inputs))[len(inputs) - hide :]
    return np.vstack([keys, linear.solve(checks[hide:n], inputs).T])
