"""SciPy sparse matrices, with their products split over threads."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._kernels import arrays, scheduler, tiling
from randqlp._operators.base import Core, Costs, Operator, Options, Residual
from randqlp._support import checks
from randqlp._support.caching import cached_property
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray


class Sparse(Operator):
    """A in compressed rows; or its transpose, if A came in compressed columns."""

    costs = Costs(wide_is_cheap=False, probes=64)

    def __init__(self, a: Any, options: Options) -> None:
        super().__init__(a.shape, checks.working_dtype(a.dtype), options)
        self._source = a
        self._transposed = a.format == "csc"

    @cached_property
    def _entries(self) -> tuple[Any, float]:
        """The rows and their norm. A matrix that is refused for its size never gets here."""
        a = self._source.T if self._transposed else self._source
        if a.dtype != self.dtype:
            a = a.astype(self.dtype)  # before repeated entries are summed, which could wrap
        rows = scipy.sparse.csr_array(a)
        rows.data = checks.without_alias(rows.data)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        finite = np.isfinite(rows.data)
        if not finite.all():
            at = int(np.argmin(finite))
            position = int(np.searchsorted(rows.indptr, at, "right")) - 1, int(rows.indices[at])
            raise checks.not_finite("a", rows.data[at], position[:: -1 if self._transposed else 1])
        norm = arrays.norm(rows.data)
        checks.representable(norm, self.dtype)
        return rows, norm

    def compressed_rows(self) -> Any:
        """A, checked, with neither repeated entries nor stored zeros. It must not be changed."""
        rows = self._entries[0].T.tocsr() if self._transposed else self._entries[0]
        if not rows.data.all():
            rows = rows.copy()
            rows.eliminate_zeros()
        return rows

    def _slab(self, part: slice) -> Any:
        """Some rows, sharing their entries. Slicing or the constructor would copy them."""
        rows = self._entries[0]
        entries = slice(rows.indptr[part.start], rows.indptr[part.stop])
        slab = scipy.sparse.csr_array((part.stop - part.start, rows.shape[1]), dtype=self.dtype)
        slab.data = rows.data[entries]
        slab.indices = rows.indices[entries]
        slab.indptr = rows.indptr[part.start : part.stop + 1] - entries.start
        return slab

    @cached_property
    def _slabs(self) -> list[tuple[slice, Any, Any]]:
        """Runs of rows with equal shares of the entries: each as a matrix, and transposed."""
        rows = self._entries[0]
        count = min(
            tuning.slabs_per_thread * scheduler.limit(uses_blas=False),
            rows.nnz // tuning.slab_entries,
        )
        # A transposed product makes a whole result for each slab, so slabs must not be too thin.
        worth = rows.nnz // (tuning.slab_entries_per_column * rows.shape[1] + 1)
        count = max(1, min(count, max(worth, scheduler.limit(uses_blas=False))))
        cuts = np.searchsorted(rows.indptr, np.arange(1, count) * (rows.nnz // count)).tolist()
        slabs = []
        for start, stop in itertools.pairwise([0, *cuts, rows.shape[0]]):
            slab = self._slab(slice(start, stop))
            transposed = scipy.sparse.csc_array(slab.shape[::-1], dtype=self.dtype)
            transposed.data = slab.data
            transposed.indices = slab.indices
            transposed.indptr = slab.indptr
            slabs.append((slice(start, stop), slab, transposed))
        return slabs

    def _flops(self, x: NDArray) -> float:
        return self.column_flops() * x.shape[1]

    def _gather(self, x: NDArray) -> NDArray:
        x = np.ascontiguousarray(x)
        if len(self._slabs) == 1:
            return self._entries[0] @ x
        y = np.empty((self._entries[0].shape[0], x.shape[1]), self.dtype)

        def task(slab: tuple[slice, Any, Any]) -> None:
            y[slab[0]] = slab[1] @ x

        scheduler.run(task, self._slabs, flops=self._flops(x), uses_blas=False)
        return y

    def summed(self, term: Callable[[slice, Any, Any], NDArray], flops: float) -> NDArray:
        """The sum of a term for each slab. Each thread keeps a sum of its own."""

        def task(part: slice) -> NDArray:
            return functools.reduce(operator.iadd, itertools.starmap(term, self._slabs[part]))

        if len(self._slabs) == 1:
            return task(slice(0, 1))
        parts = tiling.evenly(len(self._slabs), scheduler.limit(uses_blas=False))
        return functools.reduce(
            operator.iadd, scheduler.run(task, parts, flops=flops, uses_blas=False)
        )

    def _scatter(self, y: NDArray) -> NDArray:
        return self.summed(
            lambda rows, _, transposed: transposed @ np.ascontiguousarray(y[rows]), self._flops(y)
        )

    def fuses(self, x: NDArray) -> bool:
        """Whether the slabs cut the long side, so that each can be used twice while in cache."""
        return (
            self._transposed != (self.shape[0] >= self.shape[1])
            and x.shape[1] <= 2 * tuning.fused_columns
        )

    def gram_multiply(self, x: NDArray) -> NDArray:
        if not self.fuses(x):
            return super().gram_multiply(x)
        x = np.ascontiguousarray(x.conj() if self._transposed else x)
        image = self.summed(
            lambda _, slab, transposed: transposed @ (slab @ x).conj(), 2 * self._flops(x)
        )
        return image if self._transposed else image.conj()

    def multiply(self, x: NDArray) -> NDArray:
        return self._scatter(x) if self._transposed else self._gather(x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        product = self._gather if self._transposed else self._scatter
        return product(y.conj()).conj()

    def column_flops(self) -> float:
        return tuning.flops_per_sparse_entry * (self._source.nnz + sum(self.shape))

    def norm(self) -> float:
        return self._entries[1]

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        m, n = self.shape
        width = left.shape[1]
        if m * n * (2 * width + tuning.flops_per_copy) > tuning.exact_residual_flops:
            return super().residual(left, right)
        if self._transposed:
            down = right.conj()
            across = left.T
        else:
            down = left
            across = right.conj().T
        parts = tiling.by_width(len(down), tuning.cached_entries // max(across.shape[1], 1) + 1)
        self.norm()  # checks the entries, before any thread needs them

        def task(part: slice) -> float:
            difference = down[part] @ across
            entries = self._slab(part).tocoo()
            difference[entries.coords] -= entries.data
            return arrays.norm(difference)

        norms = scheduler.run(task, parts, flops=2 * m * n * width)
        return Residual(math.hypot(*norms), math.hypot(*norms))

    def core(self) -> Core:
        matrix = self._entries[0].T if self._transposed else self._entries[0]
        order = "F" if self.shape[0] > self.shape[1] else "C"
        return Core(matrix.toarray(order=order), self.dtype)
