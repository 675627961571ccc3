"""A matrix or a stack of full rank whose rows and columns may have any sizes.

Householder QR has a small backward error in each row if the longest rows come first and the
columns are pivoted (Powell and Reid; Cox and Higham). Only NumPy can pivot. In other libraries
the columns are mixed at random, after which any order of them will do.
"""

import numpy as np
import scipy.linalg

from randqlp._algebras import scaling
from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import small_factorization
from randqlp._solvers.base import Solver
from randqlp._support import checks
from randqlp._support.types import Array, NDArray


class SortedQR(Solver):
    """B W = Q R, for the tall one B of `a` and its adjoint. W scales, and permutes or mixes.

    In a stack, only the columns `kept` of B need be independent, and the others must be zero.
    """

    def __init__(
        self, algebra: Algebra, a: Array, kept: Array | None = None, *, tall: bool
    ) -> None:
        super().__init__(min(a.shape[-2:]))
        self._algebra, self._a, self._tall, xp = algebra, a, tall, algebra.xp
        B = a if tall else algebra.adjoint(a)
        rows = B.shape[-2]
        if kept is not None:  # a further row for each unused column holds its unknown at zero
            size = algebra.largest(algebra.column_norms(B))
            size = xp.where(kept, 0 * size, xp.where(size > 0, size, 1 + size))
            eye = algebra.constant(np.eye(B.shape[-1]), B.dtype)
            B = xp.concat([B, eye * size[..., None, :]], axis=-2)
        units = _units(algebra, B)[..., None]
        if type(B) is np.ndarray and B.ndim == 2:
            Q, self._R, permutation = _pivoted(algebra, B * units.T)
            self._W = units * permutation
        else:
            rotation = np.linalg.qr(checks.generator(0).standard_normal((B.shape[-1],) * 2)).Q
            self._W = units * algebra.constant(rotation, B.dtype)
            Q, self._R = algebra.sorted_qr(algebra.matmul(B, self._W))
        self._Q = Q[..., :rows, :]

    def solve(self, b: Array) -> Array:
        """The solution, refined once."""
        x = self._solve(b)
        return x + self._solve(b - self._algebra.matmul(self._a, x))

    def _solve(self, b: Array) -> Array:
        algebra, Q, R, W = self._algebra, self._Q, self._R, self._W
        if self._tall:
            return W @ algebra.divided(R, algebra.inner(Q, b), lower=False, adjoint=False)
        return algebra.matmul(Q, algebra.divided(R, algebra.inner(W, b), lower=False, adjoint=True))


def _pivoted(algebra: Algebra, B: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    rows = np.argsort(-algebra.row_norms(B), kind="stable")
    with small_factorization(B.shape[1]):
        Q, R, columns = scipy.linalg.qr(B[rows], True, None, "economic", True, False)
    return Q[np.argsort(rows)], R, np.eye(len(R), dtype=B.dtype)[:, columns]


def _units(algebra: Algebra, B: Array) -> Array:
    """Weights that bring the columns to one size, once heavy rows are set aside."""
    rows = scaling.row_weights(algebra, algebra.row_norms(B), B.shape[-1], 0.0)
    norms = algebra.column_norms(B if rows is None else B * algebra.cast(rows, B.dtype)[..., None])
    ratios = algebra.largest(norms) / algebra.xp.where(norms > 0, norms, 1.0)
    return algebra.cast(2.0 ** algebra.xp.round(algebra.xp.log2(ratios)), B.dtype)
