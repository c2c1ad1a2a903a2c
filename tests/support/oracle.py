"""GF(256) by galois: the independent answer that our own arithmetic is held to."""

from functools import cache

import galois
import numpy as np


@cache
def gf256():
    return galois.GF(2**8, irreducible_poly=0x11D)


@cache
def _products():
    elements = gf256().elements
    return np.asarray(np.multiply.outer(elements, elements))


def product(left, right):
    terms = _products()[left[:, :, None], right[None, :, :]]
    return np.bitwise_xor.reduce(terms, axis=1)


def rank(matrix):
    return int(np.linalg.matrix_rank(gf256()(matrix))) if matrix.size else 0
