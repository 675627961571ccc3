"""The sketch S B of a tall matrix, for a sparse S whose entries are random signs."""

import math

import numpy as np
import scipy.sparse

from randqlp._kernels import arrays, scheduler, tiling
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

# With 8 entries in each column and 2 n rows, S changes no length in an n-dimensional space by more
# than about 1 / sqrt(2), even where a few rows of B hold all of its weight.
_ENTRIES = 8

# With 64 rows, two columns of S cancel with a probability of (8 / 64 / 2)^8 = 2e-10.
_LEAST_ROWS = 64


def sketch(B: NDArray, dtype: DType, rng: np.random.Generator) -> NDArray:
    """S B in `dtype`, with about 2 n + 8 rows, and columns about as long as those of B.

    One piece of S is drawn, and serves each block of B's rows, with its own rows shuffled and
    signed afresh. Summing by blocks keeps the rounding at 2 or 3 eps, however long B is.
    """
    (m, n), real = B.shape, np.finfo(dtype).dtype
    d = max(math.ceil(2 * n / _ENTRIES + 1) * _ENTRIES, _LEAST_ROWS)
    height = min(max(tuning.cached_entries // n, 4 * d), 32 * d, m)
    S, blocks = _piece(d, height, dtype, rng), tiling.by_width(m, height)
    orders = rng.permuted(np.tile(np.arange(d), (len(blocks), 1)), axis=1)
    signs = np.copysign(1, rng.random((len(blocks), d, 1)) - 0.5).astype(real)

    def term(i: int) -> NDArray:
        block = B[blocks[i]]
        if not (block.flags.c_contiguous and block.dtype == dtype):
            block = arrays.copy_into(np.empty(block.shape, dtype), block)
        Z = ((S if len(block) == height else S[:, : len(block)]) @ block)[orders[i]]
        Z *= signs[i]
        return Z

    def task(part: slice) -> NDArray:
        return arrays.total(map(term, range(part.start, part.stop)))

    parts = tiling.evenly(len(blocks), scheduler.limit(uses_blas=False))
    flops = _ENTRIES * tuning.flops_per_sparse_entry * B.size / 2
    return arrays.total(iter(scheduler.run(task, parts, flops=flops, uses_blas=False)))


def _piece(
    rows: int, columns: int, dtype: DType, rng: np.random.Generator
) -> scipy.sparse.csc_array:
    """Each column has one entry in each eighth of the rows."""
    width = rows // _ENTRIES
    drawn = rng.integers(2 * width, size=(columns, _ENTRIES), dtype=np.int32)
    indices = drawn // 2 + width * np.arange(_ENTRIES, dtype=np.int32)
    entries = ((drawn % 2 - 0.5) * (2 / math.sqrt(_ENTRIES))).astype(dtype)
    starts = np.arange(0, drawn.size + 1, _ENTRIES, dtype=np.int32)
    return scipy.sparse.csc_array((entries.ravel(), indices.ravel(), starts), (rows, columns))
