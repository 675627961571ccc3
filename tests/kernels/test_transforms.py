import numpy as np
import pytest

from randqlp._kernels import arrays, householder, random_orthogonal

from helpers import DTYPES, assert_orthonormal, assert_reconstructs, gaussian


def formed(transform, dtype):
    """The transform as a matrix, checked against its adjoint and its shortcut."""
    Q, adjoint, shortcut = (np.eye(transform.size, dtype=dtype, order="F") for _ in range(3))
    transform.apply(Q)
    transform.apply(adjoint, adjoint=True)
    transform.apply(shortcut[:, 2:], first=2)
    np.testing.assert_allclose(adjoint, Q.conj().T, atol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(shortcut[:, 2:], Q[:, 2:], atol=100 * np.finfo(dtype).eps)
    return Q


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(3, 3), (9, 9), (13, 8), (60, 5), (200, 3)])
def test_householder(tiny_blocks, shape, dtype):
    A = gaussian(*shape, dtype)
    work = A.copy("F")
    Q = formed(householder.qr(work), dtype)
    assert_reconstructs(A, Q, np.triu(work), np.eye(shape[1], dtype=dtype))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [3, 5, 6, 7, 12, 13, 26, 50, 130])
def test_a_triangular_step(tiny_blocks, n, dtype):
    L = np.tril(gaussian(n, n, dtype))
    work = L.copy("F")
    Q = formed(householder.step(work), dtype)
    assert_reconstructs(L, Q, work.conj().T, np.eye(n, dtype=dtype))
    assert not np.triu(work, 1).any()


@pytest.mark.parametrize("n", [4, 64, 65, 97, 128, 211])
def test_omega_is_orthogonal_and_spread_out(n):
    omega = random_orthogonal.draw(n, np.dtype(complex), np.random.default_rng(0))
    Omega = formed(omega, complex)
    assert_orthonormal(Omega)
    assert n < 64 or np.abs(Omega).max() < 6 / np.sqrt(n)
    A, Y = gaussian(n, n + 3, complex), np.empty((n + 3, n), complex, order="F")
    omega.sketch(A, Y)
    np.testing.assert_allclose(Y, A.conj().T @ Omega, atol=1e-13)


@pytest.mark.parametrize("n", [0, 1, 128, 300, 1100])
def test_a_transpose_in_place_works_on_a_reversed_view(n):
    a = np.arange(n * n, dtype=float).reshape((n, n), order="F")[::-1]
    expected = a.T.copy()
    arrays.transpose_in_place(a)
    assert np.array_equal(a, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("scale", [1e-36, 1e-21, 1e-12, 1, 1e18, 1e34])
def test_a_norm_in_single_precision_is_accurate_at_any_scale(scale, dtype):
    for A in gaussian(301, 211, dtype), np.full((301, 211), 0.1, dtype):
        A = A * np.float32(scale)
        assert arrays.norm(A) == pytest.approx(np.linalg.norm(A.astype(complex)), rel=5e-7, abs=0)
