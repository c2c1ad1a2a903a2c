"""GF(256^degree), as matrices over GF(256).

An element is its `degree` coefficients in the powers of β, a root of the modulus. Here each element
appears as the matrix that multiplies by that element. So a code over the large field becomes a code
over bytes when each entry is replaced by its matrix. A matrix's first column is the element itself.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count

import numpy as np

from reknit_coding.algebra import linear
from reknit_coding.algebra.kernel import Matrix

# By degree, the coefficients of the field's modulus: lowest power first, without the leading term.
# Changing one would make stored shares unreadable.
_SMALL_MODULI = {2: (32, 1), 3: (2, 0, 0), 4: (7, 1, 0, 1), 5: (2, 0, 0, 0, 0)}


class Extension:
    """The field GF(256^degree), with its elements `one` and `root` (β) as matrices."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.one = linear.identity(degree)
        self.root = _companion(modulus(degree))

    def scalar(self, byte: int) -> Matrix:
        return self.one * np.uint8(byte)

    def inverse(self, element: Matrix) -> Matrix:
        return linear.solve(element, self.one)


def power(element: Matrix, exponent: int) -> Matrix:
    result = linear.identity(len(element))
    for bit in f"{exponent:b}":
        result = linear.product(result, result)
        if bit == "1":
            result = linear.product(result, element)
    return result


@cache
def modulus(degree: int) -> tuple[int, ...]:
    """Return the first irreducible polynomial of a fixed sequence, without its leading term."""
    return _SMALL_MODULI.get(degree) or next(filter(_is_irreducible, _candidates(degree)))


def _candidates(degree: int) -> Iterator[tuple[int, ...]]:
    """Yield x^degree + x³ + x + c for each c, and then dense polynomials from SHAKE-128."""
    for constant in range(1, 256):
        yield (constant, 1, 0, 1, *[0] * (degree - 4))
    for counter in count():
        yield tuple(hashlib.shake_128(f"reknit modulus {degree} {counter}".encode()).digest(degree))


def _companion(coefficients: Sequence[int]) -> Matrix:
    matrix = np.eye(len(coefficients), k=-1, dtype=np.uint8)
    matrix[:, -1] = coefficients
    return matrix


def _is_irreducible(coefficients: Sequence[int]) -> bool:
    """Say whether a polynomial is irreducible, by Berlekamp's test.

    Modulo the polynomial, raising to the 256th power is a linear map. The map is invertible when no
    factor is repeated, and fixes one dimension for each factor.
    """
    degree, step = len(coefficients), power(_companion(coefficients), 256).T
    images = [linear.identity(degree)[:1]]
    for _ in range(degree - 1):
        images.append(linear.product(images[-1], step))
    frobenius = np.vstack(images)
    fixed = degree - linear.rank(frobenius ^ linear.identity(degree))
    return fixed == 1 and linear.rank(frobenius) == degree
