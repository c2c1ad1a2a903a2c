"""The one multiplication that every secret, share and piece goes through.

A block is a run of equally wide rows of bytes. Each column of a block is one stripe: an
independent instance of the code. No kernel branches on a block's bytes or indexes memory by them.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.uint8]
Block: TypeAlias = bytes | bytearray | memoryview | Matrix
Kernel: TypeAlias = Callable[[Matrix, tuple[Block, ...], int, tuple[int, ...]], list[bytes]]


def multiply(
    matrix: Matrix, blocks: Sequence[Block], width: int, heights: Sequence[int]
) -> list[bytes]:
    """Return `matrix` times the stacked `blocks`, cut into blocks of `heights` rows.

    Rows are `width` bytes wide. Raises ValueError when the sizes do not fit together.
    """
    return _fastest()(np.ascontiguousarray(matrix), tuple(blocks), width, tuple(heights))


@cache
def kernels() -> dict[str, Kernel]:
    """Return the kernels that run on this machine, by name, fastest first."""
    try:
        from reknit_coding import _native
    except ImportError:
        return {"numpy": _multiply_with_numpy}
    native: dict[str, Kernel] = {
        name: partial(_native.multiply, index) for index, name in enumerate(_native.kernel_names())
    }
    return native | {"numpy": _multiply_with_numpy}


@cache
def _fastest() -> Kernel:
    """Pick the fastest kernel and test it: a miscompiled one would store undecodable shares."""
    kernel = next(iter(kernels().values()))
    matrix = np.arange(256, dtype=np.uint8).reshape(-1, 1)
    trial = (matrix, (bytes(range(256)) + b"tail",), 260, (256,))
    if kernel(*trial) != _multiply_with_numpy(*trial):
        raise RuntimeError("the compiled GF(256) kernel gives wrong results; reinstall reknit")
    return kernel


def _multiply_with_numpy(
    matrix: Matrix, blocks: tuple[Block, ...], width: int, heights: tuple[int, ...]
) -> list[bytes]:
    """Multiply without tables, where the C extension is missing.

    Each input row, doubled k times, is added to the outputs whose coefficient has bit k set.
    """
    if width < 1 or any(height < 0 for height in heights):
        raise ValueError("the width or an output's height is out of range")
    arrays = [np.frombuffer(block, np.uint8).reshape(-1, width) for block in blocks]
    rows = [row for array in arrays for row in array]
    if matrix.shape != (sum(heights), len(rows)):
        raise ValueError("the matrix does not fit its inputs and outputs")
    product = np.zeros((len(matrix), width), np.uint8)
    for column, row in zip(matrix.T, rows, strict=True):
        for bit in range(int(column.max(initial=0)).bit_length()):
            if bit:
                row = (row + row) ^ ((row.view(np.int8) >> 7).view(np.uint8) & np.uint8(0x1D))
            for output in np.flatnonzero(column & (1 << bit)):
                product[output] ^= row
    return [product[start:end].tobytes() for start, end in pairwise([0, *accumulate(heights)])]
