"""Three small codes on four nodes, at corners of the tradeoff between storage and repair traffic.

They are Tables I to III of the paper by Tandon and others on secure storage with exact repair. They
hide the secret from one node's stored data, but not from what that node downloads in the code's own
repair. So here that repair runs inside the two-round protocol. Each table needed a correction,
which docs/papers.md describes.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import Scheme, Settings, require


class _Table(NamedTuple):
    """One of the paper's codes, whose stored symbols are sums of precoded symbols x1, x2, ..."""

    need: int
    message: int
    precode: list[list[int]]
    """Each precoded symbol x, in terms of message and keys."""
    nodes: list[list[list[int]]]
    """Each node's symbols, as sums of x numbered from 1."""
    sends: list[list[list[list[int]]]]
    """For each target, what each other node in turn sends, as sums of its symbols."""


def _sums(terms: list[list[int]], columns: int) -> Matrix:
    return np.array([[column + 1 in term for column in range(columns)] for term in terms], np.uint8)


_FIRST, _SECOND, _BOTH = [[1]], [[2]], [[1, 2]]
# What a helper sends in Table III, by its distance from the target around the cycle of nodes.
_NEXT, _OPPOSITE, _LAST = [[1], [3]], [[2], [3]], [[1], [2]]
_TABLES = {
    1: _Table(
        need=2,
        message=2,
        precode=[[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 2, 0], [0, 1, 0, 2]],
        nodes=[[[1], [2]], [[3], [4]], [[1, 3], [2, 4]], [[1, 4], [2, 3, 4]]],
        sends=[
            [_FIRST, _FIRST, _BOTH],
            [_FIRST, _FIRST, _FIRST],
            [_FIRST, _FIRST, _SECOND],
            [_FIRST, _SECOND, _BOTH],
        ],
    ),
    2: _Table(
        need=3,
        message=2,
        precode=[[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        nodes=[[[1, 3]], [[2, 3]], [[1, 2, 3]], [[3]]],
        sends=[[_FIRST] * 3] * 4,
    ),
    3: _Table(
        need=3,
        message=5,
        precode=_sums([[6], [7], [8], [1, 6], [2, 7], [3, 6], [4, 8], [5, 7]], 8).tolist(),
        nodes=[[[1], [2], [6, 7]], [[3], [4], [1, 8]], [[5], [6], [2, 3]], [[7], [8], [4, 5]]],
        sends=[
            [_NEXT, _OPPOSITE, _LAST],
            [_LAST, _NEXT, _OPPOSITE],
            [_OPPOSITE, _LAST, _NEXT],
            [_NEXT, _OPPOSITE, _LAST],
        ],
    ),
}


class Tandon(Scheme):
    """Three codes on four nodes that are provably best at what they store and send."""

    family = "tandon"
    examples = ("table=1", "table=2", "table=3")

    def __init__(self, *, table: int) -> None:
        require(table in _TABLES, "table must be 1, 2 or 3")
        self._table = found = _TABLES[table]
        code = np.vstack([_sums(node, len(found.precode)) for node in found.nodes])
        super().__init__(
            n=4,
            need=found.need,
            hide=1,
            message=found.message,
            generator=linear.product(code, np.array(found.precode, np.uint8)),
        )
        self.cheap_helpers = 3

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        yield from ({"table": table} for table in _TABLES)

    def helper_projection(self, helper: int, target: int) -> Matrix:
        return _sums(self._table.sends[target - 1][helper - 1 - (helper > target)], self.alpha)

    def capacities(self) -> dict[str, Fraction]:
        """Add the bound of the paper's Theorems 2 and 3, for an eavesdropper on stored data."""
        alpha, beta = self.alpha, len(self.helper_projection(2, 1))
        bound = Fraction(min(alpha, 2 * beta))
        if self.need == 3:
            bound = min(bound + min(alpha, beta), Fraction(alpha + 6 * beta, 3))
        return super().capacities() | {"any exact-repair code with this traffic": bound}
