"""One triangular step: R^H = Q R', for an upper triangular R, in 2/3 n^3 flops.

The rows of R^H are taken a block at a time. Each is folded into the triangle made from
the blocks above it, and what is left of its diagonal tile is factored. Block i of those
rows is block i of R's columns, which R' does not reach until then, so R' overwrites R.
"""

from dataclasses import dataclass

import numpy as np

from randqlp._kernels import lapack, threads, tiling
from randqlp._support.types import DType, NDArray


@dataclass(frozen=True)
class Folds:
    """The Q of a triangular step: reflectors `v` and block factors `t` for each row block."""

    blocks: list[slice]
    v: list[NDArray]
    t: list[NDArray]

    @property
    def size(self) -> int:
        return int(self.blocks[-1].stop)

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        def task(columns: slice) -> None:
            reach = self.size if first is None else first + columns.stop
            order = range(len(self.blocks))
            for i in order if adjoint else order[::-1]:
                if adjoint:
                    self._fold(i, c[:, columns], reach, adjoint)
                self._finish(i, c[:, columns], reach, adjoint)
                if not adjoint:
                    self._fold(i, c[:, columns], reach, adjoint)

        threads.each_span(task, tiling.applied_columns(c.shape[1]), flops=2 * self.size * c.size)

    def _fold(self, i: int, c: NDArray, reach: int, adjoint: bool) -> None:
        # Reflector k joins row k to the block. Taken last first, those past `reach` find
        # both still zero.
        rows = self.blocks[i]
        if k := min(rows.start, reach):
            lapack.tpmqrt(self.v[i][:, :k], self.t[i][:k, :k], c[:k], c[rows], adjoint)

    def _finish(self, i: int, c: NDArray, reach: int, adjoint: bool) -> None:
        rows = self.blocks[i]
        if rows.start < reach:
            v = self.v[i][:, rows]
            lapack.gemqrt(v, self.t[i][: len(v), rows], c[rows], adjoint)


def step(r: NDArray) -> Folds:
    """Replace the upper triangle of `r` by that of the QR of its adjoint, and return Q.

    What lies below the diagonal is neither used nor changed.
    """
    n = len(r)
    tile, panel = tiling.triangular(n)
    blocks = threads.spans(n, tile)
    v = _carve([(b.stop - b.start, b.stop) for b in blocks], r.dtype)
    t = _carve([(panel, b.stop) for b in blocks], r.dtype)
    upper = np.tri(min(tile, n), dtype=bool).T

    def task(key: tuple[int, int, int]) -> None:
        """In row block i, apply the reflectors of tile k to tile j, or find them if k is j."""
        i, j, k = key
        rows, columns, pivots = blocks[i], blocks[j], blocks[k]
        b = v[i][:, columns]
        mask = upper[: len(b), : len(b)]
        if k == 0 and j < i:
            np.conjugate(r[columns, rows].T, out=b)
            r[columns, rows] = 0
        elif k == 0:
            np.conjugate(r[rows, rows].T, out=b, where=mask.T)

        if k < j:
            lapack.tpmqrt(v[i][:, pivots], t[i][:, pivots], r[pivots, columns], b, adjoint=True)
        elif j < i:
            lapack.tpqrt(r[columns, columns], b, t[i][:, columns])
        else:
            lapack.geqrt(b, t[i][: len(b), rows])
            np.copyto(r[rows, rows], b, where=mask)

    keys = [(i, j, k) for i in range(len(blocks)) for j in range(i + 1) for k in range(j + 1)]
    threads.run(task, keys, flops=n**3 * 2 / 3, needs=_needs)
    return Folds(blocks, v, t)


def _needs(key: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    i, j, k = key
    same_tile, tile_above = (i, j, k - 1), (i - 1, j, k)
    return [same_tile, tile_above] if k == j else [same_tile, tile_above, (i, k, k)]


def _carve(shapes: list[tuple[int, int]], dtype: DType) -> list[NDArray]:
    """Zeroed column-major arrays from one allocation, which is large enough for huge pages."""
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    pieces = np.split(np.zeros(ends[-1], dtype), ends[:-1])
    return [piece.reshape(shape, order="F") for piece, shape in zip(pieces, shapes, strict=True)]
