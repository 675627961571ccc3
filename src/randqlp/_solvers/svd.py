"""The library's own SVD: for stacks and small matrices, and where no value can be looked at."""

import bisect
import functools
import math
import operator
from typing import Any

import numpy as np

from randqlp._backends.numpy import small_factorization
from randqlp._kernels import lapack
from randqlp._solvers.base import Problem, Solver
from randqlp._solvers.cutoff import Cutoff
from randqlp._support import checks
from randqlp._support.types import Array, DType, NDArray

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
        self._s = s
        if A.in_memory:
            self.rank = _count(s.tolist(), A.cutoff)
            self._kept = np.arange(len(s)) < self.rank
            return
        largest = s[..., :1]
        if backend.values_on_host and backend.anywhere(largest == math.inf):
            checks.representable(math.inf, s.dtype)
        atol, rtol = (self._per_matrix(level, s.dtype) for level in A.cutoff)
        self._kept = s > atol + rtol * largest
        self.rank = xp.count_nonzero(self._kept, axis=-1)
        if not backend.is_known(s):  # no error can be raised, so a NaN gives the rank -1
            self.rank = xp.where(xp.isfinite(s[..., 0]), self.rank, -1)

    def _per_matrix(self, level: Any, dtype: Any) -> Any:
        if isinstance(level, np.ndarray):
            return self._backend.constant(level[..., None], dtype)
        return level if isinstance(level, float) else level[..., None]

    def _divided(self, c: Array) -> Array:
        """Each row of `c` over its singular value, or zero if that is dropped.

        Dividing by inf would be simpler, but gives NaN for complex numbers in some libraries.
        """
        kept, where = self._kept[..., None], self._backend.xp.where
        return c / where(kept, self._s[..., None], 1.0) * self._backend.cast(kept, c.dtype)

    def solve(self, b: Array) -> Array:
        return self._backend.matmul(
            self._V, self._divided(self._backend.adjoint_matmul(self._U, b))
        )

    def pinv(self) -> Array:
        return self._backend.matmul(self._V, self._divided(self._backend.adjoint(self._U)))

    def inverse_factor(self) -> Array:
        return self._divided(self._V.T).T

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


class Gelsd(Solver):
    """LAPACK's solution for right-hand sides that are known. It takes half the time of an SVD."""

    refinements = 0

    def __init__(self, x: NDArray, rank: int) -> None:
        super().__init__(rank)
        self._x = x

    def solve(self, b: Array) -> Array:
        return self._x


def gelsd(A: Problem) -> Gelsd | None:
    """None means that LAPACK did not converge, or that it took the cutoff for another."""
    (m, n), count = A.shape, A.b.shape[1]
    x = np.zeros((max(m, n), count or 1), A.dtype, order="F")
    x[:m, :count] = A.b
    spaces, routine = _workspaces(m, n, count or 1, A.dtype), lapack.wrapped("gelsd", A.dtype)
    with small_factorization(min(m, n)):
        x, s, rank, failed = routine(A.a, x, *spaces, A.cutoff.rtol, 0, 1)
    agrees = rank == _count(s.tolist(), A.cutoff)
    return Gelsd(x[:n, :count].copy(), rank) if agrees and not failed else None


@functools.lru_cache(maxsize=64)
def _workspaces(m: int, n: int, count: int, dtype: DType) -> tuple[int, ...]:
    work, *others, _ = lapack.wrapped("gelsd_lwork", dtype)(m, n, count)
    return int(work.real), *map(int, others)


def _count(values: list[float], cutoff: Cutoff) -> int:
    return bisect.bisect_left(values, -cutoff.at(values[0]), key=operator.neg)
