"""NumPy's backend, with a sparse matrix allowed wherever least squares passes A itself."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from randqlp._backends.base import Kind
from randqlp._backends.numpy import NumpyBackend
from randqlp._support.types import Array, NDArray


class SparseBackend(NumpyBackend):
    """The sparse matrix is a SciPy array with no repeated entries. All else is dense."""

    kind = Kind.SPARSE

    def cast(self, x: Array, dtype: Any) -> Array:
        return (x.tocsr() if issparse(x) else x).astype(dtype, copy=False)

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b if issparse(a) else super().matmul(a, b)

    def adjoint_matmul(self, a: Array, b: Array) -> Array:
        if issparse(a):
            return (a.T @ b.conj()).conj()
        return super().adjoint_matmul(a, b)

    def column_norms(self, a: Array) -> Array:
        if not issparse(a):
            return super().column_norms(a)
        a = a.tocsr()
        return _norms(a.data, a.indices, a.shape[1])

    def integer_columns(self, a: Array) -> Array:
        if not issparse(a):
            return super().integer_columns(a)
        a = a.tocsr()
        return np.bincount(a.indices[~self.is_integer(a.data)], minlength=a.shape[1]) == 0

    def row_norms(self, a: Array) -> Array:
        if not issparse(a):
            return super().row_norms(a)
        a = a.tocoo(copy=False)
        return _norms(a.data, a.row, a.shape[0])


def _norms(entries: NDArray, groups: NDArray, count: int) -> NDArray:
    """The norm of each group's entries. They are scaled, so that no square overflows."""
    sizes = np.abs(entries).astype(float, copy=False)
    largest = np.zeros(count)
    np.maximum.at(largest, groups, sizes)
    sizes /= np.where(largest > 0, largest, 1)[groups]
    return largest * np.sqrt(np.bincount(groups, np.square(sizes, out=sizes), count))


SPARSE = SparseBackend()
