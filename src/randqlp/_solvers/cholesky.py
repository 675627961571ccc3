"""A tall or wide matrix, by the Cholesky factorization of its Gram matrix G.

If that factorization survives a shift of G by the squared cutoff, plus all that rounding could
have added, every singular value is above the cutoff. Rounding is relative to each column, so
their units do not matter. If it does not, pivoting may find a few columns that depend on the
rest. G is too coarse to show that they do so exactly, so that is checked against A itself.

B is the tall one of A and A^H, and G = B^H B.
"""

import math

import numpy as np

from randqlp._backends.numpy import NUMPY, small_factorization
from randqlp._kernels import arrays, cholesky, lapack, tiling
from randqlp._solvers import proof
from randqlp._solvers.base import Problem, Solver
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# With the columns scaled to norm one, the least eigenvalue must pass this. It is far above
# the rounding of any sum that fits in memory, and one refinement then gives QR's accuracy.
_LEAST_EIGENVALUE = 1e-8

# In single precision, the scaled condition number also stays this factor below 1 / eps.
_MARGIN = 100

# Squares below this have lost digits to underflow.
_LEAST_SQUARE = 1e-280


# Up to this condition number, G alone gives standard errors to about eleven digits. Beyond it,
# the matrix is read again, in this many parts.
_ONE_PASS_FOR_ERRORS, _PARTS = 300, 8


class Cholesky(Solver):
    """The columns `kept` of B are independent, and N is an orthonormal basis of B's null space."""

    tolerates_heavy_rows = True

    def __init__(self, A: Problem, gram: NDArray, kept: NDArray | slice) -> None:
        self._A, self._tall, self._kept = A, A.shape[0] >= A.shape[1], kept
        self._gram, self._N = gram[kept][:, kept], np.empty((len(gram), 0), gram.dtype)
        self._factor = None if A.job == "rank" and isinstance(kept, slice) else self._factored()
        products: list[proof.Map] = [A.multiply, A.adjoint_multiply]
        self._times_B, self._times_adjoint = products if self._tall else products[::-1]
        super().__init__(len(self._gram))

    def _factored(self) -> NDArray:
        with small_factorization(len(self._gram)):
            return lapack.wrapped("potrf", self._gram.dtype)(self._gram)[0]

    def _divided(self, x: NDArray) -> NDArray:
        """G^-1 x in the columns that are kept, and zero in the others."""
        found = np.zeros(x.shape, self._gram.dtype)
        with small_factorization(self.rank):
            found[self._kept] = lapack.wrapped("potrs", found.dtype)(self._factor, x[self._kept])[0]
        return found

    def _outside_null_space(self, x: NDArray) -> NDArray:
        return arrays.project_out(self._N, x) if self._N.size else x

    def find_null_space(self, gram: NDArray, dependent: NDArray) -> NDArray:
        """Set N from the columns that are not kept, refined once, and return B N."""
        dtype, N = self._A.dtype, -self._divided(gram[:, dependent])
        N[dependent, np.arange(len(dependent))] = 1
        N -= self._divided(self._times_adjoint(self._times_B(N.astype(dtype))))
        self._N = np.linalg.qr(N).Q
        return self._times_B(self._N.astype(dtype))

    def solve(self, b: NDArray) -> NDArray:
        if self._tall:
            return self._outside_null_space(self._divided(self._times_adjoint(b)))
        return self._times_B(self._divided(self._outside_null_space(b)))

    def _first_pass(self) -> tuple[NDArray, float]:
        """The W for which B W is nearly orthonormal, and the condition number of B's kept part."""
        inverse, condition = cholesky.of_gram(self._gram)[1:]
        W = np.zeros((len(self._N), self.rank), inverse.dtype)
        W[self._kept] = inverse
        return W, condition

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
        if condition <= cholesky.ONE_PASS_CONDITION:
            return B, W, W
        Y = arrays.matmul(B, W.astype(A.dtype))
        Z = cholesky.of_gram(arrays.gram(Y, W.dtype))[1]
        return Y, arrays.matmul(W, Z), Z

    def pinv(self) -> NDArray:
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
            gram = sum(arrays.gram(arrays.matmul(A.a[part], right), W.dtype) for part in parts)
            W = arrays.matmul(W, cholesky.of_gram(np.asarray(gram))[1])
        return self._outside_null_space(W)

    def _long_basis(self) -> NDArray:
        Y, _, Z = self._orthonormalizer()
        return arrays.matmul(Y, Z.astype(Y.dtype))

    def _short_basis(self) -> NDArray:
        return NUMPY.complement(self._N, self._N.shape[1], len(self._N))

    def column_space(self) -> NDArray:
        return self._long_basis() if self._tall else self._short_basis()

    def row_space(self) -> NDArray:
        return self._short_basis() if self._tall else self._long_basis()

    def null_space(self) -> NDArray:
        if self._tall:
            return self._N
        return NUMPY.complement(self._long_basis(), self.rank, self._A.shape[1])


def factor(A: Problem) -> Cholesky | None:
    """Prove that A has full rank, or only a few exact dependencies."""
    if min(A.shape) >= 4 * tuning.cholesky_first_columns and not _has_few_dependent(
        A, _gram(A, tuning.cholesky_first_columns)
    ):
        return None
    gram = _gram(A, min(A.shape))
    with small_factorization(len(gram)):
        if _is_above_cutoff(A, gram):
            return Cholesky(A, gram, slice(None))
        if A.shape[0] * A.shape[1] < tuning.pivoted_entries:
            return None
        kept, dependent = _pivoted(gram, _least_eigenvalue(A))
        if not (len(kept) and 0 < len(dependent) <= max(tuning.most_nullity * len(gram), 1)):
            return None
        kept, dependent = _with_large_columns_kept(gram, kept, dependent)
        if not (_is_above_cutoff(A, gram[kept][:, kept])):
            return None
    solver, threshold = Cholesky(A, gram, kept), A.threshold
    threshold.largest.lower = max(threshold.largest.lower, math.sqrt(gram.diagonal().real.max()))
    rest = proof.of_matrix(NUMPY, solver.find_null_space(gram, dependent), A.seed)
    exact = rest.upper <= math.sqrt(len(dependent)) * threshold.negligible(0.0, A.eps)
    return solver if (exact or A.job == "rank") and threshold.drops(rest) else None


def _gram(A: Problem, count: int) -> NDArray:
    """G for the first `count` columns of B, in double precision."""
    double, weights = NUMPY.double(A.dtype), A.weights
    with A.flushed():
        if A.shape[0] < A.shape[1]:
            rows = A.a[:count] if weights is None else A.a[:count] * weights
            return arrays.gram(rows.T, double).conj()
        gram = arrays.gram(A.a[:, :count], double)
    return gram if weights is None else gram * weights[:count] * weights[:count, None]


def _has_few_dependent(A: Problem, gram: NDArray) -> bool:
    with small_factorization(len(gram)):
        return len(_pivoted(gram, _least_eigenvalue(A))[1]) <= tuning.most_nullity * len(gram)


def _least_eigenvalue(A: Problem) -> float:
    return max(_LEAST_EIGENVALUE, (_MARGIN * A.eps) ** 2 * min(A.shape))


def _is_above_cutoff(A: Problem, gram: NDArray) -> bool:
    squares, level = gram.diagonal().real, min(A.cutoff.at(A.norm()), A.norm())
    if not squares[squares.argmin()] > _LEAST_SQUARE:
        return False
    shifted = gram.copy()
    shifted.ravel()[:: len(gram) + 1] -= _least_eigenvalue(A) * squares + level * level
    return not lapack.wrapped("potrf", gram.dtype)(shifted.T, 0, 0, 1)[1]


def _pivoted(gram: NDArray, least: float) -> tuple[NDArray, NDArray]:
    """The columns that stand clear of each other when scaled to norm one, and the others."""
    lengths = np.sqrt(np.maximum(gram.diagonal().real, _LEAST_SQUARE))
    _, order, rank, _ = lapack.wrapped("pstrf", gram.dtype)(
        gram / lengths / lengths[:, None], least
    )
    return order[:rank] - 1, order[rank:] - 1


def _with_large_columns_kept(
    gram: NDArray, kept: NDArray, dependent: NDArray
) -> tuple[NDArray, NDArray]:
    """Choose again, in the columns' own units: those with the largest rows in the null space go.

    If the smaller of two parallel columns were kept, its coefficient would be larger than the
    solution by their ratio, and projecting that away would cancel as many digits.
    """
    N = np.zeros((len(gram), len(dependent)), gram.dtype)
    N[dependent, np.arange(len(dependent))] = 1
    solve = lapack.wrapped("posv", gram.dtype)
    N[kept] = -solve(gram[np.ix_(kept, kept)], gram[np.ix_(kept, dependent)])[1]
    dependent = NUMPY.pivots(np.linalg.qr(N).Q)
    return np.setdiff1d(np.arange(len(gram)), dependent), dependent
