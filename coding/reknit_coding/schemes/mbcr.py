"""A secure minimum-bandwidth cooperative code: nodes that are rebuilt together help each other.

Koyluoglu, Rawat and Vishwanath, "Secure Cooperative Regenerating Codes for Distributed Storage
Systems", with k = need, d = helpers and t = together. Both of its codes are a grid F(i, j), of
which node i knows row i and column i. Any d entries of a column determine it, and any d + t of a
row. Helper h sends F(h, f) and F(f, h) to target f. That gives f its column, from which it sends
F(g, f) to each fellow target g, and so completes g's row. All that f gets is part of its own share.

The default is section III-D, where F is a polynomial in two variables. `precode=gabidulin` is
section III-B, where column j is the parities of node j's primary data.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import product

import numpy as np

from reknit_coding.algebra import field, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.precoding import Precode, precoding
from reknit_coding.schemes.scheme import (
    Scheme,
    Settings,
    require,
    require_threshold,
    require_usable,
)


class Mbcr(Scheme):
    """Like mbr, for several nodes that are lost and rebuilt together."""

    family = "mbcr"
    examples = ("n=5,need=3,hide=1,helpers=3,together=2",)

    def __init__(
        self,
        *,
        n: int,
        need: int,
        hide: int,
        helpers: int,
        together: int,
        precode: Precode = "none",
    ) -> None:
        k, d, t = need, helpers, together
        require_threshold(n, need, hide)
        require(t >= 1, "together must be at least 1")
        require(k <= d <= n - t, "helpers must be from need to n - together")
        require(precode == "none" or n == d + t, "gabidulin needs n = helpers + together")
        require_usable(n, 2 * d + t - 1, k * (2 * d + t - k))
        self.together = t
        monomials = [(a, b) for a in range(d) for b in range(d + t) if min(a, b) < k]
        is_message = [min(a, b) >= hide for a, b in monomials]
        self._precoding = precoding(precode, is_message, n, 2 * d + t - 1)
        self._grid, code = (
            _bivariate(n, d, t, monomials) if precode == "none" else _parities(n, k, d)
        )
        super().__init__(
            n=n,
            need=need,
            hide=hide,
            message=self._precoding.message,
            generator=self._precoding.apply(code),
        )
        self.cheap_helpers = helpers

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        for t in (2, 3):
            yield {"n": n, "need": need, "hide": hide, "helpers": n - t, "together": t}

    def helper_projection(self, helper: int, target: int) -> Matrix:
        both = np.vstack([self.exchange(helper, target), self.exchange(target, helper)])
        return self.projection_onto(helper, both)

    def exchange(self, sender: int, receiver: int) -> Matrix:
        return self._precoding.apply(self._grid[receiver - 1, sender - 1][None])

    def capacities(self) -> dict[str, Fraction]:
        """Add the bound of the paper's Proposition 5."""
        width = 2 * self.cheap_helpers + self.together - self.need - self.hide
        bound = (self.need - self.hide) * width * self._precoding.degree
        return super().capacities() | {"any code with this repair traffic": Fraction(bound)}


def _bivariate(n: int, d: int, t: int, monomials: list[tuple[int, int]]) -> tuple[Matrix, Matrix]:
    """Return the grid, and the entries of it that each node stores."""
    powers = linear.vandermonde(range(1, n + 1), d + t).tolist()
    grid = np.array(
        [[[field.times(y[a], z[b]) for a, b in monomials] for z in powers] for y in powers],
        np.uint8,
    )
    steps = [(0, step) for step in range(d + t)] + [(step, 0) for step in range(1, d)]
    code = [
        grid[(i + down) % n, (i + across) % n] for i, (down, across) in product(range(n), steps)
    ]
    return grid, np.array(code)


def _parities(n: int, k: int, d: int) -> tuple[Matrix, Matrix]:
    """Return the grid and each node's stored entries, for the code of section III-B.

    Node i's primary data is k inputs of its own, and its part of d - k shared codewords.
    """
    inputs, points = linear.identity(n * k + k * (d - k)), linear.vandermonde(range(1, n + 1), k)
    groups = np.split(inputs, n + d - k)
    primary = [
        np.vstack(
            [groups[i], *(linear.product(points[i : i + 1], shared) for shared in groups[n:])]
        )
        for i in range(n)
    ]
    parity = linear.cauchy(range(n), range(n, n + d))
    grid = np.stack([linear.product(parity, data) for data in primary], axis=1)
    code = [np.vstack([primary[i], np.delete(grid[i], i, axis=0)]) for i in range(n)]
    return grid, np.vstack(code)
