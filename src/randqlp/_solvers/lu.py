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

from randqlp._backends.numpy import NUMPY, small_factorization
from randqlp._kernels import arrays, blas, elimination, lapack, scheduler, tiling
from randqlp._solvers import proof
from randqlp._solvers.base import Problem, Solver
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# A candidate that misses by more than this is left to the next solver.
_MOST_MISS = 0.25


_MOST_REFINEMENTS = 8
_NULL_REFINEMENTS = 3

# The block size that LAPACK's getri asks for.
_GETRI_BLOCK = 64


class LU(Solver):
    """An LU that inverts A on its range. M and N span the left and right null spaces."""

    def __init__(self, A: Problem, packed: NDArray, order: NDArray) -> None:
        self._A, self._packed, self._order = A, packed, order
        self._M = self._N = np.empty((len(order), 0), A.dtype)
        super().__init__(len(order))

    def _divided(self, b: NDArray, adjoint: bool = False) -> NDArray:
        getrs, x = lapack.wrapped("getrs", b.dtype), np.array(b, order="F")

        def task(columns: slice) -> None:
            # SciPy renumbers the pivots in place during the call, so each thread needs its own.
            x[:, columns] = getrs(self._packed, self._order.copy(), x[:, columns], 2 * adjoint, 1)[
                0
            ]

        scheduler.run(task, tiling.applied_columns(x.shape[1]), flops=2 * len(x) * x.size)
        return x

    def solve(self, b: NDArray) -> NDArray:
        if not self._N.size:
            return self._divided(b)
        return arrays.project_out(self._N, self._divided(arrays.project_out(self._M, b)))

    def pinv(self) -> NDArray:
        return self._inverse

    def inverse_factor(self) -> NDArray:
        return self.solve(np.eye(len(self._packed), dtype=self._A.dtype))

    def column_space(self) -> NDArray:
        return NUMPY.complement(self._M, self._M.shape[1], len(self._M))

    def row_space(self) -> NDArray:
        return NUMPY.complement(self._N, self._N.shape[1], len(self._N))

    def null_space(self) -> NDArray:
        return self._N

    def prove_rank(self) -> bool:
        """Whether the rank is n, less one for each tiny pivot. Those pivots are raised."""
        A, n = self._A, self.rank
        pivots = abs(self._packed.diagonal())
        tiny = np.flatnonzero(pivots <= _tiny(A))
        if n >= tuning.lu_null_order and 0 < len(tiny) <= tuning.most_nullity * n:
            saved = self._packed[tiny, tiny]
            if self._prove_nullity(tiny):
                return True
            self._packed[tiny, tiny] = saved
        self.tolerates_heavy_rows = True
        floor = max(A.eps * A.norm(), A.cutoff.at(A.norm() / math.sqrt(n)))
        return bool(pivots[pivots.argmin()] > floor) and self._smallest(A.multiply) > 0

    def _smallest(self, multiply: proof.Map) -> float:
        """A lower bound on sigma_min of the factored matrix, or zero if that may be too small."""
        A, n = self._A, len(self._order)
        probes = proof.probes(n, A.seed, A.dtype)
        image = self._divided(probes)
        size = arrays.norm(image) / proof.LEAST_LENGTH
        if not size * A.eps * A.norm() < n:  # even the test could overflow
            return 0.0
        miss = arrays.norm(multiply(image) - probes) / proof.LEAST_LENGTH
        if not miss <= min(_MOST_MISS, (8 + n / 16) * A.eps * A.norm() * size):
            return 0.0  # the entries grew during elimination
        if miss > (root := math.sqrt(A.eps)):  # each step multiplies the error by `miss` or less
            self.refinements = min(math.ceil(math.log(root, miss)), _MOST_REFINEMENTS)
        maps = (
            lambda x: self._divided(x) / (1 - miss),
            lambda x: self._divided(x, True) / (1 - miss),
        )
        inverse = proof.NormBounds(NUMPY, maps, n, A.dtype, A.seed, (0.0, size / (1 - miss)))
        return 1 / inverse.upper if A.threshold.keeps(inverse) else 0.0

    def _prove_nullity(self, tiny: NDArray) -> bool:
        A, packed = self._A, self._packed
        n, d, s = len(packed), len(tiny), _raise(A)
        packed[tiny, tiny] += s
        E = np.zeros((n, d), A.dtype, order="F")
        E[tiny, np.arange(d)] = 1
        F = np.where(np.arange(n)[:, None] > tiny, packed[:, tiny], E)
        F = lapack.wrapped("laswp", A.dtype)(F, self._order, inc=-1)
        if not (gap := self._smallest(lambda x: A.multiply(x) + s * arrays.matmul(F, x[tiny]))):
            return False
        M = NUMPY.qr(self._divided(E, adjoint=True))[0]
        N = self._refined(
            NUMPY.qr(arrays.solve_triangular(packed, E, lower=False))[0], M, gap, False
        )
        if N is None or (left := M if A.job == "rank" else self._refined(M, N, gap, True)) is None:
            return False
        self._M, self._N, self.rank = left, N, n - d
        return True

    def _refined(self, null: NDArray, other: NDArray, gap: float, adjoint: bool) -> NDArray | None:
        """The null space of A or of A^H, once it is proved to be one. `other` is the opposite."""
        A, threshold = self._A, self._A.threshold
        for _ in range(_NULL_REFINEMENTS):
            image = A.adjoint_multiply(null) if adjoint else A.multiply(null)
            rest = proof.of_matrix(NUMPY, image, A.seed)
            accurate = rest.upper <= math.sqrt(null.shape[1]) * threshold.negligible(gap, A.eps)
            if (accurate or A.job == "rank") and threshold.drops(rest):
                return null
            null = NUMPY.qr(null - self._divided(arrays.project_out(other, image), adjoint))[0]
        return None

    def invert(self) -> bool:
        """Form the pseudoinverse in the memory of the LU, and say whether it is accurate.

        Inverting an LU makes X A - I as small as the SVD would. A X - I can be larger by the
        condition number, so that is measured.
        """
        A, M, N, X, order = self._A, self._M, self._N, self._packed, self._order
        n = len(X)
        with small_factorization(n):
            if N.size:  # the LU at hand can be far worse conditioned than that of A + s M N^H
                X = _plus_product(A.copy_into(X), A.norm() / math.sqrt(self.rank), M, N)
                X, order, _ = lapack.wrapped("getrf", A.dtype)(X, 1)
            X = lapack.wrapped("getri", A.dtype)(X, order, _GETRI_BLOCK * n, 1)[0]
            if N.size:
                X = _plus_product(X, -1, N, arrays.adjoint_matmul(X, N))
                X = _plus_product(X, -1, arrays.matmul(X, M), M)
        probes = proof.probes(n, A.seed, A.dtype)
        probes = arrays.project_out(M, probes) if N.size else probes
        self._inverse, image = X, arrays.matmul(X, probes)
        miss = arrays.norm(A.multiply(image) - probes)
        return bool(miss <= (2 + math.sqrt(n) / 4) * A.eps * A.norm() * arrays.norm(image))


def _plus_product(c: NDArray, s: float, u: NDArray, v: NDArray) -> NDArray:
    """c + s u v^H, in the memory of the column-major `c`."""
    return lapack.wrapped("gemm", c.dtype)(s, u, v, 1, c, trans_b=2, overwrite_c=True)


def _tiny(A: Problem) -> float:
    """Rounding leaves pivots of thousands of eps ||A|| where there should be zeros."""
    return float(A.eps**0.55 * A.norm())


def _raise(A: Problem) -> float:
    """What a tiny pivot is raised by: the size of a typical column."""
    return A.norm() / math.sqrt(A.shape[1])


def _is_hopeless(A: Problem, leading: NDArray) -> bool:
    """Whether the LU of this leading block already shows that the proof would fail."""
    tiny = np.flatnonzero(abs(leading.diagonal()) <= _tiny(A))
    # After a run of tiny pivots the rank is probably used up, and all the others will be tiny too.
    is_used_up = (
        len(tiny) >= tuning.lu_tiny_run
        and tiny[-tuning.lu_tiny_run] == len(leading) - tuning.lu_tiny_run
    )
    order = A.shape[0] if is_used_up else len(leading)
    if len(tiny) + order - len(leading) > tuning.most_nullity * order:
        return True
    if len(leading) > tuning.lu_checked_order:
        return False
    # U can be singular even with its tiny pivots raised, as that of a blur is.
    x = np.array(proof.probes(A.shape[0], A.seed, A.dtype)[: len(leading), :1])
    saved = leading[tiny, tiny]
    leading[tiny, tiny] += _raise(A)
    lapack.triangle_times(leading, x, lower=False, adjoint=False, inverse=True)
    leading[tiny, tiny] = saved
    return not arrays.norm(x) * A.eps * A.norm() < len(leading)


def factor(A: Problem) -> LU | None:
    with blas.serial(), A.flushed():
        packed = np.empty(A.shape, A.dtype, order="F")
        order = elimination.lu(packed, A.copy_into, functools.partial(_is_hopeless, A))
        if order is None or not (solver := LU(A, packed, order)).prove_rank():
            return None
    return solver if A.job != "pinv" or solver.invert() else None
