"""A matrix in memory, as the stages of `linalg` see it."""

import contextlib
import math
from contextlib import AbstractContextManager
from typing import Literal

import numpy as np

from randqlp._algebras.numpy import THREADS_LOSE
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.proof import Judge, Map, Norm
from randqlp._kernels import arrays, blas, lapack
from randqlp._operands.base import Operand
from randqlp._support import checks
from randqlp._support.types import DType, NDArray

#: From this size, sharper bounds and a null space by LU cost less than the SVD that they spare.
LARGE = 200

_FREE = contextlib.nullcontext()


class Dense(Operand):
    """`a` with its columns divided by `units`, in `dtype`. Neither change is made in a copy."""

    def __init__(
        self,
        a: NDArray,
        dtype: DType | None = None,
        units: NDArray | None = None,
        norm: float | None = None,
    ) -> None:
        self.a, self.shape, self.dtype = a, a.shape, dtype or a.dtype
        self.eps = checks.EPS[self.dtype.char]
        self.units = None if units is None else units.astype(self.dtype.char.lower())
        self._norm = arrays.norm(a) if norm is None else norm
        # The threads of SciPy's BLAS spin for a while after an LU, and would hold ours up.
        self._beside_lu = len(a) == a.shape[1] >= LARGE and self.dtype == a.dtype and a.flags.forc
        if not self._norm < 1e38:
            checks.finite(a)
            checks.representable(self._norm, a.dtype)

    def norm(self) -> float:
        return self._norm

    def multiply(self, x: NDArray) -> NDArray:
        x = x if self.units is None else x / self.units[:, None]
        return _gemm(self.a, x) if self._beside_lu else arrays.matmul(self.a, x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        x = _gemm(self.a.T, y.conj()).conj() if self._beside_lu else arrays.inner(self.a, y)
        return x if self.units is None else x / self.units[:, None]

    def copy(self, order: Literal["C", "F"] = "F") -> NDArray:
        """The matrix as a new array."""
        if self.a.size <= arrays.CACHED_ENTRIES:
            work = self.a.astype(self.dtype, order)
        else:
            work = np.empty(self.shape, self.dtype, order)
            arrays.copy_into(work, self.a)
        if self.units is not None:
            work /= self.units
        return work

    def judge(self, cutoff: Cutoff, least: float = 0.0) -> Judge:
        """A judge for this matrix, whose 2-norm is known to be at least `least`."""
        maps: tuple[Map, Map] = self.multiply, self.adjoint_multiply
        bounds = max(least, self._norm / math.sqrt(min(self.shape))), self._norm
        wide = self.shape[0] < self.shape[1]
        maps = maps[::-1] if wide else maps
        return Judge(cutoff, Norm(self.algebra, maps, min(self.shape), self.dtype, bounds))

    def threads(self) -> AbstractContextManager[None]:
        """A context for direct calls to LAPACK on a matrix of this size."""
        return blas.serial() if min(self.shape) in THREADS_LOSE else _FREE


def _gemm(a: NDArray, x: NDArray) -> NDArray:
    """a x by SciPy's BLAS, which takes the contiguous `a` as it lies."""
    turned = not a.flags.f_contiguous
    if x.shape[1] == 1:
        return lapack.wrapped("gemv", a.dtype)(1, a.T if turned else a, x[:, 0], trans=turned)[
            :, None
        ]
    return (
        lapack.wrapped("gemm", a.dtype)(1, a.T if turned else a, x, trans_a=turned)
        if x.size
        else x.copy()
    )
