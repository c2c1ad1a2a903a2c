"""A secure minimum-storage cooperative code, with as many helpers as a read needs.

Koyluoglu, Rawat and Vishwanath, "Secure Cooperative Regenerating Codes for Distributed Storage
Systems", section IV-C. A stripe's message and random keys fill a matrix U of `together` rows and
`need` columns. Node i stores U·vᵢ, with vᵢ = (1, i, i², ...). Up to `together` lost nodes, the
*targets*, are rebuilt at once. With φ_f = (1, f, f², ...), each of `need` helpers h sends φ_f·U·v_h
to target f, which interpolates φ_f·U and sends φ_f·U·v_g to each other target g.

The paper gives each target the row of U that matches its position among the targets. A node that is
repaired twice, in different positions, then sees everything. So here each target gets a fixed
combination of the rows, φ_f = (1, f, f², ...), which depends only on the node.

A *watched* node is one whose repair traffic an attacker sees. It reveals all of φ_f·U, so each
watched node costs a row of keys.
"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import product

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.precoding import Precode, precoding
from reknit_coding.schemes.scheme import (
    Scheme,
    Settings,
    require,
    require_threshold,
    require_usable,
)


class Mscr(Scheme):
    """Rebuilds several nodes together, each from a small part of `need` shares."""

    family = "mscr"
    examples = ("n=5,need=3,hide=1,watched=1,together=2",)

    def __init__(
        self,
        *,
        n: int,
        need: int,
        hide: int,
        watched: int,
        together: int,
        precode: Precode = "none",
    ) -> None:
        require_threshold(n, need, hide)
        require(1 <= together <= n - need, "together must be from 1 to n - need")
        require(watched <= hide, "watched must be at most hide")
        require(watched < together, "watched must be less than together, or nothing is secret")
        require_usable(n, together, need * together)
        self.together, self._watched = together, watched
        is_message = [j >= watched and e >= hide for e, j in product(range(need), range(together))]
        self._precoding = precoding(precode, is_message, n, together)
        self._phi = linear.vandermonde(range(1, n + 1), together)
        code = linear.on_lanes(linear.vandermonde(range(1, n + 1), need), together)
        super().__init__(
            n=n,
            need=need,
            hide=hide,
            message=self._precoding.message,
            generator=self._precoding.apply(code),
        )

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        for together in sorted({hide + 1, n - need}):
            yield {"n": n, "need": need, "hide": hide, "watched": hide, "together": together}

    def helper_projection(self, helper: int, target: int) -> Matrix:
        return linear.on_lanes(self._phi[target - 1 : target], self._precoding.degree)

    def exchange(self, sender: int, receiver: int) -> Matrix:
        return linear.product(self.helper_projection(receiver, sender), self.rows(receiver))

    def capacities(self) -> dict[str, Fraction]:
        """Return the bounds on a stripe's `message`, with this family's own (Proposition 9)."""
        seen = self._precoding.degree if self._watched else 0
        bound = Fraction((self.need - self.hide) * (self.alpha - seen))
        return super().capacities() | {f"any such code with {self._watched} watched": bound}
