"""A secure minimum-bandwidth regenerating code: a lost node downloads exactly what it stores.

Kurihara and Kuwakado, "Secure Regenerating Codes Based on Rashmi-Shah-Kumar MBR Codes". With
d = helpers, node i stores M·φᵢ, where φᵢ = (1, i, ..., i^(d-1)) and M is a symmetric d by d matrix
that is zero where both indices exceed `need`. Helper h sends φ_f·M·φ_h to target f. By symmetry
that is a part of f's own share, so f learns nothing else, and one round is safe.

The keys are the last `hide` free cells of each column, or with `keys=rows` the first `hide` rows,
as Shah, Rashmi and Kumar place them.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import Literal

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix
from reknit_coding.schemes.scheme import (
    Projections,
    Scheme,
    Settings,
    Slots,
    message_first,
    require,
    require_threshold,
    require_usable,
)


class Mbr(Scheme):
    """Repairs in one round with the least traffic possible, and stores more for it."""

    family = "mbr"
    examples = ("n=5,need=3,hide=2,helpers=4", "n=7,need=4,hide=2,helpers=6")

    def __init__(
        self,
        *,
        n: int,
        need: int,
        hide: int,
        helpers: int,
        keys: Literal["columns", "rows"] = "columns",
    ) -> None:
        require_threshold(n, need, hide)
        require(need <= helpers < n, "helpers must be from need to n - 1")
        require_usable(n, helpers, need * helpers - need * (need - 1) // 2)
        cells = [(i, j) for j in range(helpers) for i in range(min(j + 1, need))]
        is_message = [
            i >= hide if keys == "rows" else i < min(j + 1, need) - hide for i, j in cells
        ]
        self._phi = linear.vandermonde(range(1, n + 1), helpers)
        code = np.zeros((n, helpers, len(cells)), np.uint8)
        for column, (i, j) in enumerate(cells):
            code[:, i, column], code[:, j, column] = self._phi[:, j], self._phi[:, i]
        super().__init__(
            n=n,
            need=need,
            hide=hide,
            message=sum(is_message),
            generator=linear.product(code.reshape(-1, len(cells)), message_first(is_message)),
        )
        self.cheap_helpers = helpers

    @classmethod
    def candidates(cls, n: int, need: int, hide: int) -> Iterator[Settings]:
        for helpers in sorted({need, n - 1}):
            yield {"n": n, "need": need, "hide": hide, "helpers": helpers}

    def helper_projection(self, helper: int, target: int) -> Matrix:
        return self._phi[target - 1 : target]

    def reader_projections(self, readers: Slots) -> Projections:
        """Each reader omits its first `hide` symbols, and any that M's symmetry makes redundant."""
        symbols = linear.identity(self.alpha)
        return {slot: symbols[max(place, self.hide) :] for place, slot in enumerate(readers)}

    def capacities(self) -> dict[str, Fraction]:
        cut_set = sum(self.alpha - i for i in range(self.hide, self.need))
        return super().capacities() | {"any code with this repair traffic": Fraction(cut_set)}
