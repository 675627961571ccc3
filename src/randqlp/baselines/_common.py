"""What the baselines share. Products use SciPy's BLAS, so that thread pools do not fight."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._support.types import NDArray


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
    Q, R = scipy.linalg.qr(a, mode="economic", check_finite=False)
    return Q, R


def factor(a: Any, method: Callable[[NDArray], Factors], *, square: bool = False) -> Factors:
    """Run `method` on a checked copy of `a` with norm near one; on its triangle, if `square`."""
    A = select.dense_array(a)
    m, n = A.shape
    if min(m, n) == 0:
        return Factors(*(np.zeros((rows, 0), A.dtype) for rows in (m, 0, n)))
    A = np.array(A, order="F")
    exponent = math.frexp(arrays.norm(A))[1]
    arrays.times_power_of_two(A, -exponent)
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
    arrays.times_power_of_two(T, exponent)
    return Factors(U, T, V)
