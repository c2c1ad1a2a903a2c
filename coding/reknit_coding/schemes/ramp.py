"""Ramp sharing: one polynomial carries several message symbols.

The message is in the low `need - hide` coefficients and keys fill the high `hide`. Node i stores
the value at i. Any `hide` values are masked by the keys, whose columns form a scaled Vandermonde
matrix; between `hide` and `need` nodes learn part of the message.
"""

from reknit_coding.algebra import linear
from reknit_coding.schemes.scheme import Scheme, require_threshold


class Ramp(Scheme):
    """Hides from fewer nodes than Shamir, and stores the least that is possible."""

    family = "ramp"
    examples = ("n=5,need=3,hide=1", "n=9,need=6,hide=2")

    def __init__(self, *, n: int, need: int, hide: int) -> None:
        require_threshold(n, need, hide)
        super().__init__(
            n=n,
            need=need,
            hide=hide,
            message=need - hide,
            generator=linear.vandermonde(range(1, n + 1), need),
        )
