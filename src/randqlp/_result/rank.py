"""The rank decision, and the factorization split at that rank."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from randqlp._backends.algebra import Algebra, Basis
from randqlp._result import spectrum
from randqlp._support.types import Array, NDArray

# A diagonal entry of L within this factor of the cutoff may lie on the wrong side of it.
_DOUBT = 10.0

# The largest diagonal entry is within this factor of sigma_1, unless L's first columns
# show otherwise. If that leaves nothing in doubt, sigma_1 need not be sharpened.
_LEADING_SLACK = 2.0


def default_rtol(shape: tuple[int, int], eps: float) -> float:
    """NumPy's rule, capped so that tall single-precision matrices keep their directions."""
    return min(max(*shape, 1) * eps, math.sqrt(eps))


@dataclass(frozen=True)
class Decision:
    """A rank. If it falls inside `window`, `rotation` sorts P's columns there by size."""

    rank: int
    window: slice
    rotation: Array | None = None


def _doubtful(diagonal: NDArray, low: float, high: float) -> slice:
    """From the first entry that may be below the cutoff to the last that may be above."""
    start = int(np.argmin(np.append(diagonal > high * _DOUBT, False)))
    above = np.flatnonzero(diagonal > low / _DOUBT)
    return slice(start, max(start, int(above[-1]) + 1 if len(above) else 0))


def decide(algebra: Algebra, L: Array, atol: float, rtol: float) -> Decision:
    """How many singular values of L are above atol + rtol * sigma_1."""
    diagonal = algebra.host(algebra.xp.abs(algebra.xp.linalg.diagonal(L)))
    if len(diagonal) == 0:
        return Decision(0, slice(0, 0))
    leading = max(diagonal.max(), algebra.scalar(algebra.norm(L[:, :1])))
    window = _doubtful(diagonal, atol + rtol * leading, atol + rtol * leading * _LEADING_SLACK)
    if window.start == window.stop:
        return Decision(window.start, window)

    cutoff = atol + rtol * max(leading, spectrum.largest(algebra, L))
    window = _doubtful(diagonal, cutoff, cutoff)
    if window.start == window.stop:
        return Decision(window.start, window)
    _, s, Vh = algebra.svd(L[window, window])
    rank = window.start + int(np.count_nonzero(algebra.host(s) > cutoff))
    inside = window.start < rank < window.stop
    return Decision(rank, window, algebra.adjoint(Vh) if inside else None)


class Split:
    """A = (Q Z) T (P V)^H to within the cutoff, where T is rank x rank and triangular.

    V is the decision's rotation. The leading columns of L V reach below row `rank`, and
    Z T is their QR. Where they do not, to rounding, Z is the identity and T is L11.
    """

    def __init__(self, algebra: Algebra, Q: Basis, L: Array, P: Basis, decision: Decision) -> None:
        self._algebra = algebra
        self._Q, self._L, self._P = Q, L, P
        self.rank = decision.rank
        self._window, self._V = decision.window, decision.rotation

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
        below, corner = (algebra.scalar(algebra.norm(part)) for part in (M[k:, :], M[:, :1]))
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

    def solve(self, b: Array) -> Array:
        Z, c = self._core[0], self._Q.project(b)
        return self._back_substitute(c[: self.rank, :] if Z is None else Z.project(c))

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
