"""SciPy sparse matrices, with their products split over threads."""

import functools
import itertools
import math
import operator
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._factors.record import Factorization, unfactored
from randqlp._kernels import arrays, scheduler, slicing
from randqlp._operands.base import Costs, Operand, Options, Residual
from randqlp._support import checks
from randqlp._support.types import NDArray

# A multiply-add with a sparse entry costs about this many dense flops.
_FLOPS_PER_ENTRY = 30

# Output rows in one task of a product, so that they are still in cache when copied.
_SLAB_ROWS = 4096

# A tiny residual is measured entry by entry up to this many flops, and probed beyond.
_EXACT_RESIDUAL_FLOPS = 1e11


class Sparse(Operand):
    """A in compressed rows; or its transpose, if A came in compressed columns."""

    costs = Costs(wide_is_cheap=False, probes=64)

    def __init__(self, a: Any, options: Options) -> None:
        super().__init__(a.shape, options.dtype(a.dtype), options)
        self._source = a
        self._transposed = a.format == "csc"

    @functools.cached_property
    def _entries(self) -> tuple[Any, float]:
        """The rows and their norm. A matrix that is refused for its size never gets here."""
        a = self._source.T if self._transposed else self._source
        if a.dtype != self.dtype:
            a = a.astype(self.dtype)  # before repeated entries are summed, which could wrap
        rows = scipy.sparse.csr_array(a)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        if not (finite := np.isfinite(rows.data)).all():
            at = int(np.argmin(finite))
            position = int(np.searchsorted(rows.indptr, at, "right")) - 1, int(rows.indices[at])
            raise checks.not_finite("a", rows.data[at], position[:: -1 if self._transposed else 1])
        checks.representable(norm := arrays.norm(rows.data), self.dtype)
        return rows, norm

    def _slab(self, part: slice) -> Any:
        """Some rows, sharing their entries. Slicing or the constructor would copy them."""
        rows = self._entries[0]
        entries = slice(rows.indptr[part.start], rows.indptr[part.stop])
        slab = scipy.sparse.csr_array((part.stop - part.start, rows.shape[1]), dtype=self.dtype)
        slab.data, slab.indices = rows.data[entries], rows.indices[entries]
        slab.indptr = rows.indptr[part.start : part.stop + 1] - entries.start
        return slab

    def _gather(self, x: NDArray) -> NDArray:
        rows, x = self._entries[0], np.ascontiguousarray(x)
        y = np.empty((rows.shape[0], x.shape[1]), self.dtype)

        def task(part: slice) -> None:
            y[part] = self._slab(part) @ x

        height = min(_SLAB_ROWS, len(y) // (4 * scheduler.limit(uses_blas=False)) + 1)
        flops = _FLOPS_PER_ENTRY * rows.nnz * x.shape[1]
        scheduler.run(task, slicing.by_width(len(y), height), flops=flops, uses_blas=False)
        return y

    def _scatter(self, y: NDArray) -> NDArray:
        rows = self._entries[0]
        # Each thread sums into a result of its own, which must be worth its memory.
        count = max(1, min(scheduler.limit(uses_blas=False), rows.nnz // (4 * rows.shape[1] + 1)))
        cuts = np.searchsorted(rows.indptr, np.arange(1, count) * (rows.nnz // count))
        parts = [slice(a, b) for a, b in itertools.pairwise([0, *cuts.tolist(), len(y)])]

        def task(part: slice) -> NDArray:
            return self._slab(part).T @ np.ascontiguousarray(y[part])

        flops = _FLOPS_PER_ENTRY * rows.nnz * y.shape[1]
        return functools.reduce(
            operator.iadd, scheduler.run(task, parts, flops=flops, uses_blas=False)
        )

    def multiply(self, x: NDArray) -> NDArray:
        return self._scatter(x) if self._transposed else self._gather(x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        product = self._gather if self._transposed else self._scatter
        return product(y.conj()).conj()

    def norm(self) -> float:
        return self._entries[1]

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        (m, n), width = self.shape, left.shape[1]
        if m * n * (2 * width + arrays.FLOPS_PER_COPY) > _EXACT_RESIDUAL_FLOPS:
            return super().residual(left, right)
        down, across = (right.conj(), left.T) if self._transposed else (left, right.conj().T)
        parts = slicing.by_width(len(down), arrays.CACHED_ENTRIES // max(across.shape[1], 1) + 1)
        self.norm()  # checks the entries, before any thread needs them

        def task(part: slice) -> float:
            difference, entries = down[part] @ across, self._slab(part).tocoo()
            difference[entries.coords] -= entries.data
            return arrays.norm(difference)

        norms = scheduler.run(task, parts, flops=2 * m * n * width)
        return Residual(math.hypot(*norms), math.hypot(*norms))

    def core(self) -> Factorization:
        matrix = self._entries[0].T if self._transposed else self._entries[0]
        order = "F" if self.shape[0] > self.shape[1] else "C"
        return unfactored(self.algebra, matrix.toarray(order=order), self.dtype)
