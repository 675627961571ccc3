"""Dense linear algebra where the long blocks are Dask arrays and the small ones NumPy's.

Every long block is persisted as it is made, so that no later step repeats a pass over A.
A cluster rebuilds a lost block from its graph, and all the random draws are seeded.
"""

from typing import Any

import dask.array as da
import numpy as np

from randqlp._backends import dask_blocks, dask_qr
from randqlp._backends.base import Basis, Explicit
from randqlp._backends.numpy import NUMPY, NumpyBackend
from randqlp._kernels import arrays
from randqlp._support import memory
from randqlp._support.types import Array, NDArray


def _lazy(*blocks: Array) -> bool:
    return any(isinstance(block, da.Array) for block in blocks)


class DaskBackend(NumpyBackend):
    """Each operation is NumPy's unless it meets a Dask array."""

    uses_host_memory = False

    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        if not _lazy(x):
            return super().accept(x, name, dtype)
        x = dask_blocks.densified(x)
        wanted = self.working_dtype(x.dtype, name, dtype)
        x = dask_blocks.persist(dask_blocks.with_known_chunks(x, name).astype(wanted))
        if x.ndim in (1, 2) and not dask_blocks.compute(da.isfinite(x).all())[0]:
            dask_blocks.raise_not_finite(x, name)
        return x

    def adopt(self, x: Array) -> Array:
        return dask_blocks.densified(x) if _lazy(x) else x

    def publish(self, x: Array) -> Array:
        return da.asarray(x)

    def local(self, x: Array) -> Array:
        if not _lazy(x):
            return x
        what = f"Gathering an array of shape {x.shape} in this process"
        memory.require(x.nbytes, what, "Use rank= or tol=, whose L is small.")
        return dask_blocks.gather(x)

    def anywhere(self, condition: Array) -> bool:
        return bool(np.any(condition))

    def matmul(self, a: Array, b: Array) -> Array:
        if not _lazy(a, b):
            if a.shape[0] * b.shape[1] * a.itemsize <= max(
                a.nbytes, b.nbytes, dask_blocks.CHUNK_BYTES
            ):
                return super().matmul(a, b)
            a = da.asarray(a)
        product = dask_blocks.matmul(a, b)
        # A product that outgrows its operands, such as the whole matrix, is left lazy.
        return (
            product if product.nbytes > 2 * (a.nbytes + b.nbytes) else dask_blocks.persist(product)
        )

    def inner(self, a: Array, b: Array) -> Array:
        if not _lazy(a, b):
            return super().inner(a, b)
        product = dask_blocks.inner(a, b)
        return (
            dask_blocks.gather(product)
            if product.npartitions == 1
            else dask_blocks.persist(product)
        )

    def join(self, parts: list[Array]) -> Array:
        if not _lazy(*parts):
            return super().join(parts)
        joined = da.concatenate([b for b in parts if b.shape[1]] or parts[:1], axis=1)
        narrow = all(da.asarray(block).numblocks[1] == 1 for block in parts)
        return joined.rechunk({1: -1}) if narrow else joined

    def column_norms(self, a: Array) -> Array:
        if not _lazy(a):
            return super().column_norms(a)
        chunks = (1,) * a.numblocks[0], a.chunks[1]
        norms = a.map_blocks(_block_norms, chunks=chunks, meta=np.empty((0, 0)))
        return arrays.column_norms(dask_blocks.gather(norms))

    def largest_entries(self, v: Array) -> Array:
        if _lazy(v):
            chunks = (1,) * v.numblocks[0], v.chunks[1]
            v = dask_blocks.gather(
                v.map_blocks(NUMPY.largest_entries, chunks=chunks, meta=dask_blocks.meta(v))
            )
        return super().largest_entries(v)

    def qr(self, y: Array) -> tuple[Array, Array]:
        if not _lazy(y):
            return NUMPY.qr(y)
        if y.numblocks[1] > 1:
            return dask_qr.blocked(y, self._panel_qr)
        return self._panel_qr(y)

    def _panel_qr(self, y: Array) -> tuple[Array, NDArray]:
        return (y.size and self._cholesky_qr(y)) or dask_qr.tall(y, NUMPY.qr)

    def sorted_qr(self, y: Array) -> tuple[Array, Array]:
        return dask_qr.tall(y, NUMPY.sorted_qr) if _lazy(y) else NUMPY.sorted_qr(y)

    def basis(self, y: Array) -> tuple[Basis, Array]:
        if not _lazy(y):
            return super().basis(y)
        q, r = self.qr(y)
        return Explicit(self, q), r

    def complement(self, q: Array, start: int, stop: int) -> Array:
        what = f"Completing a basis of {q.shape[0]} rows in this process"
        size = q.shape[0] * (q.shape[1] + stop - start) * q.dtype.itemsize
        memory.require(size, what, "Project onto the complement of the basis instead.")
        return NUMPY.complement(self.local(q), start, stop)

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        return super().solve_triangular(t, self.local(b), lower=lower)


def _block_norms(block: NDArray) -> NDArray:
    return arrays.column_norms(block)[None]


DASK = DaskBackend()
