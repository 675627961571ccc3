"""The result that every baseline returns, and the classical ones that LAPACK provides."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from randqlp._backends.numpy import gaussian_block
from randqlp._kernels import arrays, lapack
from randqlp._operators import select
from randqlp._support import checks, underflow
from randqlp._support.types import NDArray, Seed


class Factors(NamedTuple):
    """A = U T V^H."""

    U: NDArray
    T: NDArray
    V: NDArray


def product(a: NDArray, b: NDArray, adjoints: str = "NN") -> NDArray:
    """a b, with "H" in `adjoints` for an operator that enters as its adjoint."""
    gemm = scipy.linalg.get_blas_funcs("gemm", (a, b))
    first, second = (2 * (flag == "H") for flag in adjoints)
    return np.asarray(gemm(1.0, a, b, trans_a=first, trans_b=second))


def thin_qr(a: NDArray) -> tuple[NDArray, NDArray]:
    Q, packed = lapack.thin_qr(a)
    return Q, np.triu(packed)


@underflow.ignored
def factor(a: Any, method: Callable[[NDArray], Factors], *, square: bool = False) -> Factors:
    """Run `method` on a checked copy of `a` with norm near one; on its triangle, if `square`."""
    A = select.dense_array(a)
    m, n = A.shape
    if min(m, n) == 0:
        return Factors(*(np.zeros((rows, 0), A.dtype) for rows in (m, 0, n)))
    A = np.array(A, order="F")
    exponent = math.frexp(arrays.norm(A))[1]
    arrays.times_power_of_two(A, -exponent)
    A[abs(A) < np.finfo(A.dtype).tiny] = 0  # some LAPACKs fail on subnormal numbers
    if square and m > n:
        Q, R = thin_qr(A)
        U, T, V = method(np.asfortranarray(R))
        U = product(Q, U)
    elif square and m < n:
        Q, R = thin_qr(A.conj().T)
        U, T, V = method(np.asfortranarray(R.conj().T))
        V = product(Q, V)
    else:
        U, T, V = method(A)
    checks.finite_result(U, T, V)
    arrays.times_power_of_two(T, exponent)
    return Factors(U, T, V)


def _pivoted_qr(A: NDArray) -> Any:
    return scipy.linalg.qr(A, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)


def svd(a: Any) -> Factors:
    """The thin SVD, by `scipy.linalg.svd`. T is diagonal.

    Parameters
    ----------
    a : (m, n) array

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.svd([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """

    def method(A: NDArray) -> Factors:
        U, s, Vh = scipy.linalg.svd(A, full_matrices=False, overwrite_a=True, check_finite=False)
        return Factors(U, np.diag(s).astype(A.dtype, copy=False), Vh.conj().T)

    return factor(a, method)


def cpqr(a: Any) -> Factors:
    """QR with column pivoting. T is min(m, n) x n and upper triangular, and V a permutation.

    Parameters
    ----------
    a : (m, n) array

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.cpqr([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """

    def method(A: NDArray) -> Factors:
        Q, R, order = _pivoted_qr(A)
        V = np.zeros((len(order), len(order)), A.dtype)
        V[order, np.arange(len(order))] = 1
        return Factors(Q, R, V)

    return factor(a, method)


def pivoted_qlp(a: Any) -> Factors:
    """Stewart's QLP: a pivoted QR of A, and another of R^H. T is lower triangular.

    Parameters
    ----------
    a : (m, n) array

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.pivoted_qlp([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """

    def method(A: NDArray) -> Factors:
        Q, R, first = _pivoted_qr(A)
        P, Lh, second = _pivoted_qr(R.conj().T)
        return Factors(Q[:, second], Lh.conj().T, P[np.argsort(first)])

    return factor(a, method)


def literal_qlp(a: Any, *, rng: Seed = 0) -> Factors:
    """The paper's Algorithm 1, line by line in NumPy. T is lower triangular.

    Parameters
    ----------
    a : (m, n) array
    rng : int, Generator or None
        The seed.

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.literal_qlp([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """

    def method(A: NDArray) -> Factors:
        Omega = gaussian_block(len(A), min(A.shape), A.dtype, checks.generator(rng), 1)
        Qbar = np.linalg.qr(A.conj().T @ Omega).Q
        Q = np.linalg.qr(A @ Qbar).Q
        P, R = np.linalg.qr((Q.conj().T @ A).conj().T)
        return Factors(Q, R.conj().T, P)

    return factor(a, method)
