"""A matrix that is a Dask array, of dense chunks or of sparse ones."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from randqlp._backends import dask_blocks
from randqlp._backends.dask import DASK, tsqr
from randqlp._backends.numpy import NUMPY, gaussian_block
from randqlp._kernels import arrays, scheduler
from randqlp._operators.base import Core, Costs, Operator, Options, Residual
from randqlp._operators.centred import CentredSparse
from randqlp._operators.sparse import Sparse
from randqlp._support import checks, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, DType, NDArray

# A row of chunks up to this size is read once for a product with A^H A.
_SLAB_BYTES = 2 * dask_blocks.CHUNK_BYTES


class Distributed(Operator):
    """Each product reads every chunk of A once."""

    backend = DASK
    costs = Costs(pass_is_slow=True)

    def __init__(self, a: Array, options: Options, mean: NDArray | None = None) -> None:
        """With `mean`, the matrix is `a` less that row. It is taken off a chunk at a time."""
        a = dask_blocks.with_known_chunks(a, "a")
        super().__init__(a.shape, checks.working_dtype(a.dtype), options)
        self._a = dask_blocks.densified(a).astype(self.dtype)
        if mean is not None:
            self._a = self._a.map_blocks(_less, mean, meta=dask_blocks.meta(self._a))
        self.mean = mean
        self._norm: float | None = None

    def require_room(self, width: int | None = None) -> None:
        if not dask_blocks.has_cluster():  # a QR holds its blocks and their product at once
            self._require_memory(width, "start a distributed client, whose workers can spill", 2)

    def column_sums(self) -> NDArray:
        """In double precision. An inf or a NaN is an error."""
        with np.errstate(all="ignore"):
            (sums,) = dask_blocks.compute(
                self._a.map_blocks(
                    _chunk_sums, chunks=(1, self._a.chunks[1]), meta=np.empty((0, 0))
                )
            )
            total = sums.sum(axis=0)
        if not np.isfinite(total).all():
            dask_blocks.raise_not_finite(self._a, "a")
        return total

    def random(self, columns: int, rng: np.random.Generator, *, gaussian: bool) -> Array:
        # As wide as A itself, the sketch is chunked as A is.
        m, n = self.shape
        widths = self._a.chunks[int(n <= m)] if self._is_tiled(columns) else (columns,)
        seed = int(rng.integers(2**63))
        chunks = self._a.chunks[0], widths
        name = f"randqlp-sketch-{dask.base.tokenize(seed, gaussian, chunks, self.dtype)}"
        options = {
            "chunks": chunks,
            "name": name,
            "meta": dask_blocks.meta(self._a),
            "dtype": self.dtype,
        }
        return da.map_blocks(_random_chunk, seed, m, gaussian, **options)

    def _is_tiled(self, width: int) -> bool:
        m, n = self.shape
        return width == min(m, n) and self._a.numblocks[int(n <= m)] > 1

    def _pass(self, product: Array, *, fuse: bool = True) -> Array:
        """Run a product. The first pass also checks the entries and takes the norm."""
        wanted = [product] if self._norm is not None else [product, self._norms()]
        # Fused with a product, a chunk's read would be repeated for each block of the result.
        product, *norms = dask_blocks.persist_all(*wanted, fuse=fuse and product.numblocks[1] == 1)
        if norms:
            self._set_norm(norms[0])
        small = product.nbytes <= tuning.local_bytes and product.numblocks[1] == 1
        return dask_blocks.gather(product) if small else product

    def _norms(self) -> Array:
        return self._a.map_blocks(_chunk_norm, chunks=(1, 1), meta=np.empty((0, 0)))

    def _set_norm(self, norms: Array) -> None:
        norm = arrays.norm(dask_blocks.gather(norms))
        if not math.isfinite(norm):
            dask_blocks.raise_not_finite(self._a, "a")
        checks.representable(norm, self.dtype)
        self._norm = norm

    def lazy_product(self, x: Array) -> Array:
        """A x, not yet computed. An inf or a NaN in A is an error once it is."""
        return dask_blocks.matmul(self._a.map_blocks(_checked, meta=dask_blocks.meta(self._a)), x)

    def multiply(self, x: Array) -> Array:
        return self._pass(dask_blocks.matmul(self._a, x))

    def adjoint_multiply(self, y: Array) -> Array:
        return self._pass(dask_blocks.adjoint_matmul(self._a, y))

    def gram_multiply(self, x: NDArray) -> NDArray:
        tall = self._a if self.shape[0] >= self.shape[1] else self.backend.adjoint(self._a)
        image = dask_blocks.matmul(tall, x)
        # In one graph, a row of chunks stays in memory between its two uses.
        if tall.chunksize[0] * tall.shape[1] * self.dtype.itemsize > _SLAB_BYTES:
            image = self._pass(image)
        return self.backend.local(self._pass(dask_blocks.adjoint_matmul(tall, image), fuse=False))

    def gram(self) -> NDArray:
        tall = self._a if self.shape[0] >= self.shape[1] else self.backend.adjoint(self._a)
        return self.backend.local(self._pass(dask_blocks.adjoint_matmul(tall, tall), fuse=False))

    def norm(self) -> float:
        if self._norm is None:
            self._set_norm(self._norms())
        assert self._norm is not None
        return self._norm

    def residual(self, left: Array, right: Array) -> Residual:
        return self._residual(_chunk_residual, self._a, left, right)

    def _residual(self, of_chunk: Any, a: Array, left: Array, right: Array) -> Residual:
        left, right = (
            da.asarray(x).rechunk((sizes, -1))
            for x, sizes in zip((left, right), self._a.chunks, strict=True)
        )
        norms = da.blockwise(
            of_chunk, "ij", a, "ij", left, "ik", right, "jk",
            adjust_chunks={"i": 1, "j": 1}, concatenate=True, meta=np.empty((0, 0)),
        )  # fmt: skip
        norm = arrays.norm(dask_blocks.gather(norms))
        return Residual(norm, norm)

    def core(self) -> Core | None:
        m, n = self.shape
        a = self._a if m >= n else self.backend.adjoint(self._a)
        long, short = a.shape
        small = short * short * self.dtype.itemsize <= dask_blocks.CHUNK_BYTES
        if a.numblocks[1] > 1:
            if not (small and long >= tuning.thin_block_ratio * short):
                return None
            a = a.rechunk((max(math.prod(a.chunksize) // short, short), -1))
        progress.step("reducing to square")
        q, r = tsqr(a, NUMPY.qr)
        if not np.isfinite(r).all():
            dask_blocks.raise_not_finite(self._a, "a")
        if m >= n:
            return Core(r, self.dtype, left=q)
        return Core(r.conj().T, self.dtype, right=q)


def _random_chunk(seed: int, rows: int, gaussian: bool, block_info: Any = None) -> NDArray:
    info = block_info[None]
    rng = np.random.default_rng([seed, *info["chunk-location"]])
    height, width = info["chunk-shape"]
    if gaussian:
        return gaussian_block(height, width, info["dtype"], rng, rows)
    with scheduler.alone():
        block: NDArray = NUMPY.random(height, width, info["dtype"], rng, gaussian=False)
    block *= (height / rows) ** 0.5
    return block


def _less(block: NDArray, mean: NDArray, block_info: Any = None) -> NDArray:
    """Taken off in two parts, so that a large mean loses nothing to single precision."""
    mean = mean[slice(*block_info[0]["array-location"][1])]
    head = mean.astype(block.dtype)
    with np.errstate(all="ignore"):
        block = block - head
        block -= (mean - head).astype(block.dtype)
    return block


def _checked(block: NDArray, block_info: Any = None) -> NDArray:
    checks.finite(block, "a", tuple(start for start, _ in block_info[0]["array-location"]))
    return block


def _chunk_sums(block: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        return block.sum(axis=0, dtype=np.float64, keepdims=True)


def _chunk_norm(block: NDArray) -> NDArray:
    with scheduler.alone():
        return np.full((1, 1), arrays.norm(block))


def _chunk_residual(block: NDArray, left: NDArray, right: NDArray) -> NDArray:
    difference = left @ right.conj().T
    difference -= block
    return _chunk_norm(difference)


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
    if hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.to_scipy_sparse()
    x = scipy.sparse.csr_array(chunk.astype(dtype, copy=False))
    if not np.isfinite(x.data).all():
        entries = x.tocoo()
        at = int(np.argmin(np.isfinite(entries.data)))
        position = rows[0] + int(entries.row[at]), columns[0] + int(entries.col[at])
        raise checks.not_finite("a", entries.data[at], position)
    rng = np.random.default_rng([rows[0], columns[0]])
    if mean is None:
        return Sparse(x, Options(rng))
    return CentredSparse(x, rng, mean[slice(*columns)])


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
