import ctypes

import numpy as np
import pytest

from randqlp._kernels import arrays, lapack

from helpers import DTYPES, gaussian


def column_major(m, n, dtype=np.float64):
    return np.asfortranarray(gaussian(m, n, dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_view_is_factored_where_it_lies(dtype):
    whole = column_major(12, 9, dtype)
    before = whole.copy()
    lapack.geqrt(whole[2:10, 3:7], np.zeros((2, 4), dtype, order="F"))
    expected = np.linalg.qr(before[2:10, 3:7]).R
    np.testing.assert_allclose(np.triu(whole[2:6, 3:7]), expected, atol=1e-5)
    whole[2:10, 3:7] = before[2:10, 3:7]
    np.testing.assert_array_equal(whole, before)


@pytest.mark.parametrize(
    "a",
    [
        np.ones((6, 4)),
        column_major(12, 4)[::2],
        column_major(6, 4)[:, ::-1],
        column_major(6, 4, np.float32),
        column_major(6, 4).astype(">f8"),
        column_major(6, 5),
        column_major(3, 4),
        np.broadcast_to(np.ones((6, 1)), (6, 4)),
    ],
)
def test_arrays_that_lapack_cannot_address_are_refused(a):
    with pytest.raises(ValueError, match="geqrt"):
        lapack.geqrt(a, np.zeros((2, 4), order="F"))


def test_the_integer_width_comes_from_the_signature():
    assert lapack._integer_type("f", "void (char *, int *, d *)", 3) is ctypes.c_int
    assert lapack._integer_type("f", "void (int64_t *, d *)", 2) is ctypes.c_int64
    for signature in ("void (short *, d *)", "void (int *)"):
        with pytest.raises(RuntimeError, match="cannot call safely"):
            lapack._integer_type("f", signature, 2)


@pytest.mark.parametrize("n", [0, 1, 3])
def test_a_triangle_that_is_read_backwards(n):
    T, b = np.triu(np.ones((4, 4)))[::-1, ::-1][:n, :n], np.ones((n, 2))
    np.testing.assert_array_equal(T @ arrays.solve_triangular(T, b, lower=True), b)


def test_the_workspace_of_gesdd_counts_towards_the_limit_of_32_bits():
    n = 26754
    assert 3 * n * n + 7 * n > 2**31 > n * n
    assert not lapack.svd_fits("gesdd", n, n, False)
    assert lapack.svd_fits("gesvd", n, n, False)
    assert lapack.svd_fits("gesdd", 20_000, 20_000, True)
    assert not lapack.svd_fits("gesvd", 46341, 2, True)


def test_an_svd_beyond_that_limit_goes_to_numpy(monkeypatch):
    a = column_major(30, 30)
    monkeypatch.setattr(lapack, "MAX_DIMENSION", 3 * a.size)
    monkeypatch.setattr(lapack, "wrapped", None)
    np.testing.assert_array_equal(lapack.svd("gesdd", a, True, False)[1], np.linalg.svd(a).S)


def test_a_workspace_that_has_wrapped_round_is_refused(monkeypatch):
    monkeypatch.setattr(lapack, "wrapped", lambda *_: lambda *_: (np.float64(-2e9), 0))
    with pytest.raises(MemoryError, match="overflows LAPACK's 32-bit"):
        lapack.workspace("gesdd", np.dtype(float), 30_001, 30_001, True, False)
