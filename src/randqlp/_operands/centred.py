"""A sparse matrix with its column means taken off, without filling it in."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._kernels import arrays
from randqlp._operands.base import Costs, Operand, Options, Residual
from randqlp._operands.sparse import Sparse
from randqlp._support.types import NDArray


class Centred(Operand):
    """X - 1 mean^T for a real sparse X, where `mean` is by default that of each column.

    Subtracting after a product cancels digits if a column's mean is far above its spread.
    Such a column is mostly full, so those columns are centred in storage instead.
    """

    costs = Costs(wide_is_cheap=False)

    def __init__(self, x: Any, rng: np.random.Generator, mean: NDArray | None = None) -> None:
        super().__init__(x.shape, x.dtype, Options(rng))
        m, n = x.shape
        x = scipy.sparse.csr_array(x, copy=True)
        x.sum_duplicates()
        stored = np.bincount(x.indices, minlength=n)
        self.mean: NDArray = np.bincount(x.indices, x.data, n) / m if mean is None else mean
        deviations = x.data - self.mean[x.indices]
        self._norm = math.hypot(
            arrays.norm(deviations), arrays.norm(self.mean * np.sqrt(m - stored))
        )
        full = stored > m / 2
        if full.any():
            x = _centre_columns(x, full, self.mean, deviations)
        self._stored = Sparse(x, Options(rng))
        self._shift = np.where(full, 0, self.mean).astype(x.dtype)[:, None]

    def multiply(self, x: NDArray) -> NDArray:
        y = self._stored.multiply(x)
        y -= arrays.inner(self._shift, x)
        return y

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        x = self._stored.adjoint_multiply(y)
        x -= self._shift * y.sum(axis=0, dtype=np.float64).astype(y.dtype)
        return x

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
