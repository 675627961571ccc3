"""A square matrix of full rank, or with a small null space, by LU.

LU's pivots do not reveal the rank and its error can grow, so nothing is taken on trust.
The factors are only a candidate inverse X, which probes test against A itself:
if ``||I - A X|| <= miss < 1``, then ``sigma_min(A) >= (1 - miss) / ||X||``.

Where d pivots are tiny, raising them by s gives the LU of B = A + s F E^H. E holds those columns
of the identity, and F those of the lower factor. A change of rank d leaves
``sigma_(n-d)(A) >= sigma_min(B)``, and the null spaces lie in B^-1 F and B^-H E.
"""

import functools
import math

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, blas, elimination, lapack, scheduler, tiling
from randqlp._solvers import general, norm_bounds, svd
from randqlp._solvers.base import Solver
from randqlp._solvers.problem import Problem
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# With ||I - A X|| <= 0.25, each step of refinement gains two bits. A worse X is not used.
_MOST_MISS = 0.25

# Eight such steps leave 0.25^9 = 4e-6 at the worst, and far less as a rule.
_MOST_REFINEMENTS = 8

# A null space that three steps of refinement do not settle is left to the QLP.
_NULL_REFINEMENTS = 3

# LAPACK's getri asks for a workspace of 64 n.
_GETRI_BLOCK = 64


class LU(Solver):
    """An LU that inverts A on its range. M and N span the left and right null spaces."""

    def __init__(self, A: Problem, packed: NDArray, order: NDArray) -> None:
        self._A = A
        self._packed = packed
        self._order = order
        self._M = self._N = np.empty((len(order), 0), A.dtype)
        self._threshold = A.threshold()
        super().__init__(NUMPY, len(order))

    def _substitute(self, b: NDArray, adjoint: bool = False) -> NDArray:
        getrs = lapack.wrapped("getrs", b.dtype)
        x = np.array(b, order="F")

        def task(columns: slice) -> None:
            # SciPy renumbers the pivots in place during the call, so each thread needs its own.
            order = self._order.copy()
            x[:, columns] = getrs(self._packed, order, x[:, columns], 2 * adjoint, 1)[0]

        scheduler.run(task, tiling.applied_columns(x.shape[1]), flops=2 * len(x) * x.size)
        return x

    def solve(self, b: NDArray) -> NDArray:
        if not self._N.size:
            return self._substitute(b)
        return arrays.project_out(self._N, self._substitute(arrays.project_out(self._M, b)))

    def pinv(self, *, overwrite: bool = False) -> NDArray:
        X = self._inverted(self._packed if overwrite else self._packed.copy("F"))
        if X is not None:
            return X
        other = general.solver(self._A) if general.is_faster(*self._A.shape) else None
        if other is None or other.rank != self.rank:
            other = svd.SVD(self._A, self.rank)
        return other.pinv(overwrite=True)

    def inverse_factor(self) -> NDArray:
        return self.solve(np.eye(len(self._packed), dtype=self._A.dtype))

    def column_space(self) -> NDArray:
        return self.complement(self._M)

    def row_space(self) -> NDArray:
        return self.complement(self._N)

    def null_space(self) -> NDArray:
        return self._N

    def certify_rank(self, vectors: bool) -> bool:
        """Whether the rank is n, less one for each tiny pivot. Those pivots are raised.

        With `vectors`, M and N must be as accurate as the SVD's too.
        """
        A = self._A
        n = self.rank
        pivots = abs(self._packed.diagonal())
        tiny = np.flatnonzero(pivots <= _tiny(A))
        if 0 < len(tiny) <= tuning.most_nullity * n:
            saved = self._packed[tiny, tiny]
            if self._certify_nullity(tiny, vectors):
                return True
            self._packed[tiny, tiny] = saved
        self.tolerates_heavy_rows = True
        floor = max(A.eps * A.norm(), A.cutoff.at(A.norm() / math.sqrt(n)))
        return bool(pivots[pivots.argmin()] > floor) and self._smallest(A.multiply) > 0

    def _smallest(self, multiply: norm_bounds.Map) -> float:
        """A lower bound on sigma_min of the factored matrix, or zero if that may be too small."""
        A = self._A
        n = len(self._order)
        probes = norm_bounds.probes(n, A.seed, A.dtype)
        image = self._substitute(probes)
        size = arrays.norm(image) / norm_bounds.LEAST_LENGTH
        if not size * A.eps * A.norm() < n:  # even the test could overflow
            return 0.0
        miss = arrays.norm(multiply(image) - probes) / norm_bounds.LEAST_LENGTH
        if not miss <= min(_MOST_MISS, (8 + n / 16) * A.eps * A.norm() * size):
            return 0.0  # the entries grew during elimination
        root = math.sqrt(A.eps)
        if miss > root:  # each step multiplies the error by `miss` or less
            self.refinements = min(math.ceil(math.log(root, miss)), _MOST_REFINEMENTS)
        maps = (
            lambda x: self._substitute(x) / (1 - miss),
            lambda x: self._substitute(x, True) / (1 - miss),
        )
        inverse = norm_bounds.NormBounds(NUMPY, maps, n, A.dtype, A.seed, (0.0, size / (1 - miss)))
        return 1 / inverse.upper if self._threshold.keeps(inverse) else 0.0

    def _certify_nullity(self, tiny: NDArray, vectors: bool) -> bool:
        A = self._A
        packed = self._packed
        n = len(packed)
        d = len(tiny)
        s = _raise(A)
        packed[tiny, tiny] += s
        E = np.zeros((n, d), A.dtype, order="F")
        E[tiny, np.arange(d)] = 1
        F = np.where(np.arange(n)[:, None] > tiny, packed[:, tiny], E)
        F = lapack.wrapped("laswp", A.dtype)(F, self._order, inc=-1)
        gap = self._smallest(lambda x: A.multiply(x) + s * arrays.matmul(F, x[tiny]))
        if not gap:
            return False
        M = NUMPY.qr(self._substitute(E, adjoint=True))[0]
        N = NUMPY.qr(arrays.solve_triangular(packed, E, lower=False))[0]
        negligible = self._threshold.negligible(gap, A.eps) if vectors else math.inf
        right = self._refined(N, M, negligible, False)
        if right is None:
            return False
        left = self._refined(M, right, negligible, True) if vectors else M
        if left is None:
            return False
        self._M = left
        self._N = right
        self.rank = n - d
        return True

    def _refined(
        self, null: NDArray, other: NDArray, negligible: float, adjoint: bool
    ) -> NDArray | None:
        """The null space of A or of A^H, once it is certified. `other` is the opposite."""
        A = self._A
        threshold = self._threshold
        for _ in range(_NULL_REFINEMENTS):
            image = A.adjoint_multiply(null) if adjoint else A.multiply(null)
            residual = norm_bounds.of_matrix(NUMPY, image, A.seed)
            accurate = residual.upper <= math.sqrt(null.shape[1]) * negligible
            if accurate and threshold.drops(residual):
                return null
            null = NUMPY.qr(null - self._substitute(arrays.project_out(other, image), adjoint))[0]
        return None

    def _inverted(self, X: NDArray) -> NDArray | None:
        """The pseudoinverse in place of the LU in X, or None if that is not accurate.

        Inverting an LU makes X A - I as small as the SVD would. A X - I can be larger by the
        condition number, so that is measured.
        """
        A = self._A
        M = self._M
        N = self._N
        order = self._order
        n = len(X)
        with blas.serial_if_small(n):
            if N.size:  # the LU at hand can be far worse conditioned than that of A + s M N^H
                X = _plus_product(A.copy_into(X), A.norm() / math.sqrt(self.rank), M, N)
                X, order, _ = lapack.wrapped("getrf", A.dtype)(X, 1)
            X = lapack.wrapped("getri", A.dtype)(X, order, _GETRI_BLOCK * n, 1)[0]
            if N.size:
                X = _plus_product(X, -1, N, arrays.adjoint_matmul(X, N))
                X = _plus_product(X, -1, arrays.matmul(X, M), M)
        probes = norm_bounds.probes(n, A.seed, A.dtype)
        if N.size:
            probes = arrays.project_out(M, probes)
        image = arrays.matmul(X, probes)
        miss = arrays.norm(A.multiply(image) - probes)
        if miss <= (2 + math.sqrt(n) / 4) * A.eps * A.norm() * arrays.norm(image):
            return X
        return None


def _plus_product(c: NDArray, s: float, u: NDArray, v: NDArray) -> NDArray:
    """c + s u v^H, in the memory of the column-major `c`."""
    return lapack.wrapped("gemm", c.dtype)(s, u, v, 1, c, trans_b=2, overwrite_c=True)


def _tiny(A: Problem) -> float:
    """Roundoff leaves pivots of thousands of eps ||A|| where there should be zeros."""
    return float(A.eps**0.55 * A.norm())


def _raise(A: Problem) -> float:
    """What a tiny pivot is raised by: the size of a typical column."""
    return A.norm() / math.sqrt(A.shape[1])


def _is_hopeless(A: Problem, leading: NDArray) -> bool:
    """Whether the LU of this leading block already shows that no rank could be certified."""
    tiny = np.flatnonzero(abs(leading.diagonal()) <= _tiny(A))
    if len(tiny) > tuning.most_nullity * len(leading):
        return True
    if len(leading) > tuning.lu_checked_order:
        return False
    # U can be singular even with its tiny pivots raised, as that of a blur is.
    x = np.array(norm_bounds.probes(A.shape[0], A.seed, A.dtype)[: len(leading), :1])
    saved = leading[tiny, tiny]
    leading[tiny, tiny] += _raise(A)
    lapack.triangle_times(leading, x, lower=False, adjoint=False, inverse=True)
    leading[tiny, tiny] = saved
    return not arrays.norm(x) * A.eps * A.norm() < len(leading)


def rank(A: Problem) -> int | None:
    lu = _certified(A, vectors=False)
    return lu.rank if lu else None


def solver(A: Problem) -> LU | None:
    return _certified(A, vectors=True)


def _certified(A: Problem, *, vectors: bool) -> LU | None:
    with blas.serial(), A.flushed():
        packed = np.empty(A.shape, A.dtype, order="F")
        order = elimination.lu(packed, A.copy_into, functools.partial(_is_hopeless, A))
        if order is None:
            return None
        lu = LU(A, packed, order)
        return lu if lu.certify_rank(vectors) else None
