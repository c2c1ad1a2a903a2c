"""Linear algebra over GF(256), on the coefficient matrices of schemes and plans.

These matrices are not secret. `kernel` applies them to secrets and shares.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import numpy as np

from reknit_coding.algebra import field, kernel
from reknit_coding.algebra.kernel import Matrix


class Unsolvable(ValueError):
    """The given rows do not determine the rows that are wanted."""


def zeros(rows: int, columns: int) -> Matrix:
    return np.zeros((rows, columns), np.uint8)


def identity(size: int) -> Matrix:
    return np.eye(size, dtype=np.uint8)


def vandermonde(points: Iterable[int], columns: int) -> Matrix:
    """Return one row (1, x, x², ...) for each point x."""
    rows = [list(accumulate([x] * (columns - 1), field.times, initial=1)) for x in points]
    return np.array(rows, np.uint8)


def cauchy(row_points: Iterable[int], column_points: Sequence[int]) -> Matrix:
    """Return the matrix 1 / (x + y). If all points differ, every square submatrix is invertible."""
    rows = [[field.reciprocal(x ^ y) for y in column_points] for x in row_points]
    return np.array(rows, np.uint8)


def row(*entries: int) -> Matrix:
    return np.array([entries], np.uint8)


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    result = zeros(sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks))
    top = left = 0
    for block in blocks:
        result[top : top + len(block), left : left + block.shape[1]] = block
        top, left = top + len(block), left + block.shape[1]
    return result


def on_lanes(matrix: Matrix, lanes: int) -> Matrix:
    """Return the matrix that applies `matrix` to each of `lanes` stripes at once.

    Its rows and columns are interleaved: symbol s of lane l is at s * lanes + l.
    """
    result = zeros(len(matrix) * lanes, matrix.shape[1] * lanes)
    for lane in range(lanes):
        result[lane::lanes, lane::lanes] = matrix
    return result


def product(left: Matrix, right: Matrix) -> Matrix:
    if left.shape[1] != len(right):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    rows, width = len(left), right.shape[1]
    if not (left.size and right.size):
        return zeros(rows, width)
    [result] = kernel.multiply(left, [np.ascontiguousarray(right)], width, [rows])
    return np.frombuffer(result, np.uint8).reshape(rows, width)


def echelon(matrix: Matrix) -> Matrix:
    """Return the non-zero rows of the reduced row echelon form."""
    if not matrix.size or len(kernel.kernels()) == 1:
        return echelon_with_numpy(matrix)
    from reknit_coding import _native

    work = np.ascontiguousarray(matrix[matrix.any(axis=1)])
    return work[: _native.echelon(work, work.shape[1])]


def echelon_with_numpy(matrix: Matrix) -> Matrix:
    work = matrix[matrix.any(axis=1)]
    done = 0
    for column in np.flatnonzero(work.any(axis=0)):
        holders = np.flatnonzero(work[:, column])
        if not holders.size or holders[-1] < done:
            continue
        pivot = holders[np.searchsorted(holders, done)]
        scale = np.array([[field.reciprocal(int(work[pivot, column]))]], np.uint8)
        unit = product(scale, work[pivot : pivot + 1, column:])
        work[holders, column:] ^= product(work[holders, column : column + 1], unit)
        work[pivot] = work[done]
        work[done, :column], work[done, column:] = 0, unit
        done += 1
    return work[:done]


def pivots(reduced: Matrix) -> list[int]:
    """Return the column of each row's first non-zero entry."""
    return [int(column) for column in (reduced != 0).argmax(axis=1)] if reduced.size else []


def rank(matrix: Matrix) -> int:
    return len(echelon(matrix))


def annihilator(rows: Matrix) -> Matrix:
    """Return a basis of the combinations of these rows that come to zero."""
    reduced = echelon(np.hstack([rows, identity(len(rows))]))
    return reduced[~reduced[:, : rows.shape[1]].any(axis=1), rows.shape[1] :]


def solve(rows: Matrix, wanted: Matrix) -> Matrix:
    """Return X with X @ rows == wanted. Raises Unsolvable when `rows` do not span `wanted`."""
    reduced = echelon(np.hstack([rows.T, wanted.T]))
    used = pivots(reduced)
    if used and used[-1] >= len(rows):
        raise Unsolvable("these rows do not determine what is wanted")
    solution = zeros(len(wanted), len(rows))
    solution[:, used] = reduced[:, len(rows) :].T
    return solution
