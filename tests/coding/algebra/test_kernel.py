import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reknit_coding.algebra import field, kernel, linear
from tests.support import oracle

each_kernel = pytest.mark.parametrize("multiply", kernel.kernels().values(), ids=kernel.kernels())


def random_matrix(seed, rows, columns, density=1.0):
    rng = np.random.default_rng(seed)
    return rng.integers(0, 256, (rows, columns), np.uint8) * (rng.random((rows, columns)) < density)


@each_kernel
def test_every_product_of_two_bytes_matches_galois(multiply):
    bytes_ = np.arange(256, dtype=np.uint8)
    [result] = multiply(bytes_[:, None], (bytes_,), 256, (256,))
    assert result == oracle.product(bytes_[:, None], bytes_[None, :]).tobytes()


@each_kernel
@pytest.mark.parametrize("width", [1, 7, 63, 64, 65, 127, 128, 129, 4095, 4096, 4097, 10_001])
@pytest.mark.parametrize("density", [0, 0.3, 1])
def test_blocks_of_any_width_and_alignment_match_galois(multiply, width, density):
    matrix, data = random_matrix(1, 7, 5, density), random_matrix(2, 5, width)
    unaligned = memoryview(b"x" + data[:2].tobytes())[1:]
    expected = oracle.product(matrix, data)
    results = multiply(matrix, (unaligned, data[2:].tobytes()), width, (3, 0, 4))
    assert results == [expected[:3].tobytes(), b"", expected[3:].tobytes()]


@each_kernel
@pytest.mark.parametrize("inputs", [32, 33, 64, 150])
@pytest.mark.parametrize("density", [0.3, 0.6, 1])
def test_many_input_rows_match_galois(multiply, inputs, density):
    matrix, data = random_matrix(1, 3, inputs, density), random_matrix(2, inputs, 4096 + 135)
    assert multiply(matrix, (data,), data.shape[1], (3,)) == [
        oracle.product(matrix, data).tobytes()
    ]


@each_kernel
@pytest.mark.parametrize(
    ("blocks", "width", "heights"),
    [
        ((b"abcde",), 2, (2,)),
        ((b"abcdef",), 2, (2,)),
        ((b"abcd",), 2, (3,)),
        ((b"abcd",), 0, (2,)),
        ((b"abcd",), 2, (3, -1)),
        ((), 2, (2,)),
    ],
)
def test_sizes_that_do_not_fit_are_refused(multiply, blocks, width, heights):
    with pytest.raises(ValueError, match=r"fit|range|rows|reshape"):
        multiply(linear.identity(2), blocks, width, heights)


def test_other_threads_run_during_a_multiplication():
    matrix, data = random_matrix(1, 32, 32), bytes(32 << 16)
    kernel.multiply(matrix, [data], 1 << 16, [32])
    ran, gate = [], threading.Lock()
    gate.acquire()
    thread = threading.Thread(target=lambda: ran.append(gate.acquire()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # Now the other thread runs only if this one gives up the GIL.
    try:
        thread.start()
        gate.release()
        for _ in range(2000):
            if not ran:
                kernel.multiply(matrix, [data], 1 << 16, [32])
        assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_a_kernel_that_miscomputes_is_never_used(monkeypatch):
    monkeypatch.setattr(kernel, "kernels", lambda: {"broken": lambda *_: [b""]})
    with pytest.raises(RuntimeError, match="wrong results"):
        kernel._fastest.__wrapped__()


def test_coefficient_arithmetic_matches_galois():
    elements = oracle.gf256().elements
    assert [field.times(a, 0x53) for a in range(256)] == list(elements * elements[0x53])
    assert [field.power(a, 11) for a in range(256)] == list(elements**11)
    assert [field.reciprocal(a) for a in range(1, 256)] == list(elements[1:] ** -1)


sizes = st.integers(1, 12)


@given(
    st.integers(0, 2**32), sizes, sizes, sizes | st.integers(120, 300), st.sampled_from([0.2, 1])
)
def test_echelon_and_solve_match_galois(seed, rows, inner, columns, density):
    matrix = oracle.product(
        random_matrix(seed, rows, inner, density), random_matrix(seed + 1, inner, columns, density)
    )
    expected = np.asarray(oracle.gf256()(matrix).row_reduce())[: oracle.rank(matrix)]
    assert np.array_equal(linear.echelon(matrix), expected)
    assert np.array_equal(linear.echelon_with_numpy(matrix), expected)
    wanted = oracle.product(random_matrix(seed + 2, 3, rows), matrix)
    assert np.array_equal(oracle.product(linear.solve(matrix, wanted), matrix), wanted)


def test_solve_refuses_rows_outside_the_span():
    with pytest.raises(linear.Unsolvable):
        linear.solve(linear.identity(3)[:2], linear.identity(3)[2:])
