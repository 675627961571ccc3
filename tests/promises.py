"""What each job promises, as docs/accuracy.md states it.

Every check looks at the output alone, and takes its reference from LAPACK's SVD in double
precision or from exact arithmetic. tests/contract/test_checkers.py sees each fail.
"""

from fractions import Fraction

import numpy as np

from helpers import accurate_svd, assert_orthonormal, assert_reconstructs, gaussian, optimal_errors


def norm(a):
    return np.linalg.norm(a, 2) if a.size else 0.0


def lengths(a):
    return np.linalg.norm(a, axis=0)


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
        """The SVD's, unless a value is within 1% of the cutoff, or within roundoff of it."""
        s, blur = self.s[:-1], 0.01 * self.cutoff + 4 * self.eps
        assert np.sum(s > self.cutoff + blur) <= k <= np.sum(s > self.cutoff - blur)

    def _left_out(self, k):
        """The most that the truncated SVD of rank k may leave of A."""
        return 1.0001 * self.s[k] + 1e-8 * self.s[k - 1] + self.noise

    def _sensitivity(self, k):
        """How far roundoff may turn the subspaces. There is no limit where values are equal."""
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

    def right_hand_sides(self):
        """One at random, and A A^H g, whose solution is short however small the values are."""
        b = gaussian(len(self.A), 2, self.dtype, seed=1)
        b[:, 1] = self.A @ (self.A.conj().T @ b[:, 1])
        return b

    def _floor(self, k):
        """The least that the last kept value can have come out as."""
        return max(self.s[k - 1] - 4 * self.eps, 0.99 * self.cutoff)

    def _is_a_fit(self, x, b, k, roundoff=0.0):
        """The checks that hold even where the last kept value is little more than roundoff.

        Such values, and their vectors, differ from one SVD to the next. So these checks allow for
        any choice of the values within a factor of two. `roundoff` is a further error in x.
        """
        s, floor, c = self.s[:-1], self._floor(k), self.U.conj().T @ b
        clear, deep = s > 2 * self.s[k - 1] + 8 * self.eps, s < floor / 2
        # What lies beyond the kept values can reach x only as far as roundoff turns them.
        turn, best = min(self.noise / floor, 1.0), lengths(c[clear] / s[clear, None])
        near, beyond = lengths(c[~clear & ~deep]), lengths(b - self.U[:, ~deep] @ c[~deep])
        doubtful = (near + turn * beyond + self.noise * (best + lengths(b))) / floor
        assert (lengths(x) <= 2 * (best + doubtful) + roundoff).all()

        least = lengths(b - self.U[:, clear] @ c[clear])
        slack = self.noise * (lengths(x) + lengths(b)) + roundoff
        assert (lengths(b - self.A @ x) <= 1.1 * least + 1e-8 * lengths(b) + slack).all()

        # The solution is A^H y, so an error in A leaves up to noise ||y|| in the null space.
        V = self.V[:, ~deep]
        inside = V.conj().T @ x
        y = lengths(inside / np.maximum(s[~deep, None], floor))
        outside = lengths(x - V @ inside)
        assert (outside <= 1e-8 * lengths(x) + 2 * self.noise * y + roundoff).all()

    def pinv(self, X, k):
        """All four of Penrose's conditions, and the truncated SVD's pseudoinverse."""
        self.rank(k)
        assert X.dtype == self.dtype
        assert np.isfinite(X).all()
        A, X = self.A, self.wide(X) * self.unit
        if not k:
            assert not X.any()
        else:
            self._is_an_inverse(X, k)
        if k and self.s[k - 1] >= self.noise:  # or else roundoff may make what is kept singular
            limit, size = 1e-8 + self.noise / self.s[k - 1], 1 / self.s[k - 1]
            assert norm(A @ X @ A - A) <= self._left_out(k) + limit
            assert norm(X @ A @ X - X) <= limit * size
            for projector in A @ X, X @ A:
                assert norm(projector - projector.conj().T) <= limit
            assert norm(X - self._inverse(k)) <= self._sensitivity(k) * size

    def _is_an_inverse(self, X, k):
        """Its norm, what it makes of a right-hand side, and 1 / s for each value that is clear."""
        floor, b = self._floor(k), self.wide(self.right_hand_sides())
        assert 0.5 / (self.s[k - 1] + 4 * self.eps) <= norm(X) <= 2 / floor
        self._is_a_fit(X @ b, b, k, self.noise / floor * lengths(b))
        s = self.s[self.s > 2 * self.s[k - 1] + self.noise]
        U, V = self.U[:, : len(s)], self.V[:, : len(s)]
        errors = abs(s * np.sum(V.conj() * (X @ U), axis=0) - 1)
        assert (
            errors <= 1e-8 + self.noise / 2 * ((1 + self.noise / floor) / s + s / (8 * floor))
        ).all()

    def solution(self, x, b, k):
        """The least residual on the kept subspace, and the least norm, in each column."""
        self.rank(k)
        assert np.isfinite(x).all()
        x, b = (self.wide(each).reshape(len(each), -1) for each in (x, b))
        x = x * self.unit
        if not k:
            assert not x.any()
        else:
            self._is_a_fit(x, b, k)
        if k and self.s[k - 1] >= self.noise:
            best, turn = self._inverse(k) @ b, self._sensitivity(k)
            least = norm(b - self.A @ best)
            slack = self.noise * (norm(best) + norm(b)) + (
                turn * norm(b) if self.s[k] > self.noise else 0
            )
            assert norm(b - self.A @ x) <= least + slack + 2 * self.noise / self.s[k - 1] * least
            assert norm(x - best) <= turn * (norm(best) + least / self.s[k - 1])
            assert norm(x - self.V[:, :k] @ (self.V[:, :k].conj().T @ x)) <= turn * norm(x)

    def values(self, S):
        """In order, and right to roundoff. Only empty rows and columns give zeros."""
        most = min(np.count_nonzero(self.A.any(axis=axis)) for axis in (0, 1))
        assert S.dtype == np.finfo(self.dtype).dtype
        assert (np.diff(S) <= 0).all()
        assert (S[:most] > 0).all()
        assert not S[most:].any()
        np.testing.assert_allclose(self.wide(S) / self.unit, self.s[:-1], atol=self.noise, rtol=0)

    def thin_svd(self, U, S, Vh):
        """LAPACK's three ratios, and a residual as small as the other promises allow."""
        self.values(S)
        self.low_rank(U, S, Vh, rank=min(self.A.shape), exact=True)
        assert_reconstructs(self.A, U, np.diag(S / self.unit).astype(U.dtype), Vh.conj().T)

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

    def error(self, U, S, Vh, error):
        """What a result says that it dropped is true to 1%, down to roundoff."""
        true = np.linalg.norm(self.A - (self.wide(U) * (self.wide(S) / self.unit)) @ self.wide(Vh))
        assert abs(float(error) / self.unit - true) <= 0.01 * true + self.noise * norm(self.s)


def is_integer(A):
    return all(((x == x.round()) & (abs(x) <= 2**24)).all() for x in (A.real, A.imag))


def fits_as_well_as_numpy(A, x, b):
    """The promise of the default rule of least squares, where it gives no warning."""
    svd, eps = Reference(A), float(np.finfo(A.dtype).eps)
    x, dtype, b = svd.wide(x) * svd.unit, x.dtype, svd.wide(b)
    # NumPy works in double precision. Scaling the columns moves the values by up to 2 sqrt(n).
    rtol = max(A.shape) * np.finfo(float).eps
    room = 2 * A.shape[1] ** 0.5
    cutoffs = room * rtol, room * max(rtol, 4 * eps)
    # NumPy's very answer comes first, since the luck of its roundoff changes with the unit.
    theirs = [np.linalg.lstsq(A, b, rtol)[0]]
    with np.errstate(all="ignore"):
        theirs += [np.linalg.lstsq(svd.A, b, cutoff)[0] / svd.unit for cutoff in cutoffs]
        theirs = [svd.wide(y.astype(dtype)) * svd.unit for y in theirs]
        residuals = [lengths(b - svd.A @ y) for y in theirs]
        # Rounded to single precision, NumPy's long answer can fit worse than a short one.
        least = np.fmin(np.fmax(*residuals[:2]), np.inf if is_integer(A) else residuals[2])
        # Neither a long x nor a long answer from NumPy may excuse a bad fit.
        terms = np.fmin(*(lengths(svd.A) @ abs(y) for y in (x, theirs[0])))
    assert np.isfinite(x).all()
    roundoff = 8 * eps * terms + svd.noise * lengths(b)
    assert not (lengths(b - svd.A @ x) > 1.2 * least + roundoff).any()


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
    assert fit.sigma >= 0 or not fit.degrees_of_freedom
    exact = np.sqrt([float(system[j, n + j]) for j in estimable])
    np.testing.assert_allclose(fit.standard_errors[estimable], fit.sigma * exact, rtol=1e-7)
