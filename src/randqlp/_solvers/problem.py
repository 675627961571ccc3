"""The matrix that a solver is given, with its cutoff. No solver changes it."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from randqlp._backends.base import Backend, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, subnormals
from randqlp._operators.base import Operator
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.norm_bounds import Map, NormBounds
from randqlp._solvers.threshold import Threshold
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray


class Problem(Operator):
    """The matrix `a` of this `backend`, with its columns times `weights`, in `dtype`.

    For a dense matrix, neither change is made in a copy. Only there, and for a sparse matrix,
    is `norm` available.
    """

    def __init__(
        self,
        backend: Backend,
        a: Array,
        cutoff: Cutoff,
        seed: int,
        dtype: Any = None,
        weights: Array | None = None,
        column_norms: NDArray | None = None,
        b: Array | None = None,
    ) -> None:
        if backend.kind is Kind.DENSE and a.ndim > 2:
            self.kind = Kind.STACK
        else:
            self.kind = backend.kind
        is_dense = self.kind is Kind.DENSE
        self.backend = NUMPY if is_dense else backend
        self.cutoff = cutoff
        self.seed = seed
        #: The right-hand sides, if probably nothing else will be asked. That changes only the time.
        self.b: Array = b if is_dense and weights is None else None
        self.shape = tuple(a.shape[-2:])
        self.dtype = a.dtype if dtype is None else dtype
        self.a = a
        self.weights = weights
        self.eps = self.backend.eps(self.dtype)
        #: The precision of the answer, which is coarser if single precision is worked in double.
        self.result_eps = self.eps
        if not is_dense:
            a = backend.cast(a, self.dtype)
            if weights is not None:
                a = backend.cast(a * weights[..., None, :], self.dtype)
            self.a = a
            self.weights = None
            self._norm = arrays.norm(a.data) if self.kind is Kind.SPARSE else math.nan
            return
        whole = a if column_norms is None else column_norms
        self._norm = arrays.norm(whole if weights is None else column_norms * weights)
        if not self._norm < 1e38:
            checks.finite(a)
            checks.representable(self._norm, self.dtype)

    def norm(self) -> float:
        return self._norm

    def multiply(self, x: Array) -> Array:
        if self.weights is not None:
            x = x * self.weights[:, None]
        with self.flushed():
            return self.backend.matmul(self.a, x)

    def adjoint_multiply(self, y: Array) -> Array:
        with self.flushed():
            x = self.backend.adjoint_matmul(self.a, y)
        return x if self.weights is None else x * self.weights[:, None]

    def flushed(self) -> AbstractContextManager[None]:
        """Treat subnormal numbers as zero, where they are negligible and could cost much time.

        The tails of a Gaussian kernel are full of them.
        """
        large = self.kind is Kind.DENSE and self.a.size > tuning.copy_tile**2
        safe = large and arrays.is_safe(self._norm, self.backend.eps(self.a.dtype))
        if safe:
            return subnormals.flushed(widens=self.a.dtype != self.dtype)
        return nullcontext()

    def array(self) -> Array:
        """The matrix as an array, which must not be changed."""
        a = self.backend.cast(self.a, self.dtype)
        return a if self.weights is None else a * self.weights

    def copy_into(self, work: NDArray, columns: slice = slice(None)) -> NDArray:
        """Write the matrix, or only these columns of it, into `work`, and return that."""
        arrays.copy_into(work, self.a[:, columns])
        if self.weights is not None:
            work *= self.weights[columns]
        return work

    def threshold(self, lower: float = 0.0, upper: float = math.inf) -> Threshold:
        """The cutoff, for a solver that knows these bounds on sigma_1."""
        m, n = self.shape
        norm = self._norm
        maps: tuple[Map, Map] = self.multiply, self.adjoint_multiply
        bounds = max(lower, norm / math.sqrt(min(m, n))), min(upper, norm)
        maps = maps if m >= n else maps[::-1]
        largest = NormBounds(NUMPY, maps, min(m, n), self.dtype, self.seed, bounds)
        return Threshold(self.cutoff, largest, self.seed)
