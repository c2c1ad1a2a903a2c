"""Linear algebra over GF(256), on public coefficients."""

from collections.abc import Iterable, Sequence

import numpy as np

from reknit_coding import field, kernel
from reknit_coding.kernel import Matrix


class Unsolvable(ValueError):
    """The rows at hand do not determine the rows that are wanted."""


def zeros(rows: int, columns: int) -> Matrix:
    return np.zeros((rows, columns), np.uint8)


def identity(size: int) -> Matrix:
    return np.eye(size, dtype=np.uint8)


def vandermonde(points: Iterable[int], columns: int) -> Matrix:
    """Return one row (1, x, x², ...) for each point x."""
    return np.array([[field.power(x, j) for j in range(columns)] for x in points], np.uint8)


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    result = zeros(sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks))
    row = column = 0
    for block in blocks:
        result[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return result


def on_lanes(matrix: Matrix, lanes: int) -> Matrix:
    """Apply `matrix` to each of `lanes` stripes, whose rows alternate: symbol first, then lane."""
    return np.kron(matrix, identity(lanes)).astype(np.uint8)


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
    work = matrix[matrix.any(axis=1)]
    done = 0
    for column in np.flatnonzero(work.any(axis=0)):
        holders = np.flatnonzero(work[:, column])
        if not holders.size or holders[-1] < done:
            continue
        pivot = holders[np.searchsorted(holders, done)]
        scale = np.array([[field.reciprocal(int(work[pivot, column]))]], np.uint8)
        row = product(scale, work[pivot : pivot + 1, column:])
        work[holders, column:] ^= product(work[holders, column : column + 1], row)
        work[pivot] = work[done]
        work[done, :column], work[done, column:] = 0, row
        done += 1
    return work[:done]


def pivots(reduced: Matrix) -> list[int]:
    """Return the column of each row's first non-zero entry."""
    return [int(np.flatnonzero(row)[0]) for row in reduced]


def rank(matrix: Matrix) -> int:
    return len(echelon(matrix))


def solve(rows: Matrix, wanted: Matrix) -> Matrix:
    """Return X with X @ rows == wanted. Raises Unsolvable when the rows do not span it."""
    reduced = echelon(np.hstack([rows.T, wanted.T]))
    used = pivots(reduced)
    if used and used[-1] >= len(rows):
        raise Unsolvable("these rows do not determine what is wanted")
    solution = zeros(len(wanted), len(rows))
    solution[:, used] = reduced[:, len(rows) :].T
    return solution
