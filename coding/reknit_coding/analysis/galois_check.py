"""Gaussian elimination by the galois library, to cross-check audits without our own kernel.

galois takes seconds and hundreds of megabytes to load, so no service imports this module.
"""

import galois
import numpy as np

from reknit_coding.algebra import field
from reknit_coding.algebra.kernel import Matrix


def echelon(matrix: Matrix) -> Matrix:
    """Return the non-zero rows of the reduced row echelon form."""
    if not matrix.size:
        return matrix[:0]
    elements = galois.GF(2**8, irreducible_poly=field.POLYNOMIAL)(matrix)
    reduced = np.asarray(elements.row_reduce(), np.uint8)
    return reduced[reduced.any(axis=1)]
