"""The last stage, and the first for tiny matrices: LAPACK's SVD."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from randqlp._factors import pivoted
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.solver import Solver
from randqlp._full.dense import Dense
from randqlp._kernels import arrays, band, lapack
from randqlp._support.types import DType, NDArray

# Up to this size LAPACK does not block, and SciPy's checks cost more than the SVD.
_UNBLOCKED = 32

#: Up to this size, single precision is worked in double, as NumPy does, for next to nothing.
IN_DOUBLE = 64


class Exact(Solver):
    """It computes no more of the SVD than it is asked for, so ask for the rank last."""

    def __init__(self, A: Dense, cutoff: Cutoff) -> None:
        self._A, self._cutoff = A, cutoff
        self._rank: int | None = None

    def _lapack(self, *, vectors: bool, full: bool = False) -> tuple[NDArray, NDArray, NDArray]:
        A, a = self._A, self._A.copy()
        if A.eps > 1e-10 and min(a.shape) <= IN_DOUBLE:
            a = a.astype(np.promote_types(a.dtype, np.float64))
        if min(a.shape) <= _UNBLOCKED:
            U, s, Vh, failed = lapack.wrapped("gesdd", a.dtype)(a, vectors, full, overwrite_a=1)
            if not failed:
                return U, s, Vh
            a = A.copy()
        with A.threads():
            options = {"full_matrices": full, "compute_uv": vectors, "check_finite": False}
            try:
                found = scipy.linalg.svd(a, overwrite_a=True, **options)
            except np.linalg.LinAlgError:
                found = scipy.linalg.svd(A.copy(), lapack_driver="gesvd", **options)
        return found if vectors else (a, found, a)

    def _counted(self, s: NDArray) -> int:
        if self._rank is None:
            self._rank = self._cutoff.count(s)
        return self._rank

    @property
    def rank(self) -> int:
        A = self._A
        if self._rank is None and band.is_faster(*A.shape):
            plain = A.units is None and A.dtype == A.a.dtype
            return self._counted(band.singular_values(A.a if plain else A.copy(), A.norm()))
        return self._counted(self._lapack(vectors=False)[1]) if self._rank is None else self._rank

    @functools.cached_property
    def _svd(self) -> tuple[NDArray, NDArray, NDArray]:
        """The kept U and s, and all of Vh."""
        U, s, Vh = self._lapack(vectors=True)
        k = self._counted(s)
        return U[:, :k], s[:k], Vh

    def solve(self, b: NDArray) -> NDArray:
        A = self._A
        if A.units is None and not self._cutoff.atol:
            return self._by_gelsd(b)
        U, s, Vh = self._svd
        V = Vh[: len(s)].conj().T / s
        x = arrays.matmul(V, arrays.inner(U, b))
        if len(s) == min(A.shape):
            unscaled = x if A.units is None else x / A.units[:, None]
            x += arrays.matmul(V, arrays.inner(U, pivoted.residual(A.a, unscaled, b)))
        return x

    def _by_gelsd(self, b: NDArray) -> NDArray:
        """LAPACK's solver never forms the singular vectors, and takes half the time."""
        A, cond = self._A, min(self._cutoff.rtol, 1.0)
        with A.threads():
            x, found, s = gelsd(A, b, cond)
            if found != (k := self._counted(s)) and k:
                x = gelsd(A, b, float(s[k - 1] / 2 + s[k:].max(initial=0) / 2) / float(s[0]))[0]
        return x if k else np.zeros_like(x)

    def pinv(self) -> NDArray:
        U, s, Vh = self._svd
        return self._cast(arrays.matmul(Vh[: len(s)].conj().T / s, U.conj().T))

    def column_space(self) -> NDArray:
        return self._cast(self._svd[0])

    def row_space(self) -> NDArray:
        return self._cast(self._svd[2][: len(self._svd[1])].conj().T)

    def null_space(self) -> NDArray:
        m, n = self._A.shape
        if m >= n:
            return self._cast(self._svd[2][len(self._svd[1]) :].conj().T)
        _, s, Vh = self._lapack(vectors=True, full=True)
        return self._cast(Vh[self._counted(s) :].conj().T)

    def _cast(self, x: NDArray) -> NDArray:
        return x.astype(self._A.dtype, copy=False)


def gelsd(A: Dense, b: NDArray, cond: float) -> tuple[NDArray, int, NDArray]:
    """LAPACK's solution for this relative cutoff, the rank, and the singular values."""
    (m, n), count = A.shape, b.shape[1]
    x = np.zeros((max(m, n), count or 1), A.dtype, order="F")
    x[:m, :count] = b
    routine, spaces = _prepared_gelsd(m, n, count or 1, A.dtype)
    x, s, rank, failed = routine(A.copy(), x, *spaces, cond, 1, 1)
    if failed:
        x, _, rank, s = scipy.linalg.lstsq(A.copy(), b, cond, lapack_driver="gelss")
    return x[:n, :count].copy(), rank, s


@functools.lru_cache(maxsize=64)
def _prepared_gelsd(m: int, n: int, count: int, dtype: DType) -> tuple[Any, tuple[int, ...]]:
    work, *others, _ = lapack.wrapped("gelsd_lwork", dtype)(m, n, count)
    # The size of the main workspace comes back as a rounded floating-point number.
    size = int(work.real * (1 + 2 * np.finfo(dtype).eps.item()))
    return lapack.wrapped("gelsd", dtype), (size, *map(int, others))
