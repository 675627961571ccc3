"""A QR update: the QR of an upper triangular R with a block B below it.

``[R; B] = Z [R'; 0]``. This is LAPACK's `tpqrt`, cut into tasks.
"""

from dataclasses import dataclass

import numpy as np

from randqlp._kernels import lapack, scheduler, tiling
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray


@dataclass(frozen=True)
class Update:
    """The Q of that QR. Reflector i joins row i of R to B, and is column i of `v`."""

    v: NDArray
    t: NDArray

    #: Whether R was a lower triangle with its rows and columns in reverse order.
    reversed: bool = False

    @property
    def size(self) -> int:
        return sum(self.v.shape)

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        n = self.v.shape[1]

        def task(columns: slice) -> None:
            top = np.array(c[:n, columns][::-1], order="F") if self.reversed else c[:n, columns]
            lapack.tpmqrt(self.v, self.t, top, c[n:, columns], adjoint)
            if self.reversed:
                c[:n, columns] = top[::-1]

        scheduler.run(task, tiling.applied_columns(c.shape[1]), flops=4 * self.v.size * c.shape[1])


def qr(R: NDArray, B: NDArray, rest: NDArray | None = None) -> Update:
    """Update the column-major R in place. The reflectors take the place of the column-major B.

    `rest` holds further columns beside R and B, and is multiplied by Q^H as the panels are found.
    """
    p, n = B.shape
    tile, panel = tiling.qr_update(p, n)
    t = np.zeros((min(panel, n), n), R.dtype, order="F")
    blocks = tiling.by_width(n, tile)
    columns = [(R[:, J], B[:, J]) for J in blocks]
    if rest is not None:
        columns += [(rest[:n, J], rest[n:, J]) for J in tiling.by_width(rest.shape[1], 2 * tile)]

    def update(K: slice, top: NDArray, bottom: NDArray) -> None:
        lapack.tpmqrt(B[:, K], t[: K.stop - K.start, K], top[K], bottom, True)

    def task(k: int, j: int) -> None:
        if j > k:
            return update(blocks[k], *columns[j])
        if p < tuning.recursive_update_rows:
            return lapack.tpqrt(
                R[blocks[k], blocks[k]], B[:, blocks[k]], t[: len(R[blocks[k]]), blocks[k]]
            )
        for K in tiling.by_width(blocks[k].stop, panel, blocks[k].start):
            # tpqrt works a column at a time, which is slow on many rows. geqrt is recursive, and
            # finds the same reflectors.
            width = K.stop - K.start
            stacked = np.empty((width + p, width), R.dtype, order="F")
            stacked[:width] = np.triu(R[K, K])
            stacked[width:] = B[:, K]
            lapack.geqrt(stacked, t[:width, K])
            R[K, K] = stacked[:width]
            B[:, K] = stacked[width:]
            if K.stop < blocks[k].stop:
                update(K, R[:, K.stop : blocks[k].stop], B[:, K.stop : blocks[k].stop])

    width = n if rest is None else n + 2 * rest.shape[1]
    scheduler.run_panels(task, len(blocks), len(columns), flops=2 * p * n * width)
    return Update(B, t)
