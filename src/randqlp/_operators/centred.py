"""A matrix with its column means taken off, without copying it or filling it in."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.base import Kind
from randqlp._kernels import arrays, scheduler, tiling
from randqlp._operators import dense, select
from randqlp._operators.base import Costs, Operator, Options, Residual
from randqlp._operators.dense import View
from randqlp._operators.sparse import Sparse
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# Rows that give a first guess at the means, so that the sum of the rest does not cancel.
_SAMPLE = 256


class CentredSparse(Operator):
    """X - 1 mean^T for a real sparse X, where `mean` is by default that of each column.

    Subtracting after a product cancels digits if a column's mean is far above its spread.
    Such a column is mostly full, so those columns are centred in storage instead.
    """

    costs = Costs(wide_is_cheap=False)

    def __init__(self, x: Any, rng: np.random.Generator, mean: NDArray | None = None) -> None:
        super().__init__(x.shape, x.dtype, Options(rng))
        m, n = x.shape
        x = scipy.sparse.csr_array(x)
        if not x.has_canonical_format:
            x = x.copy()
            x.sum_duplicates()
        stored = np.bincount(x.indices, minlength=n)
        self.mean: NDArray = np.bincount(x.indices, x.data, n) / m if mean is None else mean
        deviations = x.data - self.mean[x.indices]
        absent = -self.mean
        full = stored > m / 2
        if mean is None:  # a second pass takes off what roundoff left of a large mean
            lost = full * (np.bincount(x.indices, deviations, n) + (m - stored) * absent) / m
            deviations = deviations - lost[x.indices]
            absent = absent - lost
            self.mean = self.mean + lost
        self._norm = math.hypot(arrays.norm(deviations), arrays.norm(absent * np.sqrt(m - stored)))
        if full.any():
            x = _centre_columns(x, full, -absent, deviations)
        self._stored = Sparse(x, Options(rng))
        self._shift = np.where(full, 0, self.mean).astype(x.dtype)[:, None]

    def multiply(self, x: NDArray) -> NDArray:
        y = self._stored.multiply(x)
        y -= arrays.adjoint_matmul(self._shift, x)
        return y

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        x = self._stored.adjoint_multiply(y)
        x -= self._shift * y.sum(axis=0, dtype=np.float64).astype(y.dtype)
        return x

    def gram_multiply(self, x: NDArray) -> NDArray:
        if not self._stored.fuses(x):
            return super().gram_multiply(x)
        along = arrays.adjoint_matmul(self._shift, x)

        def term(slab: Any, transposed: Any) -> NDArray:
            # Each slab's product is centred before it is used, or A^T A x would cancel digits.
            y = slab @ x - along
            return transposed @ y - self._shift * y.sum(axis=0, dtype=np.float64).astype(y.dtype)

        x = np.ascontiguousarray(x)
        return self._stored.summed(
            lambda _, *slab: term(*slab), 2 * self.column_flops() * x.shape[1]
        )

    def column_flops(self) -> float:
        return self._stored.column_flops()

    def norm(self) -> float:
        return self._norm

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        ones = np.ones((self.shape[0], 1), self.dtype)
        return self._stored.residual(np.hstack([left, ones]), np.hstack([right, self._shift]))


def _centre_columns(x: Any, chosen: NDArray, mean: NDArray, deviations: NDArray) -> Any:
    """`x` with the chosen columns stored in full, less their means."""
    m = x.shape[0]
    entries = x.tocoo()
    inside = chosen[entries.col]
    columns = np.flatnonzero(chosen)
    block = np.tile(-mean[columns].astype(x.dtype), (m, 1))
    block[entries.row[inside], np.searchsorted(columns, entries.col[inside])] = deviations[inside]
    data = np.concatenate([entries.data[~inside], block.ravel()])
    row = np.concatenate([entries.row[~inside], np.repeat(np.arange(m), len(columns))])
    column = np.concatenate([entries.col[~inside], np.tile(columns, m)])
    return scipy.sparse.csr_array((data, (row, column)), shape=x.shape)


class _Shifted:
    """An array that is read with a row, or the sum of two, taken off."""

    def __init__(self, x: NDArray, shifts: list[NDArray]) -> None:
        self._x = x
        self._shifts = shifts
        self.shape = x.shape
        self.dtype = np.result_type(x.dtype, *shifts)
        self.chunks = getattr(x, "chunks", None)

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray:
        with np.errstate(over="ignore", invalid="ignore"):  # the reader reports those
            block = self._x[index] - self._shifts[0][index[1]]
            for shift in self._shifts[1:]:
                block -= shift[index[1]]
        return block


class CentredArray(dense.Blocked):
    """The same for a dense X. It is centred a block at a time, so a large mean costs no digits."""

    def __init__(self, x: NDArray, rng: np.random.Generator, mean: NDArray | None = None) -> None:
        shifts = _means(x) if mean is None else [mean]
        super().__init__(_Shifted(x, shifts), Options(rng))
        self.mean = shifts[0]
        on_disk = isinstance(x, View)
        self.costs = Costs(copy_is_cheap=not on_disk, pass_is_slow=on_disk)

    def column_norms(self) -> NDArray:
        norms = np.zeros(self.shape[1])
        for _, columns, block in self._blocks():
            norms[columns] = np.hypot(norms[columns], arrays.column_norms(block))
        return norms

    def gram(self) -> NDArray:
        if self.shape[0] < self.shape[1] or self.costs.pass_is_slow:
            return super().gram()
        return self._noting_norm(arrays.gram(self.source, self.dtype))  # centres on every thread


def _means(x: NDArray) -> list[NDArray]:
    """The column means; and what roundoff took from them, if that shows beside the spread."""
    m, n = x.shape
    height = getattr(x, "chunks", (1,))[0]  # a chunk on disk is read whole
    sample = x[:: m // _SAMPLE + 1] if height == 1 else x[:_SAMPLE]
    guess = sample.mean(axis=0, dtype=np.float64).astype(x.dtype)

    def total(rows: slice) -> NDArray:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ones(rows.stop - rows.start, x.dtype) @ (x[rows] - guess)

    parts = tiling.by_width(m, (tuning.cached_entries // 4 // n // height + 1) * height)
    sums = scheduler.run(total, parts, flops=tuning.flops_per_copy * m * n)
    rest = np.sum(sums, axis=0, dtype=np.float64) / m
    mean = (guess + rest).astype(x.dtype)
    lost = (guess.astype(np.float64) - mean) + rest
    spread = abs(sample - guess).max(axis=0)
    if (abs(lost) > np.finfo(x.dtype).eps * spread).any():
        return [mean, lost.astype(x.dtype)]
    return [mean]


def centred(x: Any, rng: np.random.Generator, mean: NDArray | None = None) -> Any:
    """The operator for `x` less `mean`, which is by default that of each column, and is kept."""
    with np.errstate(all="ignore"):  # an inf or a NaN is reported later, with its position
        if select.kind(x) is not Kind.CLUSTER:
            return (CentredSparse if select.kind(x) is Kind.SPARSE else CentredArray)(x, rng, mean)
        lazy: Any = select.operator_for(x)
        if mean is None:
            mean = lazy(x, Options(rng)).column_sums() / x.shape[0]
        return lazy(x, Options(rng), mean)
