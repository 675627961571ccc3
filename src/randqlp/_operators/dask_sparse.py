"""A Dask array of sparse chunks. Each becomes an operator of its own, inside its task."""

from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends import dask_blocks
from randqlp._kernels import scheduler
from randqlp._operators.base import Operator, Options, Residual
from randqlp._operators.centred import CentredSparse
from randqlp._operators.dask import Distributed
from randqlp._operators.sparse import Sparse
from randqlp._support import checks
from randqlp._support.types import Array, DType, NDArray

_PLAIN = np.empty((0, 0))


class DistributedSparse(Distributed):
    """Only the full factorization makes a chunk dense."""

    def __init__(self, a: Array, options: Options, mean: NDArray | None = None) -> None:
        super().__init__(a, options, mean)
        self._operators = dask_blocks.with_known_chunks(a, "a").map_blocks(
            _operator, a.dtype, self.dtype, mean, meta=np.empty((0, 0), self.dtype)
        )

    def _norms(self) -> Array:
        return self._operators.map_blocks(_norm, chunks=(1, 1), meta=_PLAIN)

    def column_sums(self) -> NDArray:
        sums = self._operators.map_blocks(_sums, chunks=(1, self._a.chunks[1]), meta=_PLAIN)
        return dask_blocks.gather(sums).sum(axis=0)

    def lazy_product(self, x: Array) -> Array:
        return dask_blocks.contract(_product, self._operators, 1, x)

    def multiply(self, x: Array) -> Array:
        return self._pass(self.lazy_product(x))

    def adjoint_multiply(self, y: Array) -> Array:
        return self._pass(dask_blocks.contract(_adjoint_product, self._operators, 0, y))

    def gram_multiply(self, x: NDArray) -> NDArray:
        if self.shape[0] >= self.shape[1]:
            return self.backend.local(self.adjoint_multiply(self.multiply(x)))
        return self.backend.local(self.multiply(self.adjoint_multiply(x)))

    def gram(self) -> NDArray:
        return Operator.gram(self)

    def residual(self, left: Array, right: Array) -> Residual:
        return self._residual(_residual, self._operators, left, right)


def operator(a: Array, options: Options, mean: NDArray | None = None) -> Distributed:
    """The operator for any Dask array."""
    return (DistributedSparse if dask_blocks.is_sparse(a) else Distributed)(a, options, mean)


def _operator(
    chunk: Any, declared: DType, dtype: DType, mean: NDArray | None, block_info: Any = None
) -> Operator:
    rows, columns = block_info[0]["array-location"]
    chunk = dask_blocks.as_declared(chunk, declared, block_info[0]["chunk-location"])
    chunk = chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk
    x = scipy.sparse.csr_array(chunk.astype(dtype, copy=False))
    if not np.isfinite(x.data).all():
        entries = x.tocoo()
        at = int(np.argmin(np.isfinite(entries.data)))
        position = rows[0] + int(entries.row[at]), columns[0] + int(entries.col[at])
        raise checks.not_finite("a", entries.data[at], position)
    rng = np.random.default_rng([rows[0], columns[0]])
    return Sparse(x, Options(rng)) if mean is None else CentredSparse(x, rng, mean[slice(*columns)])


def _norm(A: Operator) -> NDArray:
    with scheduler.alone():
        return np.full((1, 1), A.norm())


def _sums(A: Operator) -> NDArray:
    return _adjoint_product(A, np.ones((A.shape[0], 1), A.dtype)).reshape(1, -1).astype(float)


def _product(A: Operator, x: NDArray) -> NDArray:
    with scheduler.alone():
        return A.multiply(x)[:, None, :]


def _adjoint_product(A: Operator, y: NDArray) -> NDArray:
    with scheduler.alone():
        return A.adjoint_multiply(y)[:, None, :]


def _residual(A: Operator, left: NDArray, right: NDArray) -> NDArray:
    with scheduler.alone():
        return np.full((1, 1), A.residual(left, right).value)
