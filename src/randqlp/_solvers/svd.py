"""The library's own SVD: for stacks and small matrices, and where no value can be looked at."""

import math
from typing import Any

import numpy as np

from randqlp._solvers.base import Problem, Solver
from randqlp._support import checks
from randqlp._support.types import Array

UNEQUAL_RANKS = "The matrices differ in rank, so their bases cannot be stacked. Pass one at a time."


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
        largest = s[..., :1]
        if not A.in_memory and backend.free_to_read and backend.anywhere(largest == math.inf):
            checks.representable(math.inf, s.dtype)
        atol, rtol = (self._per_matrix(level, s.dtype) for level in A.cutoff)
        self._s, self._kept = s, s > atol + rtol * largest
        self.rank = xp.count_nonzero(self._kept, axis=-1 if s.ndim > 1 else None)
        if not backend.is_known(s):  # no error can be raised, so a NaN gives the rank -1
            self.rank = xp.where(xp.isfinite(s[..., 0]), self.rank, -1)

    def _per_matrix(self, level: Any, dtype: Any) -> Any:
        if isinstance(level, np.ndarray):
            return self._backend.constant(level[..., None], dtype)
        return level if isinstance(level, float) else level[..., None]

    def _over_values(self, x: Array) -> Array:
        """The rows of `x` divided by the kept singular values, and the other rows as zeros."""
        return x / self._backend.xp.where(self._kept, self._s, math.inf)[..., None]

    def solve(self, b: Array) -> Array:
        return self._backend.matmul(self._V, self._over_values(self._backend.inner(self._U, b)))

    def pinv(self) -> Array:
        return self._backend.matmul(self._V, self._over_values(self._backend.adjoint(self._U)))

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
