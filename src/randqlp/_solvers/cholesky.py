"""A tall or wide matrix, by the Cholesky factorization of its Gram matrix G.

If that factorization survives a shift of G by the squared cutoff, plus all that rounding could
have added, every singular value is above the cutoff. Rounding is relative to each column, so
their units do not matter. If it does not, pivoting may find a few columns that depend on the
rest. G is too coarse to show that they do so exactly, so that is checked against A itself.

B is the tall one of A and A^H, and G = B^H B.
"""

import math

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, blas, cholesky_qr, lapack, tiling
from randqlp._solvers import norm_bounds
from randqlp._solvers.base import Solver
from randqlp._solvers.problem import Problem
from randqlp._support.caching import cached_property
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# With the columns scaled to norm one, the least eigenvalue of G must be above 1e-8. Then the normal
# equations are right to eps / 1e-8 = 1e-8, and one refinement gives a QR's accuracy.
_LEAST_EIGENVALUE = 1e-8

# In single precision, the scaled condition number must also be below 1 / (100 eps).
_MARGIN = 100

# A square below 1e-280 has lost digits to underflow, or will when it is multiplied by eps^2.
_LEAST_SQUARE = 1e-280

# G alone gives standard errors to cond^2 eps, which is 2e-11 at cond = 300.
_ONE_PASS_FOR_ERRORS = 300

# Beyond that, B is read again, in 8 parts so that no temporary array is more than 1 / 8 of it.
_PARTS = 8


class Cholesky(Solver):
    """The columns `kept` of B are independent, and N is an orthonormal basis of B's null space."""

    tolerates_heavy_rows = True

    def __init__(self, A: Problem, G: NDArray, kept: NDArray | slice) -> None:
        self._A, self._tall, self._kept = A, A.shape[0] >= A.shape[1], kept
        self._G, self._N = G[kept][:, kept], np.empty((len(G), 0), G.dtype)
        products: list[norm_bounds.Map] = [A.multiply, A.adjoint_multiply]
        self._times_B, self._times_adjoint = products if self._tall else products[::-1]
        super().__init__(NUMPY, len(self._G))

    @cached_property
    def _factor(self) -> cholesky_qr.Factor:
        return _definite(self._G)

    def _solve_gram(self, x: NDArray) -> NDArray:
        """G^-1 x in the columns that are kept, and zero in the others."""
        found = np.zeros(x.shape, self._G.dtype)
        found[self._kept] = self._factor.solve(x[self._kept])
        return found

    def _in_row_space(self, x: NDArray) -> NDArray:
        return arrays.project_out(self._N, x) if self._N.size else x

    def find_null_space(self, G: NDArray, dependent: NDArray) -> NDArray:
        """Set N from the columns that are not kept, refined once, and return B N."""
        dtype, N = self._A.dtype, -self._solve_gram(G[:, dependent])
        N[dependent, np.arange(len(dependent))] = 1
        N -= self._solve_gram(self._times_adjoint(self._times_B(N.astype(dtype))))
        self._N = np.linalg.qr(N).Q
        return self._times_B(self._N.astype(dtype))

    def solve(self, b: NDArray) -> NDArray:
        if self._tall:
            return self._in_row_space(self._solve_gram(self._times_adjoint(b)))
        return self._times_B(self._solve_gram(self._in_row_space(b)))

    def _first_pass(self) -> tuple[NDArray, float]:
        """The W for which B W is nearly orthonormal, and the condition number of B's kept part."""
        W = np.zeros((len(self._N), self.rank), self._G.dtype)
        W[self._kept] = self._factor.inverse
        return W, self._factor.condition

    def _orthonormalizer(self) -> tuple[NDArray, NDArray, NDArray]:
        """Y, W and Z, where B W = Y Z is orthonormal: CholeskyQR, once or twice."""
        A, B = self._A, self._A.array()
        B, (W, condition) = B if self._tall else B.conj().T, self._first_pass()
        if self._N.size:
            # The columns that are kept span the range only to ||B N|| ||N^H W||, which is more
            # than rounding if a dependent column is much larger than they are.
            typical = A.norm() / math.sqrt(len(W))
            condition = max(condition, typical * arrays.norm(arrays.adjoint_matmul(self._N, W)))
            W = arrays.project_out(self._N, W)
        if condition <= cholesky_qr.ONE_PASS_CONDITION:
            return B, W, W
        Y = arrays.matmul(B, W.astype(A.dtype))
        Z = _definite(arrays.gram(Y, W.dtype)).inverse
        return Y, arrays.matmul(W, Z), Z

    def pinv(self, *, overwrite: bool = False) -> NDArray:
        Y, W, Z = self._orthonormalizer()
        small = arrays.matmul(Z, W.conj().T)
        X = arrays.matmul(Y, small.astype(Y.dtype))
        return arrays.adjoint_in_place(X) if self._tall else X

    def inverse_factor(self) -> NDArray:
        """A second pass of CholeskyQR, where it matters, is made a few rows at a time."""
        if not self._tall:
            return self.pinv()
        A, (W, condition) = self._A, self._first_pass()
        if condition > _ONE_PASS_FOR_ERRORS:
            right = W if A.weights is None else A.weights[:, None] * W
            parts = tiling.evenly(A.shape[0], _PARTS)
            G = sum(arrays.gram(arrays.matmul(A.a[part], right), W.dtype) for part in parts)
            W = arrays.matmul(W, _definite(np.asarray(G)).inverse)
        return self._in_row_space(W)

    def _long_basis(self) -> NDArray:
        Y, _, Z = self._orthonormalizer()
        return arrays.matmul(Y, Z.astype(Y.dtype))

    def _short_basis(self) -> NDArray:
        return self.complement(self._N)

    def column_space(self) -> NDArray:
        return self._long_basis() if self._tall else self._short_basis()

    def row_space(self) -> NDArray:
        return self._short_basis() if self._tall else self._long_basis()

    def null_space(self) -> NDArray:
        return self._N if self._tall else super().null_space()


def rank(A: Problem) -> int | None:
    return found.rank if (found := _proved(A, vectors=False)) else None


def solver(A: Problem) -> Cholesky | None:
    return _proved(A, vectors=True)


def _proved(A: Problem, *, vectors: bool) -> Cholesky | None:
    """Prove full rank, or a few dependencies. With `vectors`, those must hold to rounding."""
    short, first = min(A.shape), tuning.cholesky_first_columns
    if short >= 4 * first and len(_pivoted(A, _gram(A, first))[1]) > tuning.most_nullity * first:
        return None
    G = _gram(A, short)
    if _is_above_cutoff(A, G):
        return Cholesky(A, G, slice(None))
    if A.shape[0] * A.shape[1] < tuning.pivoted_entries:
        return None
    kept, dependent = _pivoted(A, G)
    if not (len(kept) and 0 < len(dependent) <= max(tuning.most_nullity * short, 1)):
        return None
    kept, dependent = _with_large_columns_kept(G, kept, dependent)
    if not _is_above_cutoff(A, G[kept][:, kept]):
        return None
    found, threshold = Cholesky(A, G, kept), A.threshold(math.sqrt(G.diagonal().real.max()))
    residual = norm_bounds.of_matrix(NUMPY, found.find_null_space(G, dependent), A.seed)
    exact = residual.upper <= math.sqrt(len(dependent)) * threshold.negligible(0.0, A.eps)
    return found if (exact or not vectors) and threshold.drops(residual) else None


def _gram(A: Problem, count: int) -> NDArray:
    """G for the first `count` columns of B, in double precision."""
    double, weights = NUMPY.double(A.dtype), A.weights
    with A.flushed():
        if A.shape[0] < A.shape[1]:
            rows = A.a[:count] if weights is None else A.a[:count] * weights
            return arrays.gram(rows.T, double).conj()
        G = arrays.gram(A.a[:, :count], double)
    return G if weights is None else G * weights[:count] * weights[:count, None]


def _definite(G: NDArray) -> cholesky_qr.Factor:
    """The factor of a matrix that is already known to have one."""
    found = cholesky_qr.factor(G)
    assert found is not None
    return found


def _least_eigenvalue(A: Problem) -> float:
    return max(_LEAST_EIGENVALUE, (_MARGIN * A.eps) ** 2 * min(A.shape))


def _is_above_cutoff(A: Problem, G: NDArray) -> bool:
    level, shifted = min(A.cutoff.at(A.norm()), A.norm()), G.copy()
    shifted.ravel()[:: len(G) + 1] -= _least_eigenvalue(A) * G.diagonal().real + level * level
    return cholesky_qr.factor(shifted.T) is not None


def _pivoted(A: Problem, G: NDArray) -> tuple[NDArray, NDArray]:
    """The columns that stand clear of each other when scaled to norm one, and the others."""
    lengths = np.sqrt(np.maximum(G.diagonal().real, _LEAST_SQUARE))
    with blas.serial_if_small(len(G)):
        pstrf = lapack.wrapped("pstrf", G.dtype)
        _, order, rank, _ = pstrf(G / lengths / lengths[:, None], _least_eigenvalue(A))
    return order[:rank] - 1, order[rank:] - 1


def _with_large_columns_kept(
    G: NDArray, kept: NDArray, dependent: NDArray
) -> tuple[NDArray, NDArray]:
    """Choose again, in the columns' own units: those with the largest rows in the null space go.

    If the smaller of two parallel columns were kept, its coefficient would be larger than the
    solution by their ratio, and projecting that away would cancel as many digits.
    """
    if (factor := cholesky_qr.factor(G[np.ix_(kept, kept)])) is None:
        return kept, dependent
    N = np.zeros((len(G), len(dependent)), G.dtype)
    N[dependent, np.arange(len(dependent))] = 1
    N[kept] = -factor.solve(G[np.ix_(kept, dependent)])
    dependent = NUMPY.pivots(NUMPY.qr(N)[0])
    return np.setdiff1d(np.arange(len(G)), dependent), dependent
