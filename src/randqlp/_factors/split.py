"""The rank decision, and the factorization split at that rank."""

import functools
import math
from collections.abc import Callable

import numpy as np

from randqlp._algebras.base import Algebra, Basis
from randqlp._factors import spectrum
from randqlp._factors.record import Factorization
from randqlp._support import checks
from randqlp._support.types import Array, NDArray

# A diagonal entry of L within this factor of the cutoff may lie on the wrong side of it.
_DOUBT = 10.0

# The largest diagonal entry is within this factor of sigma_1, unless L's first columns
# show otherwise. If that leaves nothing in doubt, sigma_1 need not be sharpened.
_LEADING_SLACK = 2.0


def default_rtol(shape: tuple[int, int], eps: float) -> float:
    """NumPy's rule, capped so that tall single-precision matrices keep their directions."""
    return min(max(*shape, 1) * eps, math.sqrt(eps))


def _doubtful(diagonal: NDArray, low: float, high: float) -> slice:
    """From the first entry that may be below the cutoff to the last that may be above."""
    start = int(np.argmin(np.append(diagonal > high * _DOUBT, False)))
    above = np.flatnonzero(diagonal > low / _DOUBT)
    return slice(start, max(start, int(above[-1]) + 1 if len(above) else 0))


def _decide(
    algebra: Algebra, L: Array, atol: float, rtol: float
) -> tuple[int, slice, Array | None]:
    """How many singular values of L are above atol + rtol * sigma_1.

    If that falls inside a window of doubt, the rotation V sorts its columns by size.
    """
    diagonal = algebra.host(algebra.xp.abs(algebra.xp.linalg.diagonal(L)))
    if len(diagonal) == 0:
        return 0, slice(0, 0), None
    leading = max(diagonal.max(), algebra.number(algebra.norm(L[:, :1])))
    window = _doubtful(diagonal, atol + rtol * leading, atol + rtol * leading * _LEADING_SLACK)
    if window.start == window.stop:
        return window.start, window, None

    cutoff = atol + rtol * max(leading, spectrum.largest(algebra, L))
    window = _doubtful(diagonal, cutoff, cutoff)
    if window.start == window.stop:
        return window.start, window, None
    _, s, Vh = algebra.svd(L[window, window])
    rank = window.start + int(np.count_nonzero(algebra.host(s) > cutoff))
    inside = window.start < rank < window.stop
    return rank, window, algebra.adjoint(Vh) if inside else None


class Split:
    """A = (Q Z) T (P V)^H to within the cutoff, where T is rank x rank and triangular.

    V is the decision's rotation. The leading columns of L V reach below row `rank`, and
    Z T is their QR. Where they do not, to rounding, Z is the identity and T is L11.
    """

    def __init__(self, f: Factorization, atol: float, rtol: float | None) -> None:
        rtol = default_rtol(f.shape, f.eps) if rtol is None else checks.tolerance("rtol", rtol)
        self._algebra, self._Q, self._L, self._P = f.algebra, f.left, f.local_T, f.right
        self.rank, self._window, self._V = _decide(f.algebra, f.local_T, atol, rtol)
        self._qr = f.qr if self.rank == f.shape[1] else None

    def _leading(self, columns: Array) -> Array:
        """The first `rank` columns of `columns` times V."""
        if self._V is None:
            return columns[:, : self.rank]
        start = self._window.start
        turned = self._algebra.matmul(columns[:, self._window], self._V[:, : self.rank - start])
        return self._algebra.join([columns[:, :start], turned])

    @functools.cached_property
    def _core(self) -> tuple[Basis | None, Array]:
        algebra, k = self._algebra, self.rank
        M = self._leading(self._L)
        if k in (0, M.shape[0]):
            return None, M[:k, :]
        below, corner = (algebra.number(algebra.norm(part)) for part in (M[k:, :], M[:, :1]))
        if self._V is None and below <= algebra.eps(M.dtype) * corner:
            return None, M[:k, :]
        return algebra.basis(M)

    def row_space(self) -> Array:
        return self._leading(
            self._P.columns(0, self.rank if self._V is None else self._window.stop)
        )

    def null_space(self) -> Array:
        if self._V is None:
            return self._P.columns(self.rank, self._P.rows)
        start, stop = self._window.start, self._window.stop
        columns = self._P.columns(start, self._P.rows)
        turned = self._algebra.matmul(columns[:, : stop - start], self._V[:, self.rank - start :])
        return self._algebra.join([turned, columns[:, stop - start :]])

    def column_space(self) -> Array:
        Z = self._core[0]
        return self._Q.columns(0, self.rank) if Z is None else self._Q.apply(Z.matrix())

    def left_null_space(self) -> Array:
        Z, Q = self._core[0], self._Q
        if Z is None:
            return Q.columns(self.rank, Q.rows)
        inside = Q.apply(Z.columns(self.rank, Z.rows))
        return self._algebra.join([inside, Q.columns(Q.width, Q.rows)])

    def solve(self, b: Array, multiply: Callable[[Array], Array] | None = None) -> Array:
        """The least-squares solution of least norm. `multiply` is by A itself, if it is at hand."""
        if self._qr is not None:  # quicker, and spares small coefficients the mixing's rounding
            return self._algebra.solve_triangular(self._qr.T, self._qr.left.project(b), lower=False)
        Z, c = self._core[0], self._Q.project(b)
        x = self._back_substitute(c[: self.rank, :] if Z is None else Z.project(c))
        if multiply is not None and self.rank == self._P.rows:
            # One step of refinement restores the small coefficients of badly scaled columns.
            x = x + self.solve(b - multiply(x))
        return x

    def pinv(self) -> Array:
        algebra = self._algebra
        Qh = algebra.adjoint(self.column_space())
        if self._Q.rows <= 2 * self.rank:
            return self._back_substitute(Qh)
        # For a long Q it is cheaper to invert the short side, and multiply once.
        identity = algebra.constant(np.eye(self.rank), self._L.dtype)
        return algebra.matmul(self._back_substitute(identity), Qh)

    def _back_substitute(self, c: Array) -> Array:
        """P V T^-1 c."""
        algebra, (Z, T) = self._algebra, self._core
        y = algebra.solve_triangular(T, c, lower=Z is None)
        if self._V is not None:
            start = self._window.start
            turned = algebra.matmul(self._V[:, : self.rank - start], y[start:, :])
            y = algebra.xp.concat([y[:start, :], turned], axis=0)
        return self._P.apply(y)

    def independent_columns(self) -> NDArray:
        # A square block of an orthogonal matrix is as well conditioned as the block
        # opposite, so pivoting on the smaller of the two bases gives the same guarantee.
        n, algebra = self._P.rows, self._algebra
        if 2 * self.rank <= n:
            return np.sort(algebra.pivots(algebra.local(self.row_space())))
        return np.setdiff1d(np.arange(n), algebra.pivots(algebra.local(self.null_space())))
