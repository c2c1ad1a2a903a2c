"""Arithmetic on single coefficients of GF(256), with polynomial 0x11d.

Addition is XOR. These functions branch on their arguments, so they are for public values only;
secret bytes go through `kernel`.
"""

from functools import cache

POLYNOMIAL = 0x11D
# The most nodes that a scheme can have. Each node needs its own non-zero byte as an evaluation
# point: the share at zero would be the message.
POINTS_MAX = 255


def times(a: int, b: int) -> int:
    product = 0
    while b:
        if b & 1:
            product ^= a
        a = (a << 1) ^ (POLYNOMIAL if a & 0x80 else 0)
        b >>= 1
    return product


def power(base: int, exponent: int) -> int:
    result = 1
    while exponent:
        if exponent & 1:
            result = times(result, base)
        base = times(base, base)
        exponent >>= 1
    return result


@cache
def reciprocal(a: int) -> int:
    if a == 0:
        raise ZeroDivisionError("0 has no reciprocal in GF(256)")
    return power(a, 254)
