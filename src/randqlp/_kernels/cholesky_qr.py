"""CholeskyQR: the Cholesky factor R of the Gram matrix G = B^H B is the R of B's QR.

Q = B R^-1 is then all matrix products, but is orthonormal only to cond(B)^2 eps. A second pass,
on Q, removes that error: this is CholeskyQR2.
"""

import functools
import math

import numpy as np

from randqlp._kernels import arrays, blas, lapack
from randqlp._support import checks
from randqlp._support.caching import cached_property
from randqlp._support.types import NDArray

#: B R^-1 is orthonormal to cond^2 eps, where cond is that of B with its columns scaled to norm one.
#: Up to cond = 3 that is 9 eps, and a second pass of CholeskyQR would gain nothing.
ONE_PASS_CONDITION = 3.0

#: Six products of the power method find a norm to within a factor of two, unless the start is
#: unlucky. LAPACK's tests leave room for far more.
POWER_STEPS = 6


class Factor:
    """R^H R = G, for an upper triangular R."""

    def __init__(self, R: NDArray, lengths: NDArray) -> None:
        self.R = R
        self._lengths = lengths

    def solve(self, x: NDArray) -> NDArray:
        """G^-1 x."""
        with blas.serial_if_small(len(self.R)):
            return lapack.wrapped("potrs", self.R.dtype)(self.R, x)[0]

    @cached_property
    def inverse(self) -> NDArray:
        """R^-1."""
        with blas.serial():
            return lapack.wrapped("trtri", self.R.dtype)(self.R)[0]

    @cached_property
    def condition(self) -> float:
        """An estimate from below, for B with its columns scaled to norm one."""
        with blas.serial(), np.errstate(all="ignore"):
            return _norm(self.R / self._lengths) * _norm(self.inverse * self._lengths[:, None])


def factor(G: NDArray, most_condition: float = math.inf) -> Factor | None:
    """None means that B is too ill conditioned, or that G has lost digits to its range."""
    squares = G.diagonal().real
    limits = np.finfo(G.dtype)
    if not (squares.min() > limits.tiny / limits.eps**2 and squares.max() < math.inf):
        return None
    with blas.serial_if_small(len(G)):
        R, failed = lapack.wrapped("potrf", G.dtype)(G)
    if failed or not np.isfinite(R[-1, -1]):
        return None
    cholesky = Factor(R, np.sqrt(squares))
    if most_condition < math.inf and not cholesky.condition <= most_condition:
        return None
    return cholesky


@functools.lru_cache(maxsize=8)
def start(n: int) -> NDArray:
    """A fixed random vector for the power method. It must not be changed."""
    return checks.generator(0).standard_normal(n)


def _norm(M: NDArray) -> float:
    x = start(len(M))
    for _ in range(POWER_STEPS // 2):
        x = ((M @ (x / arrays.norm(x))).conj() @ M).conj()
    return math.sqrt(arrays.norm(x))
