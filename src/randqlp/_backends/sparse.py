"""SciPy sparse matrices, with their products split over threads."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.numpy_algebra import gaussian_block
from randqlp._backends.operand import Core, Operand, Residual, probed
from randqlp._kernels import arrays, threads
from randqlp._support import checks
from randqlp._support.types import NDArray

# A multiply-add with a sparse entry costs about this many dense flops.
_FLOPS_PER_ENTRY = 30

# Output rows in one task of a product, so that they are still in cache when copied.
_SLAB_ROWS = 4096

# A tiny residual is measured entry by entry up to this many flops, and probed beyond.
_EXACT_RESIDUAL_FLOPS = 1e11
_RESIDUAL_BLOCK_ENTRIES = 2**18
_PROBES = 64


class Sparse(Operand):
    """A in compressed rows; or its transpose, if A came in compressed columns."""

    prefers_narrow = True

    def __init__(self, a: Any, rng: np.random.Generator) -> None:
        super().__init__(checks.matrix_shape(a.shape), checks.working_dtype(a.dtype))
        self._source = a
        self._rng = rng
        self._transposed = a.format == "csc"

    @functools.cached_property
    def _rows(self) -> Any:
        """Built on first use: a matrix that is refused for its size never gets here."""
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
        self._norm = arrays.norm(rows.data)
        checks.representable(self._norm, self.dtype)
        return rows

    def _slab(self, part: slice) -> Any:
        """Some rows, sharing their entries. Slicing or the constructor would copy them."""
        rows = self._rows
        entries = slice(rows.indptr[part.start], rows.indptr[part.stop])
        slab = scipy.sparse.csr_array((part.stop - part.start, rows.shape[1]), dtype=self.dtype)
        slab.data, slab.indices = rows.data[entries], rows.indices[entries]
        slab.indptr = rows.indptr[part.start : part.stop + 1] - entries.start
        return slab

    def _gather(self, x: NDArray) -> NDArray:
        rows, x = self._rows, np.ascontiguousarray(x)
        y = np.empty((rows.shape[0], x.shape[1]), self.dtype)

        def task(part: slice) -> None:
            y[part] = self._slab(part) @ x

        height = min(_SLAB_ROWS, len(y) // (4 * threads.limit(blas=False)) + 1)
        flops = _FLOPS_PER_ENTRY * rows.nnz * x.shape[1]
        threads.each_span(task, threads.spans(len(y), height), flops=flops, blas=False)
        return y

    def _scatter(self, y: NDArray) -> NDArray:
        rows = self._rows
        # Each thread sums into a result of its own, which must be worth its memory.
        count = max(1, min(threads.limit(blas=False), rows.nnz // (4 * rows.shape[1] + 1)))
        cuts = np.searchsorted(rows.indptr, np.arange(1, count) * (rows.nnz // count))
        parts = [slice(a, b) for a, b in itertools.pairwise([0, *cuts.tolist(), len(y)])]
        terms: list[Any] = [None] * count

        def task(i: int) -> None:
            terms[i] = self._slab(parts[i]).T @ np.ascontiguousarray(y[parts[i]])

        threads.run(task, range(count), flops=_FLOPS_PER_ENTRY * rows.nnz * y.shape[1], blas=False)
        total: NDArray = terms[0]
        for term in terms[1:]:
            total += term
        return total

    def multiply(self, x: NDArray) -> NDArray:
        return self._scatter(x) if self._transposed else self._gather(x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        product = self._gather if self._transposed else self._scatter
        return product(y.conj()).conj()

    def norm(self) -> float:
        _ = self._rows
        return self._norm

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        (m, n), width = self.shape, left.shape[1]
        if m * n * (2 * width + arrays.FLOPS_PER_COPY) > _EXACT_RESIDUAL_FLOPS:
            probes = gaussian_block(n, _PROBES, self.dtype, self._rng, 1)
            return probed(self.multiply(probes) - arrays.matmul(left, arrays.inner(right, probes)))
        down, across = (right.conj(), left.T) if self._transposed else (left, right.conj().T)
        parts = threads.spans(len(down), _RESIDUAL_BLOCK_ENTRIES // max(across.shape[1], 1) + 1)
        _ = self._rows
        norms = [0.0] * len(parts)

        def task(i: int) -> None:
            difference, entries = down[parts[i]] @ across, self._slab(parts[i]).tocoo()
            difference[entries.coords] -= entries.data
            norms[i] = arrays.norm(difference)

        threads.run(task, range(len(parts)), flops=2 * m * n * width)
        return Residual(math.hypot(*norms), math.hypot(*norms))

    def core(self) -> Core:
        matrix = self._rows.T if self._transposed else self._rows
        return Core(matrix.toarray(order="F" if self.shape[0] > self.shape[1] else "C"), True)
