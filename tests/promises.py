"""What each job promises, as docs/accuracy.md states it.

Every check looks at the output alone, and takes its reference from LAPACK's SVD in double
precision or from exact arithmetic.
"""

from fractions import Fraction

import numpy as np

from helpers import accurate_svd, assert_orthonormal, optimal_errors


def norm(a):
    return np.linalg.norm(a, 2) if a.size else 0.0


class Reference:
    """The SVD of A, which is held with sigma_1 as its unit so that nothing overflows."""

    def __init__(self, A, rtol=None, atol=0.0):
        self.dtype, self.eps = A.dtype, float(np.finfo(A.dtype).eps)
        self.U, s, Vh = accurate_svd(wide := self.wide(A))
        self.unit = s[0] or 1.0
        self.A, self.s, self.V = wide / self.unit, np.append(s / self.unit, 0), Vh.conj().T
        rtol = min(max(A.shape) * self.eps, self.eps**0.5) if rtol is None else rtol
        self.cutoff = atol / self.unit + rtol
        #: What rounding may add to A, or take from it.
        self.noise = 30 * max(A.shape) ** 0.5 * self.eps

    @staticmethod
    def wide(a):
        return np.asarray(a).astype(np.promote_types(a.dtype, float))

    def rank(self, k):
        """The SVD's, unless a value is within 1% of the cutoff, or within rounding of it."""
        s, blur = self.s[:-1], 0.01 * self.cutoff + 4 * self.eps
        assert np.sum(s > self.cutoff + blur) <= k <= np.sum(s > self.cutoff - blur)

    def _left_out(self, k):
        """The most that the truncated SVD of rank k may leave of A."""
        return 1.0001 * self.s[k] + 1e-8 * self.s[k - 1] + self.noise

    def _sensitivity(self, k):
        """How far rounding may turn the subspaces. There is no limit where values are equal."""
        gap = self.s[k - 1] - self.s[k] if k else 1.0
        return 1e-8 + self.noise / gap if gap > self.noise else np.inf

    def null_space(self, N):
        self.rank(k := self.A.shape[1] - N.shape[1])
        assert N.dtype == self.dtype
        assert_orthonormal(N, max(self.A.shape))
        assert norm(self.A @ N) <= self._left_out(k)
        assert norm(self.V[:, :k].conj().T @ N) <= self._sensitivity(k)

    def column_space(self, Q):
        self.rank(k := Q.shape[1])
        assert Q.dtype == self.dtype
        assert_orthonormal(Q, max(self.A.shape))
        Q, U = self.wide(Q), self.U[:, :k]
        assert norm(self.A - Q @ (Q.conj().T @ self.A)) <= self._left_out(k)
        assert norm(Q - U @ (U.conj().T @ Q)) <= self._sensitivity(k)

    def _inverse(self, k):
        return self.V[:, :k] / self.s[:k] @ self.U[:, :k].conj().T

    def pinv(self, X, k):
        """All four of Penrose's conditions, and the truncated SVD's pseudoinverse."""
        self.rank(k)
        assert X.dtype == self.dtype
        A, X = self.A, self.wide(X) * self.unit
        if not k or self.s[k - 1] < self.noise:  # rounding alone may make what is kept singular
            assert k or not X.any()
            return
        limit, size = 1e-8 + self.noise / self.s[k - 1], 1 / self.s[k - 1]
        assert norm(A @ X @ A - A) <= self._left_out(k) + limit
        assert norm(X @ A @ X - X) <= limit * size
        for projector in A @ X, X @ A:
            assert norm(projector - projector.conj().T) <= limit
        assert norm(X - self._inverse(k)) <= self._sensitivity(k) * size

    def solution(self, x, b, k):
        """The least residual on the kept subspace, and the least norm."""
        self.rank(k)
        x, b = self.wide(x) * self.unit, self.wide(b)
        if not k or self.s[k - 1] < self.noise:
            assert k or not x.any()
            return
        best, turn = self._inverse(k) @ b, self._sensitivity(k)
        least = norm(b - self.A @ best)
        slack = self.noise * (norm(best) + norm(b)) + (
            turn * norm(b) if self.s[k] > self.noise else 0
        )
        assert norm(b - self.A @ x) <= least + slack + 2 * self.noise / self.s[k - 1] * least
        assert norm(x - best) <= turn * (norm(best) + least / self.s[k - 1])
        assert norm(x - self.V[:, :k] @ (self.V[:, :k].conj().T @ x)) <= turn * norm(x)

    def low_rank(self, U, S, Vh, *, rank=None, tol=None, exact=False):
        """Orthonormal vectors, values in order and never too large, and the promised error."""
        k, (m, n) = len(S), self.A.shape
        assert (U.shape, Vh.shape, U.dtype, Vh.dtype) == ((m, k), (k, n), self.dtype, self.dtype)
        assert_orthonormal(U, max(m, n))
        assert_orthonormal(Vh.conj().T, max(m, n))
        U, S, V = self.wide(U), self.wide(S) / self.unit, self.wide(Vh).conj().T
        assert (np.diff(S) <= 0).all()
        assert ((S >= 0) & (self.s[:k] + self.noise >= S)).all()
        best, error = optimal_errors(self.s[:-1]), np.linalg.norm(self.A - (U * S) @ V.conj().T)
        if tol is None:
            assert k == rank
            assert error <= 1.01 * best[k] + self.noise * best[0]
        else:
            assert error <= tol * best[0]
            assert k <= 1.05 * np.argmax(best <= (tol - self.noise) * best[0]) + 3
        if exact:
            np.testing.assert_allclose(S, self.s[:k], atol=self.noise, rtol=0)
            assert (
                max(norm(self.A @ V - U * S), norm(self.A.conj().T @ U - V * S)) <= 3 * self.noise
            )


def regression(case, x, rank):
    """The exact rank, the least residual and the least norm, whatever the units and weights."""
    A, x, b, eps = case.A.astype(float), np.asarray(x, float), case.b, np.finfo(case.A.dtype).eps
    assert rank == case.rank
    # The fit is judged in each row, so that a light row counts as much as a heavy one.
    sizes = (
        np.linalg.norm(A / case.units, axis=1) * np.linalg.norm(case.x * case.units) + abs(b) / 1e3
    )
    assert (
        abs(A @ (x - case.x)) <= 3000 * eps * sizes.clip(min=sizes.mean() / case.weights.max())
    ).all()
    # Where the units are far apart, the shortest solution is ill conditioned or fits worse.
    spread = case.units.max() / case.units.min() if rank < len(x) else 1.0
    if spread * eps < 1e-3 * eps**0.5 or spread == 1:
        assert np.linalg.norm(x - case.x) <= 3000 * eps * spread * np.linalg.norm(
            case.x * case.units
        )


def standard_errors(case, fit):
    """Those of exact arithmetic, and NaN for just the coefficients that a dependency involves."""
    A = np.vectorize(Fraction, otypes=[object])(case.A.astype(float))
    n, pivots = A.shape[1], []
    system = np.hstack([A.T @ A, np.eye(n, dtype=int).astype(object)])
    for j in range(n):
        if system[j, j]:
            row = system[j] / system[j, j]
            system -= np.outer(system[:, j], row)
            system[j] = row
            pivots.append(j)
    free = np.setdiff1d(range(n), pivots)
    estimable = [j for j in pivots if not system[j, free].any()]
    assert fit.rank == len(pivots)
    assert fit.redundant == [f"x{j + 1}" for j in range(n) if j not in estimable]
    assert fit.degrees_of_freedom == len(A) - fit.rank
    exact = np.sqrt([float(system[j, n + j]) for j in estimable])
    np.testing.assert_allclose(fit.standard_errors[estimable], fit.sigma * exact, rtol=1e-7)
