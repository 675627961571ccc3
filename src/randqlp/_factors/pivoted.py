"""Least squares at full rank, for rows and columns of any size."""

import numpy as np

from randqlp._kernels import arrays, lapack
from randqlp._support.types import NDArray

#: Rows whose norms are further apart than this lose digits that matter in a plain QR or SVD.
UNEVEN_ROWS = 1000.0

# Residuals in long double, which has no BLAS, are worth their time up to this many entries.
_LONG_DOUBLE_ENTRIES = 2**16

# Enough for LAPACK to work in blocks.
_WORK_PER_COLUMN = 66


class PivotedQR:
    """Householder QR of A, or of A^H if A is wide, with the largest rows first.

    With the columns pivoted too, its backward error is small beside each row and each
    column (Powell and Reid; Cox and Higham).
    """

    def __init__(self, a: NDArray) -> None:
        self._a, self._tall = a, a.shape[0] >= a.shape[1]
        long = a if self._tall else a.conj().T
        norms = arrays.column_norms(long.T)
        self._rows, self._even = (
            np.argsort(-norms, kind="stable"),
            not is_uneven(norms, UNEVEN_ROWS),
        )
        work = _WORK_PER_COLUMN * (long.shape[1] + 1)
        packed, columns, tau, *_ = lapack.wrapped("geqp3", a.dtype)(long[self._rows], work, 1)
        self._R, self._columns = packed[: len(tau)].copy("F"), columns - 1
        form = lapack.wrapped("ungqr" if a.dtype.kind == "c" else "orgqr", a.dtype)
        self._Q = form(packed, tau, work, 1)[0]

    def solve(self, b: NDArray) -> NDArray:
        """The solution, refined once."""
        a, x = self._a, self.solve_once(b)
        with np.errstate(all="ignore"):
            if self._tall and self._even and a.size * b.shape[1] <= _LONG_DOUBLE_ENTRIES:
                correction = self._with_residual(x, b)
            else:
                correction = self.solve_once(residual(a, x, b))
        return x + correction if np.isfinite(correction).all() else x

    def _with_residual(self, x: NDArray, b: NDArray) -> NDArray:
        """Bjorck's correction, which also removes the error of cond^2 eps ||b - A x||."""
        a, Q, R, wide = self._a, self._Q, self._R, np.promote_types(b.dtype, np.longdouble)
        r = b.copy()
        r[self._rows] -= arrays.matmul(Q, arrays.inner(Q, b[self._rows]))
        f = (b.astype(wide) - r - a @ x.astype(wide)).astype(b.dtype)
        g = (a.conj().T @ r.astype(wide)).astype(b.dtype)
        h = arrays.solve_triangular(R.conj().T, g[self._columns], lower=True)
        correction = np.empty_like(x)
        correction[self._columns] = arrays.solve_triangular(
            R, arrays.inner(Q, f[self._rows]) + h, lower=False
        )
        return correction

    def solve_once(self, b: NDArray) -> NDArray:
        x = np.empty((self._a.shape[1], b.shape[1]), b.dtype)
        if self._tall:
            c = arrays.inner(self._Q, b[self._rows])
            x[self._columns] = arrays.solve_triangular(self._R, c, lower=False)
        else:
            y = arrays.solve_triangular(self._R.conj().T, b[self._columns], lower=True)
            x[self._rows] = arrays.matmul(self._Q, y)
        return x


def residual(a: NDArray, x: NDArray, b: NDArray) -> NDArray:
    """b - a x, in a higher precision where that is cheap."""
    if a.size * x.shape[1] > _LONG_DOUBLE_ENTRIES:
        return b - arrays.matmul(a, x)
    return (b - a @ x.astype(np.promote_types(x.dtype, np.longdouble))).astype(b.dtype)


def is_uneven(norms: NDArray, spread: float) -> bool:
    """Whether those of `norms` that are not zero lie further apart than `spread`."""
    if not len(norms):
        return False
    least = norms[norms.argmin()] or norms.min(initial=np.inf, where=norms > 0)
    return bool(norms[norms.argmax()] / spread > least)
