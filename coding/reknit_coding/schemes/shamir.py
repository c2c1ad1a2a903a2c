"""Shamir's sharing: the message is a polynomial's constant term, and node i stores its value at i.

Each share is as large as the secret, and anything short of `need` shares says nothing.
"""

from reknit_coding.algebra import linear
from reknit_coding.schemes.scheme import Scheme, require_threshold


class Shamir(Scheme):
    """Shamir's sharing: the simplest, and the most that `need` can hide."""

    family = "shamir"
    examples = ("n=5,need=3",)

    def __init__(self, *, n: int, need: int) -> None:
        require_threshold(n, need, need - 1)
        super().__init__(
            n=n,
            need=need,
            hide=need - 1,
            message=1,
            generator=linear.vandermonde(range(1, n + 1), need),
        )
