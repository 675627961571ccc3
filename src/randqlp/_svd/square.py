"""The SVD with `full_matrices=True`, of a tall-skinny matrix of any rank or of its transpose.

B is the tall one of A and A^T. These are the steps of LAPACK's own SVD, so the signs are its too::

    B = H [R; 0]        R = U_R diag(s) V^H        U = H diag(U_R, I)
"""

from collections.abc import Callable
from typing import NamedTuple

from randqlp._kernels import compact_wy
from randqlp._kernels.compact_wy import Order
from randqlp._support import trace
from randqlp._support.types import DType, NDArray
from randqlp._svd import zeros
from randqlp._svd.thin import Driver, starts_with_lq


class SVD(NamedTuple):
    """Each square factor is formed on demand, in the type of A and the order that is asked for."""

    s: NDArray
    U: Callable[[Order], NDArray]
    Vh: Callable[[Order], NDArray]


def svd(a: NDArray, dtype: DType, driver: Driver) -> SVD | None:
    """Worked in `dtype`. None leaves the matrix to LAPACK."""
    is_tall = a.shape[0] > a.shape[1]
    if not (is_tall or starts_with_lq(driver, a)):  # its basis of the null space is then another
        return None
    qr = compact_wy.qr(a if is_tall else a.T, dtype)
    if qr is None:
        return None
    U, s, Vh = driver(qr.R if is_tall else qr.R.T)
    s = zeros.rounded(zeros.completed(s, a), a.dtype)
    trace.answered("square factor")
    if is_tall:
        return SVD(
            s,
            lambda order: qr.square(a.dtype, order, U.astype(dtype)),
            lambda order: Vh.astype(a.dtype, order),
        )
    return SVD(
        s,
        lambda order: U.astype(a.dtype, order),
        lambda order: qr.square(a.dtype, "F" if order == "C" else "C", Vh.T.astype(dtype)).T,
    )
