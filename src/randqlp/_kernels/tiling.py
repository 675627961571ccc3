"""Block sizes, from the size of the problem and the number of threads."""

import itertools
from typing import NamedTuple

import numpy as np

from randqlp._kernels import blas, scheduler
from randqlp._support.tuning import step, tuning
from randqlp._support.types import DType, NDArray


class Tiling(NamedTuple):
    tile: int  #: rows or columns in one task; a multiple of `panel`
    panel: int  #: reflectors in one compact WY block


def _shrunk(n: int, tile: int, panel: int) -> Tiling:
    """Narrow the tiles until every thread has two, but not below what GEMM needs.

    Each tile waits for the one before, so on many cores their width sets the whole time.
    """
    wanted = max(n // (2 * scheduler.limit()), tuning.least_tile)
    if wanted < tile:
        panel = min(panel, 64 if wanted >= 128 else 32)
        tile = wanted // panel * panel
    return Tiling(tile, panel)


def dense(n: int) -> Tiling:
    """For a QR with n columns. Wide panels speed the updates up but are slow themselves."""
    sizes = step(tuning.qr_tiles, n)
    if n < tuning.threaded_order:
        return Tiling(*sizes)
    if blas.is_controlled():
        return _shrunk(n, *sizes)
    return Tiling(*tuning.threaded_blas_tiles)


def elimination(n: int) -> int:
    """Columns in one task of an LU."""
    (tile,) = step(tuning.lu_tiles, n)
    if n > tile and blas.is_controlled():
        return _shrunk(n, tile, 32).tile
    return max(n, 1)


def qr_update(rows: int, n: int) -> Tiling:
    """For adding rows to a triangle of order n. A panel wider than the rows only adds flops."""
    tile, panel = step(tuning.update_tiles, rows)
    return Tiling(tile if blas.is_controlled() else max(tile, tuning.threaded_blas_tiles[0]), panel)


def cholesky(n: int) -> int:
    """Columns in one task of the second triangular step."""
    return _shrunk(n, step(tuning.cholesky_tiles, n)[0], 32).tile


def leaf(n: int) -> Tiling:
    """For one leaf of a tall QR."""
    return Tiling(*step(tuning.leaf_tiles, n))


def leaf_rows(n: int) -> int:
    """Rows in one leaf of a tall QR: joining the leaves costs n / rows of the whole."""
    return max(tuning.leaf_ratio * n, tuning.leaf_rows)


def applied_columns(columns: int) -> list[slice]:
    """Equal column blocks to apply reflectors to, the last first: it can cost the most."""
    if columns < 2 * tuning.least_applied_columns:
        return by_width(columns, columns)
    count = scheduler.limit()
    rounds = -(-columns // (tuning.applied_columns * count))
    pieces = min(rounds * count, max(columns // tuning.least_applied_columns, 1))
    return evenly(columns, pieces)[::-1]


def band(n: int) -> int:
    """The width of the band through which singular values are found."""
    return step(tuning.band_widths_avx512 if blas.has_small_kernels() else tuning.band_widths, n)[0]


def unpacked_columns(rows: int, width: int, dtype: DType) -> int:
    """How many columns can meet a block of this width without being packed first, if any."""
    fit = _UNPACKED // (rows * width) // 4 * 4
    if dtype.kind == "f" and blas.has_small_kernels():
        return min(fit, 24)
    return 0


# The multiply-adds up to which OpenBLAS's AVX-512 kernels work on their operands in place.
_UNPACKED = 10**6


def by_width(stop: int, width: int, start: int = 0) -> list[slice]:
    """Consecutive slices of `width` that cover start..stop."""
    return [slice(i, min(i + width, stop)) for i in range(start, stop, width or 1)]


def evenly(stop: int, pieces: int) -> list[slice]:
    """At most `pieces` slices of nearly equal length that cover 0..stop."""
    pieces = max(1, min(pieces, stop))
    edges = [stop * i // pieces for i in range(pieces + 1)]
    return [slice(a, b) for a, b in itertools.pairwise(edges) if a < b]


def by_cost(costs: NDArray, pieces: int) -> list[slice]:
    """At most `pieces` consecutive slices, each with a nearly equal sum of these costs."""
    sums = np.cumsum(costs)
    edges = np.searchsorted(sums, sums[-1] * np.arange(1, pieces) / pieces).tolist()
    return [slice(a, b) for a, b in itertools.pairwise([0, *edges, len(costs)]) if a < b]
