"""The library's own SVD: for stacks and small matrices, and where no value can be looked at."""

import bisect
import math
import operator
from typing import Any

import numpy as np

from randqlp._solvers.base import Problem, Solver
from randqlp._support import checks
from randqlp._support.types import Array

UNEQUAL_RANKS = "The matrices differ in rank, so their bases cannot be stacked. Pass one at a time."

# Up to this condition number, one refinement makes up for rows of any size.
_WELL_CONDITIONED = 1000


class SVD(Solver):
    """The rank is held as a mask on the singular values, so that it can differ along a stack."""

    def __init__(self, A: Problem) -> None:
        backend, a = A.backend, A.array()
        self._backend, xp = backend, backend.xp
        if type(a) is np.ndarray and A.job != "rank":  # as in NumPy, the products are double too
            a = backend.cast(a, backend.double(a.dtype))
        if A.job == "rank":
            s = backend.library_svdvals(a)
        else:
            full = A.job == "null_space" and A.shape[0] < A.shape[1]
            self._U, s, Vh = backend.library_svd(a, full=full)
            self._V = backend.adjoint(Vh)
        self._s = s
        if A.in_memory:
            self._count(A, s.tolist())
            return
        largest = s[..., :1]
        if backend.free_to_read and backend.anywhere(largest == math.inf):
            checks.representable(math.inf, s.dtype)
        atol, rtol = (self._per_matrix(level, s.dtype) for level in A.cutoff)
        self._kept = s > atol + rtol * largest
        self._divisors = xp.where(self._kept, s, math.inf)[..., None]
        self.rank = xp.count_nonzero(self._kept, axis=-1)
        if not backend.is_known(s):  # no error can be raised, so a NaN gives the rank -1
            self.rank = xp.where(xp.isfinite(s[..., 0]), self.rank, -1)

    def _count(self, A: Problem, values: list[float]) -> None:
        """For one matrix in memory, the rank is a plain number and the condition is known."""
        cutoff = A.cutoff.at(values[0])
        self.rank = bisect.bisect_left(values, -cutoff, key=operator.neg)
        self._divisors = self._s[:, None].copy()
        self._divisors[self.rank :] = math.inf
        self.tolerates_heavy_rows = values[-1] > max(cutoff, values[0] / _WELL_CONDITIONED)

    def _per_matrix(self, level: Any, dtype: Any) -> Any:
        if isinstance(level, np.ndarray):
            return self._backend.constant(level[..., None], dtype)
        return level if isinstance(level, float) else level[..., None]

    def solve(self, b: Array) -> Array:
        return self._backend.matmul(self._V, self._backend.inner(self._U, b) / self._divisors)

    def pinv(self) -> Array:
        return self._backend.matmul(self._V, self._backend.adjoint(self._U) / self._divisors)

    def column_space(self) -> Array:
        return self._U[..., : self._common_rank()]

    def row_space(self) -> Array:
        return self._V[..., : self._common_rank()]

    def null_space(self) -> Array:
        return self._V[..., self._common_rank() :]

    def padded_row_space(self) -> tuple[Array, Array | None]:
        if self._V.ndim == 2 and self._backend.is_known(self._s):
            return super().padded_row_space()
        return self._V * self._backend.cast(self._kept, self._V.dtype)[..., None, :], self._kept

    def _common_rank(self) -> int:
        backend, ranks = self._backend, self.rank
        if not backend.is_known(ranks):
            backend.host(ranks)  # which explains why a shape cannot depend on them
        if self._s.ndim == 1:
            return int(ranks)
        checks.some_matrices(tuple(ranks.shape))
        if backend.anywhere(ranks != backend.xp.min(ranks)):
            raise ValueError(UNEQUAL_RANKS)
        return int(backend.xp.min(ranks))
