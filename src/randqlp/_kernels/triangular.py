"""One triangular step: L = Q R for a lower triangular L, in 2/3 n^3 flops. R^H replaces L.

The rows of L are taken a block at a time. Each is folded into the triangle made from the
blocks above it, and what is left of its diagonal tile is factored. R^H does not reach a
block of rows until then, which is why it can take their place.

All that the reflectors act on is held as its adjoint, and multiplied from the right. The
long side of every product is then the contiguous one, which suits narrow panels.
"""

from dataclasses import dataclass

import numpy as np

from randqlp._kernels import arrays, householder, lapack, scheduler, tiling
from randqlp._kernels.arrays import COPY_TILE
from randqlp._kernels.householder import Transform
from randqlp._support.types import DType, NDArray


@dataclass(frozen=True)
class TriangularQ:
    """The Q of a triangular step: reflectors `v` and block factors `t` for each row block."""

    blocks: list[slice]
    v: list[NDArray]
    t: list[NDArray]
    width: int

    @property
    def size(self) -> int:
        return int(self.blocks[-1].stop)

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        def task(columns: slice) -> None:
            reach = self.size if first is None else first + columns.stop
            (ch,) = _carve([(columns.stop - columns.start, self.size)], c.dtype)
            _adjoint_into(ch[:, :reach], c[:reach, columns])
            steps = [(f, i) for i in range(len(self.blocks)) for f in (self._fold, self._finish)]
            for f, i in steps if adjoint else steps[::-1]:
                scheduler.checkpoint()
                f(i, ch, reach, not adjoint)
            _adjoint_into(c[:, columns], ch)

        parts = tiling.folded_columns(c.shape[1], self.width)
        scheduler.run(task, parts, flops=2 * self.size * c.size)

    def _fold(self, i: int, ch: NDArray, reach: int, adjoint: bool) -> None:
        # Reflector k joins row k to the block. Taken last first, those past `reach` find
        # both still zero.
        rows = self.blocks[i]
        if k := min(rows.start, reach):
            lapack.tpmqrt(self.v[i][:, :k], self.t[i][:k, :k], ch[:, :k], ch[:, rows], adjoint)

    def _finish(self, i: int, ch: NDArray, reach: int, adjoint: bool) -> None:
        rows = self.blocks[i]
        if rows.start < reach:
            v = self.v[i][:, rows]
            lapack.gemqrt(v, self.t[i][: len(v), rows], ch[:, rows], adjoint, left=False)


def step(L: NDArray) -> Transform:
    """Replace the column-major, lower triangular `L` by the R^H of its QR, and return Q."""
    n = len(L)
    tile, panel, width = tiling.triangular(n, L.dtype)
    if n <= tile:  # a single tile has no zeros that can be skipped
        Q = householder.factor(work := L.copy("F"))
        np.copyto(L, work.conj().T, where=arrays.lower_mask(n, n))
        return Q
    blocks = tiling.by_width(n, tile)
    v = _carve([(b.stop - b.start, b.stop) for b in blocks], L.dtype)
    t = _carve([(panel, b.stop) for b in blocks], L.dtype)
    triangles: dict[int, NDArray] = {}  # R's diagonal tiles, which LAPACK wants as they are
    group = tiling.tiles_per_task(len(blocks))

    def task(key: tuple[int, int, int]) -> None:
        """In row block i, apply a group of tiles' reflectors to tile j; then find its own."""
        i, j, k = key
        rows, columns = blocks[i], blocks[j]
        tile = v[i][:, columns]
        pending = tile.T.reshape(tile.shape).T  # the same memory, shaped for the adjoint
        if k == 0:
            _adjoint_into(pending, L[rows, columns])
            L[rows, columns] = 0
        for part in tiling.by_width(len(pending), width) if k < j else []:
            pivots = slice(blocks[k].start, blocks[min(k + group, j)].start)
            above = L[columns, pivots][part]
            lapack.tpmqrt(v[i][:, pivots], t[i][:, pivots], above, pending[part], False)
        if k + group <= j:
            return
        _adjoint_into(tile, pending.copy("F"))
        if j < i:
            lapack.tpqrt(triangles[j], tile, t[i][:, columns])
        else:
            lapack.geqrt(tile, t[i][: len(tile), rows])
            triangles[j] = np.tril(tile.T).T
        if i == len(blocks) - 1:
            _adjoint_into(L[columns, columns], triangles[j])

    def needs(key: tuple[int, int, int]) -> list[tuple[int, int, int]]:
        i, j, k = key
        last = min(k + group, j) - 1  # the last tile whose reflectors are applied
        return [(i, j, k - group), (i - 1, j, k), (i, last, last // group * group)]

    count = len(blocks)
    keys = [(i, j, k) for i in range(count) for j in range(i + 1) for k in range(0, j + 1, group)]
    # Tiles on one antidiagonal are independent, so that order leaves no thread waiting.
    keys.sort(key=lambda key: key[0] + key[1])
    scheduler.run(task, keys, flops=n**3 * 2 / 3, needs=needs, breadth=count // 2)
    return TriangularQ(blocks, v, t, width)


def _adjoint_into(target: NDArray, source: NDArray) -> None:
    for rows in tiling.by_width(len(target), COPY_TILE):
        target[rows] = source[:, rows].T
    if target.dtype.kind == "c":
        np.conjugate(target, out=target)


def _carve(shapes: list[tuple[int, int]], dtype: DType) -> list[NDArray]:
    """Zeroed column-major arrays from one allocation, which is large enough for huge pages."""
    memory, start, pieces = lapack.aligned(sum(m * n for m, n in shapes), dtype), 0, []
    for m, n in shapes:
        pieces.append(memory[start : start + m * n].reshape((m, n), order="F"))
        start += m * n
    return pieces
