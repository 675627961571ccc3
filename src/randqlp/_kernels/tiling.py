"""Block sizes, from the size of the problem and the number of threads."""

import itertools
from typing import NamedTuple

import numpy as np

from randqlp._kernels import blas, scheduler
from randqlp._support.types import DType, NDArray


class Tiling(NamedTuple):
    tile: int  #: rows or columns in one task; a multiple of `panel`
    panel: int  #: reflectors in one compact WY block


# At this width a QR took no more work in all than at twice it, and half as long a chain.
_LEAST_TILE = 64


def _shrunk(n: int, tile: int, panel: int) -> Tiling:
    """Narrow the tiles until every thread has two, but not below what GEMM needs.

    Each tile waits for the one before, so on many cores their width sets the whole time.
    """
    wanted = max(n // (2 * scheduler.limit()), _LEAST_TILE)
    if wanted < tile:
        panel = min(panel, 64 if wanted >= 128 else 32)
        tile = wanted // panel * panel
    return Tiling(tile, panel)


def dense(n: int) -> Tiling:
    """For a QR with n columns. Wide panels speed the updates up but are slow themselves."""
    if n < 600:
        return Tiling(160, 32)
    if not blas.is_controlled():  # its own threads need large calls
        return Tiling(1024, 128)
    if n < 1500:
        return _shrunk(n, 128, 64)
    return _shrunk(n, 192, 96) if n < 3000 else _shrunk(n, 256, 256)


def elimination(n: int) -> int:
    """Columns in one task of an LU."""
    if n < 400 or not blas.is_controlled():
        return max(n, 1)
    return _shrunk(n, 128 if n < 1500 else 192 if n < 3000 else 384, 32).tile


#: Up to about this many rows, LAPACK's own routine finds the reflectors of a fold as quickly.
LEAST_FOLDED_ROWS = 512


def fold(rows: int, n: int) -> Tiling:
    """For folding rows into a triangle of order n. A panel wider than the rows only adds flops."""
    if rows < 32:  # too little work to share out
        return Tiling(max(n, 1), 8)
    return Tiling(128 if blas.is_controlled() else 1024, 32 if rows < 256 else 64)


#: Below this order, reflectors make the second triangular step as quickly as Cholesky does.
LEAST_CHOLESKY = 450


def cholesky(n: int) -> int:
    """Columns in one task of the second triangular step."""
    return _shrunk(n, 192 if n < 2500 else 256, 32).tile


def leaf(n: int) -> Tiling:
    """For one leaf of a tall QR. No thread waits for its panels, so they can be wide."""
    return Tiling(256, 256 if n <= 256 else 128)


def leaf_rows(n: int) -> int:
    """Rows in one leaf of a tall QR: joining the leaves costs n / rows of the whole."""
    return max(8 * n, 4096)


def applied_columns(columns: int) -> list[slice]:
    """Equal column blocks to apply reflectors to, the last first: it can cost the most."""
    if columns < 2 * _LEAST_APPLIED_WIDTH:
        return by_width(columns, columns)
    count = scheduler.limit()
    rounds = -(-columns // (_APPLIED_WIDTH * count))
    pieces = min(rounds * count, max(columns // _LEAST_APPLIED_WIDTH, 1))
    return evenly(columns, pieces)[::-1]


# The reflectors are packed again for each block of columns: below the first width that
# starts to show, and below the second it outweighs a further thread.
_APPLIED_WIDTH = 1024
_LEAST_APPLIED_WIDTH = 24


#: Below this order, LAPACK's own reduction is as quick as going through a band.
LEAST_BANDED = 900


def band(n: int) -> int:
    """A wider band is quicker to reach, and slower to finish from."""
    if blas.has_small_kernels():  # narrow products lose little
        return 16 if n < 6000 else 32
    return 24 if n < 2500 else 32


def unpacked_columns(rows: int, width: int, dtype: DType) -> int:
    """How many columns can meet a block of this width without being packed first, if any."""
    fit = _UNPACKED // (rows * width) // 4 * 4
    return min(fit, 24) if dtype.kind == "f" and blas.has_small_kernels() else 0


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
