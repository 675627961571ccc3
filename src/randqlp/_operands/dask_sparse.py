"""A Dask array of sparse chunks. Each becomes an operand of its own, inside its task."""

from typing import Any

import numpy as np
import scipy.sparse

from randqlp._algebras.dask import blocks
from randqlp._kernels import scheduler
from randqlp._operands.base import Operand, Options, Residual
from randqlp._operands.centred import CentredSparse
from randqlp._operands.dask import Distributed
from randqlp._operands.sparse import Sparse
from randqlp._support import checks
from randqlp._support.types import Array, DType, NDArray

_PLAIN = np.empty((0, 0))


class DistributedSparse(Distributed):
    """Only the full factorization makes a chunk dense."""

    def __init__(self, a: Array, options: Options, mean: NDArray | None = None) -> None:
        super().__init__(a, options, mean)
        self._operands = blocks.with_known_chunks(a, "a").map_blocks(
            _operand, a.dtype, self.dtype, mean, meta=np.empty((0, 0), self.dtype)
        )

    def _norms(self) -> Array:
        return self._operands.map_blocks(_norm, chunks=(1, 1), meta=_PLAIN)

    def column_sums(self) -> NDArray:
        sums = self._operands.map_blocks(_sums, chunks=(1, self._a.chunks[1]), meta=_PLAIN)
        return blocks.gather(sums).sum(axis=0)

    def lazy_product(self, x: Array) -> Array:
        return blocks.contract(_product, self._operands, 1, x)

    def multiply(self, x: Array) -> Array:
        return self._pass(self.lazy_product(x))

    def adjoint_multiply(self, y: Array) -> Array:
        return self._pass(blocks.contract(_adjoint_product, self._operands, 0, y))

    def gram_multiply(self, x: NDArray) -> NDArray:
        if self.shape[0] >= self.shape[1]:
            return self.algebra.local(self.adjoint_multiply(self.multiply(x)))
        return self.algebra.local(self.multiply(self.adjoint_multiply(x)))

    def gram(self) -> NDArray:
        return Operand.gram(self)

    def residual(self, left: Array, right: Array) -> Residual:
        return self._residual(_residual, self._operands, left, right)


def operand(a: Array, options: Options, mean: NDArray | None = None) -> Distributed:
    """The operand for any Dask array."""
    return (DistributedSparse if blocks.is_sparse(a) else Distributed)(a, options, mean)


def _operand(
    chunk: Any, declared: DType, dtype: DType, mean: NDArray | None, block_info: Any = None
) -> Operand:
    rows, columns = block_info[0]["array-location"]
    chunk = blocks.as_declared(chunk, declared, block_info[0]["chunk-location"])
    chunk = chunk.to_scipy_sparse() if hasattr(chunk, "to_scipy_sparse") else chunk
    x = scipy.sparse.csr_array(chunk.astype(dtype, copy=False))
    if not np.isfinite(x.data).all():
        entries = x.tocoo()
        at = int(np.argmin(np.isfinite(entries.data)))
        position = rows[0] + int(entries.row[at]), columns[0] + int(entries.col[at])
        raise checks.not_finite("a", entries.data[at], position)
    rng = np.random.default_rng([rows[0], columns[0]])
    return Sparse(x, Options(rng)) if mean is None else CentredSparse(x, rng, mean[slice(*columns)])


def _norm(A: Operand) -> NDArray:
    with scheduler.alone():
        return np.full((1, 1), A.norm())


def _sums(A: Operand) -> NDArray:
    return _adjoint_product(A, np.ones((A.shape[0], 1), A.dtype)).reshape(1, -1).astype(float)


def _product(A: Operand, x: NDArray) -> NDArray:
    with scheduler.alone():
        return A.multiply(x)[:, None, :]


def _adjoint_product(A: Operand, y: NDArray) -> NDArray:
    with scheduler.alone():
        return A.adjoint_multiply(y)[:, None, :]


def _residual(A: Operand, left: NDArray, right: NDArray) -> NDArray:
    with scheduler.alone():
        return np.full((1, 1), A.residual(left, right).value)
