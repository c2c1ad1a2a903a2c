"""Shamir's sharing over a larger field, from which a reader needs only a part of each share.

Share i is m + Σ uⱼ(λᵢ + β)ʲ over GF(256^l), where β is a root of the modulus. With s = n - need +
1, all n nodes send about 1/s of their shares. Coefficient 0 stands in for the field trace.

`degree=l` is Construction 3 of Huang and Bruck, "Secret Sharing with Optimal Decoding and Repair
Bandwidth": λᵢ = β^(is), which nears the optimum as l grows. The default reaches it with l = s and
λᵢ = i. Coefficient 0 of share / (λᵢ + β) is then linear in m, plus a polynomial in λᵢ over bytes:
n equations in s + need - 1 unknowns.
"""

from functools import reduce

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.extension import Extension, power
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import (
    Projections,
    Scheme,
    Slots,
    require,
    require_threshold,
    require_usable,
)

DEGREE_MAX = 64  # Above this degree, finding the field's modulus would take seconds.


class Trace(Scheme):
    """Hides and stores as Shamir does, and reads less when every node is up."""

    family = "trace"
    examples = ("n=5,need=3", "n=5,need=3,degree=24")

    def __init__(self, *, n: int, need: int, degree: int | None = None) -> None:
        require_threshold(n, need, need - 1)
        require(need < n, "need must be less than n")
        self._s = s = n - need + 1
        self._is_papers = degree is not None
        if degree is not None:
            rule = f"degree must be a multiple of n - need + 1 = {s}, and at least {s * (n + 1)}"
            require(degree % s == 0 and degree >= s * (n + 1), rule)
        alpha = degree or s
        require(alpha <= DEGREE_MAX, f"the field's degree would be {alpha}, over {DEGREE_MAX}")
        require_usable(n, alpha, need * alpha)
        self._field = field = Extension(alpha)
        stored = [power(field.root, i * s) if degree else field.scalar(i) for i in range(1, n + 1)]
        self._points = [field.root, *stored]
        blocks = [[power(point ^ field.root, j) for j in range(need)] for point in stored]
        super().__init__(n=n, need=need, hide=need - 1, message=alpha, generator=np.block(blocks))
        self.cheap_readers = n

    def reader_projections(self, readers: Slots) -> Projections:
        return {slot: self._traces(slot) for slot in readers}

    def _traces(self, slot: int) -> Matrix:
        field, point = self._field, self._points[slot]
        if not self._is_papers:
            return field.inverse(point ^ field.root)[:1]
        # Scale by this slot's multiplier in the dual code, a factor that the paper's Lemma 4 omits.
        gaps = (point ^ other for i, other in enumerate(self._points) if i != slot)
        multiplier = field.inverse(reduce(linear.product, gaps))
        # The paper's polynomials are g(λ) = β^a λ^b. Both a and λ's exponent are multiples of s, so
        # each value is a power of β^s, and `steps` has those powers.
        steps = {a + slot * b for a in range(self.alpha // self._s) for b in range(self._s)}
        rows = [power(field.root, self._s * step)[:1] for step in sorted(steps)]
        return linear.echelon(linear.product(np.vstack(rows), multiplier))
