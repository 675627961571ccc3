"""Dense matrices: NumPy arrays, and arrays on disk that are read a block at a time."""

import math
import mmap
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from randqlp._backends.base import Backend
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, blas, lapack, scheduler, tiling
from randqlp._operators.base import Core, Costs, Operator, Options, Residual
from randqlp._support import checks, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

# A smaller matrix is still cut into 16 blocks, so that a copy of one is small beside it.
_LEAST_BLOCKS = 16

# But no block is smaller than half a megabyte.
_LEAST_BLOCK_BYTES = 2**19


# A slab across the short side may be as large as 4 blocks.
_SLAB_BLOCKS = 4


_Index = tuple[slice, slice]


class Blocked(Operator):
    """Anything that can be sliced: a memory map, HDF5, Zarr, or an array the BLAS cannot use."""

    def __init__(self, source: Any, options: Options, backend: Backend = NUMPY) -> None:
        super().__init__(source.shape, checks.working_dtype(source.dtype), options)
        self.source = source
        self.backend = backend
        in_memory = isinstance(source, np.ndarray) and not isinstance(source, np.memmap)
        self.costs = Costs(copy_is_cheap=in_memory, pass_is_slow=not in_memory)
        self._overwrite = options.overwrite
        self._norm: float | None = None
        size = math.prod(self.shape) * self.dtype.itemsize
        self._block_bytes = min(tuning.block_bytes, max(size // _LEAST_BLOCKS, _LEAST_BLOCK_BYTES))

    def _tiles(self) -> list[_Index]:
        """Blocks that follow the storage order and hold whole chunks."""
        m, n = self.shape
        entries = self._block_bytes // self.dtype.itemsize
        chunk = getattr(self.source, "chunks", None) or (1, 1)
        by_columns = isinstance(self.source, np.ndarray) and (
            abs(self.source.strides[0]) < abs(self.source.strides[1])
        )
        along, across = (0, 1) if by_columns else (1, 0)
        size = [0, 0]
        longest = entries // max(chunk[across], tuning.least_block_lines)
        size[along] = min(self.shape[along], max(longest // chunk[along], 1) * chunk[along])
        size[across] = max(entries // max(size[along], 1) // chunk[across], 1) * chunk[across]
        return [(r, c) for r in tiling.by_width(m, size[0]) for c in tiling.by_width(n, size[1])]

    def _blocks(
        self, tiles: list[_Index] | None = None, *, check: bool = True
    ) -> Iterator[tuple[slice, slice, NDArray]]:
        """One pass over A. The first also checks the entries and takes the norm."""
        if tiles is None:
            tiles = self._tiles()
        norms = []
        check = check and self._norm is None
        for done, (rows, columns) in enumerate(tiles, 1):
            block = np.asarray(self.source[rows, columns], dtype=self.dtype)
            if not _blas_ready(block):
                block = block.copy(order="K")
            if check:
                norms.append(checked_norm(block, (rows.start, columns.start)))
            yield rows, columns, block
            _release_pages(self.source)
            progress.advance(done / len(tiles))
        if check:
            self._norm = math.hypot(*norms)
            checks.representable(self._norm, self.dtype)

    def multiply(self, x: NDArray) -> NDArray:
        y = np.zeros((self.shape[0], x.shape[1]), self.dtype)
        for rows, columns, block in self._blocks():
            y[rows] += arrays.matmul(block, x[columns])
        return y

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        x = np.zeros((self.shape[1], y.shape[1]), self.dtype)
        for rows, columns, block in self._blocks():
            x[columns] += arrays.adjoint_matmul(block, y[rows])
        return x

    def norm(self) -> float:
        if self._norm is None:
            for _ in self._blocks():
                pass
        assert self._norm is not None
        return self._norm

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        norms = []
        for rows, columns, block in self._blocks():
            difference = arrays.matmul(left[rows], right[columns].conj().T)
            difference -= block
            norms.append(arrays.norm(difference))
        return Residual(math.hypot(*norms), math.hypot(*norms))

    def _slabs(self, width: int) -> list[_Index] | None:
        """Blocks that span the short side, if they can hold whole chunks and stay small."""
        m, n = self.shape
        short, long = sorted(self.shape)
        chunk = (getattr(self.source, "chunks", None) or (1, 1))[int(m < n)]
        entries = self._block_bytes // self.dtype.itemsize
        height = max(max(entries // max(short, 1), tuning.least_block_lines) // chunk, 1) * chunk
        if height * short > max(_SLAB_BLOCKS * entries, long * width):
            return None
        across = slice(0, short)
        return [(p, across) if m >= n else (across, p) for p in tiling.by_width(long, height)]

    def _tall_slabs(self, slabs: list[_Index], *, check: bool = True) -> Iterator[NDArray]:
        for _, _, block in self._blocks(slabs, check=check):
            yield block if self.shape[0] >= self.shape[1] else block.conj().T

    def gram_multiply(self, x: NDArray) -> NDArray:
        slabs = self._slabs(x.shape[1])
        if slabs is None:
            return super().gram_multiply(x)
        return arrays.total(
            arrays.adjoint_matmul(slab, arrays.matmul(slab, x)) for slab in self._tall_slabs(slabs)
        )

    def gram(self) -> NDArray:
        slabs = self._slabs(tuning.least_block_lines)
        if slabs is None:
            return super().gram()
        terms = (arrays.gram(slab, self.dtype) for slab in self._tall_slabs(slabs, check=False))
        return self._noting_norm(arrays.total(terms, np.promote_types(self.dtype, np.float64)))

    def _noting_norm(self, gram: NDArray) -> NDArray:
        """Take the norm of A from the trace of its Gram matrix, which saves a pass."""
        norm = math.sqrt(gram.trace().real)
        if self._norm is None and arrays.is_safe(norm, checks.EPS[self.dtype.char]):
            self._norm = norm
        return gram

    def core(self) -> Core:
        if self.costs.copy_is_cheap and isinstance(self.source, np.ndarray):
            return Core(self.source, self.dtype, self._overwrite)
        m, n = self.shape
        matrix = np.empty((m, n), self.dtype, order="F" if m > n else "C")
        for rows, columns, block in self._blocks():
            matrix[rows, columns] = block
        return Core(matrix, self.dtype)


class InMemory(Blocked):
    """An array that the BLAS can multiply where it lies."""

    def multiply(self, x: NDArray) -> NDArray:
        self.norm()
        return arrays.matmul(self.source, x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        self.norm()
        return arrays.adjoint_matmul(self.source, y)

    def gram_multiply(self, x: NDArray) -> NDArray:
        """Each thread takes its slabs there and back while they are in cache."""
        tall = self.shape[0] >= self.shape[1]
        B, x = (self.source, x) if tall else (self.source.T, x.conj())
        if (
            x.shape[1] > tuning.fused_columns
            or not blas.is_controlled()
            or B.strides[0] < B.strides[1]
        ):
            return super().gram_multiply(x if tall else x.conj())
        self.norm()
        height = max(tuning.cached_bytes // max(B[:1].nbytes, 1), 8 * x.shape[1])

        def task(rows: slice) -> NDArray:
            slabs = (B[part] for part in tiling.by_width(rows.stop, height, rows.start))
            # For a result this small, np.dot lets go of Python's lock and np.matmul does not.
            return arrays.total(np.dot(np.dot(slab, x).conj().T, slab) for slab in slabs)

        parts = tiling.evenly(len(B), scheduler.limit())
        flops = B.size * (4 * x.shape[1] + 30)
        image = arrays.total(iter(scheduler.run(task, parts, flops=flops))).T
        return image.conj() if tall else image

    def gram(self) -> NDArray:
        if self.shape[0] >= self.shape[1]:
            return self._noting_norm(arrays.gram(self.source, self.dtype))
        return self._noting_norm(arrays.gram(self.source.T, self.dtype).conj())

    def _slabs(self, width: int) -> list[_Index] | None:
        """Views cost nothing, so only the product with each has to stay small."""
        m, n = self.shape
        long = max(self.shape)
        copied = m if self.dtype.kind == "c" and m < n else width  # by conjugation
        parts = tiling.by_width(
            long,
            max(
                min(tuning.block_bytes // 4, self._block_bytes) // (copied * self.dtype.itemsize),
                tuning.least_block_lines,
            ),
        )
        return [(p, slice(0, n)) if m >= n else (slice(0, m), p) for p in parts]

    def norm(self) -> float:
        if self._norm is None:
            self._norm = checked_norm(self.source)
            checks.representable(self._norm, self.dtype)
        return self._norm


def operator(a: Any, options: Options, backend: Backend = NUMPY) -> Blocked:
    """The operator for an array in memory, which is never copied whole for a product."""
    a = checks.numeric_array(a)
    checks.matrix_shape(a.shape)
    ready = a.dtype == checks.working_dtype(a.dtype) and _blas_ready(a)
    return (InMemory if ready else Blocked)(a, options, backend)


def checked_norm(block: NDArray, origin: tuple[int, int] = (0, 0)) -> float:
    """The Frobenius norm of a block. Raises at an inf or a NaN, with its place in A."""
    norm = arrays.norm(block)
    if not math.isfinite(norm):
        checks.finite(block, "a", origin)
    return norm


def _blas_ready(a: NDArray) -> bool:
    return lapack.is_column_major(a) or lapack.is_column_major(a.T)


def _release_pages(source: Any) -> None:
    """Let go of the pages of a read-only memory map, so that they do not pile up as ours."""
    if not (isinstance(source, np.memmap) and source.mode == "r"):
        return
    while isinstance(source, np.ndarray):
        source = source.base
    if sys.platform != "win32" and isinstance(source, mmap.mmap):
        source.madvise(mmap.MADV_DONTNEED)


class View:
    """The first `rows` of these `columns`, as `dtype` and times `weights`; then transposed."""

    ndim = 2

    def __init__(
        self,
        source: Any,
        *,
        rows: int | None = None,
        columns: NDArray | None = None,
        transposed: bool = False,
        dtype: DType | None = None,
        weights: NDArray | None = None,
    ) -> None:
        self._source = source
        self._columns = columns
        self._weights = weights
        self._order = slice(None, None, -1 if transposed else 1)
        m, n = source.shape
        sizes = m if rows is None else rows, n if columns is None else len(columns)
        self.shape = sizes[::-1] if transposed else sizes
        self.dtype = np.dtype(dtype or source.dtype)
        self.chunks = (getattr(source, "chunks", None) or (1, 1))[self._order]

    def __getitem__(self, index: Any) -> NDArray:
        if not isinstance(index, tuple):
            index = (index, slice(None))
        bounded = [slice(*part.indices(size)) for part, size in zip(index, self.shape, strict=True)]
        rows, columns = bounded[self._order]
        if self._columns is None:
            block = np.asarray(self._source[rows, columns], self.dtype)
        else:
            wanted = self._columns[columns]
            first = int(wanted.min(initial=self._source.shape[1] - 1))
            block = self._source[rows, first : int(wanted.max(initial=first)) + 1]
            block = np.asarray(block, self.dtype)[:, wanted - first]
        if self._weights is not None:
            block = block * self._weights[columns]
        return block if self._order.step == 1 else block.T

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.asarray(self[:, :], dtype)
