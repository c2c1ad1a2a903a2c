"""A secure minimum-storage cooperative code for pairs: need = together = 2, and hide = 1.

The code has the same sizes as that of Koyluoglu, Rawat and Vishwanath, "Secure Cooperative
Regenerating Codes for Distributed Storage Systems", section IV-B, but other coefficients. In
characteristic 2, the paper's coefficients store message symbols in the clear, and cannot repair
most pairs.

Node i stores aⱼ + x_ij·bⱼ for j < n - 2; the a are keys and the b message. With
R(h, f)ⱼ = 1 / (x_hj + x_fj), helper h sends its share dotted with R(h, f). That equals f's share
dotted with the same, plus Σbⱼ: the interference lines up in one unknown. The other target supplies
the last equation. An attacker who watches a node's repair also learns Σbⱼ, so with `watched=1` the
last b is a key.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from reknit_coding.algebra import field, linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import Scheme, Settings, message_first, require

_OFFSET = 35  # With this offset in x_ij, every pair can be repaired for each allowed n.


class MscrPair(Scheme):
    """Any two nodes read, and two lost nodes are rebuilt together with little traffic."""

    family = "mscr-pair"
    examples = ("n=6,watched=1",)
    together = 2

    def __init__(self, *, n: int, watched: int) -> None:
        require(4 <= n <= 16, "n must be from 4 to 16")
        require(watched <= 1, "watched must be 0 or 1")
        alpha, self._watched = n - 2, watched
        self._x = {
            i: [field.times(i, i ^ (_OFFSET + j)) for j in range(alpha)] for i in range(1, n + 1)
        }
        code = np.block(
            [[linear.identity(alpha), np.diag(linear.row(*x)[0])] for x in self._x.values()]
        )
        is_message = [False] * alpha + [j < alpha - watched for j in range(alpha)]
        super().__init__(
            n=n,
            need=2,
            hide=1,
            message=alpha - watched,
            generator=linear.product(code, message_first(is_message)),
        )
        self.cheap_helpers = n - 2

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        yield {"n": n, "watched": 1}

    def helper_projection(self, helper: int, target: int) -> Matrix:
        pairs = zip(self._x[helper], self._x[target], strict=True)
        return linear.row(*(field.reciprocal(ours ^ theirs) for ours, theirs in pairs))

    def exchange(self, sender: int, receiver: int) -> Matrix:
        helpers = [slot for slot in self.slots if slot not in (sender, receiver)]
        downloads = {helper: self.helper_projection(helper, sender) for helper in helpers}
        wanted = self.helper_projection(receiver, sender)
        weights = linear.solve(np.vstack(list(downloads.values())), wanted)
        return linear.product(weights, self.projected_rows(downloads))

    def capacities(self) -> dict[str, Fraction]:
        """Add the bound of the paper's Proposition 10."""
        bound = Fraction(self.alpha - self._watched)
        return super().capacities() | {f"any such code with {self._watched} watched": bound}
