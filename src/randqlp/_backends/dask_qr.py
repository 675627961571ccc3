"""QR of Dask arrays, orthogonal whatever their rank."""

from collections.abc import Callable

import dask
import dask.array as da
import numpy as np

from randqlp._backends import dask_blocks
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import scheduler, tiling
from randqlp._support import progress
from randqlp._support.types import Array, NDArray

# Triangles in one task of the reduction tree.
_TRIANGLES_PER_TASK = 8

LocalQR = Callable[[NDArray], tuple[NDArray, NDArray]]


def tall(y: Array, local_qr: LocalQR) -> tuple[Array, NDArray]:
    """TSQR: a QR of each row chunk, then of their stacked triangles. It reads `y` once.

    Dask's own `tsqr` may stack every triangle in one task, and leaves the signs as they fall.
    """
    n = y.shape[1]
    if n == 0:
        return y, np.zeros((0, 0), y.dtype)
    y = y.rechunk((dask_blocks.merged(y.chunks[0], n), n))
    q, r = _reduce(y, local_qr)
    return dask_blocks.persist(q), dask_blocks.gather(r)


def _reduce(y: Array, local_qr: LocalQR) -> tuple[Array, Array]:
    n = y.shape[1]
    pairs = dask_blocks.persist_all(
        *(dask.delayed(_of_chunk)(chunk, local_qr) for chunk in y.to_delayed().ravel())
    )
    q = [
        da.from_delayed(pair[0], (rows, n), meta=dask_blocks.meta(y))
        for pair, rows in zip(pairs, y.chunks[0], strict=True)
    ]
    r = [da.from_delayed(pair[1], (n, n), meta=dask_blocks.meta(y)) for pair in pairs]
    if len(pairs) == 1:
        return q[0], r[0]
    upper, triangle = _reduce(da.concatenate(r).rechunk((_TRIANGLES_PER_TASK * n, n)), local_qr)
    local = da.concatenate(q)
    product = da.map_blocks(
        np.matmul, local, upper.rechunk((n, n)), chunks=y.chunks, meta=dask_blocks.meta(y)
    )
    return product, triangle


def _of_chunk(block: NDArray, local_qr: LocalQR) -> tuple[NDArray, NDArray]:
    if not np.isfinite(block).all():  # R carries the news to the caller
        return np.zeros_like(block), np.full((block.shape[1],) * 2, np.nan, block.dtype)
    with scheduler.alone():
        return local_qr(block)


def blocked(y: Array, panel_qr: Callable[[Array], tuple[Array, NDArray]]) -> tuple[Array, Array]:
    """Block Householder QR of a tall array, one chunk of columns at a time.

    Each panel is factored by `panel_qr`, and its Q is turned into a block reflector.
    Gram-Schmidt between panels would lose orthogonality where a panel adds no rank.
    """
    m, n = y.shape
    widths = y.chunks[1]
    rest = tiling.by_width(m, max(y.chunks[0]), n)
    y = y.rechunk(((*widths, *(part.stop - part.start for part in rest)), widths))
    reflectors: list[_Reflector] = []
    rows_of_r = []
    for width in widths:
        progress.advance(len(reflectors) / len(widths) / 2)
        q, r = panel_qr(y[:, :width])
        reflector = _Reflector(q.rechunk((y.chunks[0], width)))
        row = [da.zeros((width, n - y.shape[1]), dtype=y.dtype, chunks=(width, max(widths))), r]
        if y.shape[1] > width:
            y = dask_blocks.persist(reflector.apply(y[:, width:]))
            row.append(dask_blocks.matmul(reflector.corner.conj().T, y[:width]))
            y = y[width:]
        row = [da.asarray(part) for part in row if part.shape[1]]
        rows_of_r.append(dask_blocks.persist(da.concatenate(row, axis=1).rechunk((width, widths))))
        reflectors.append(reflector)

    q = reflectors[-1].panel()
    for done, reflector in enumerate(reflectors[-2::-1]):
        progress.advance(0.5 + done / len(widths) / 2)
        above = da.zeros(
            (len(reflector.corner), q.shape[1]), dtype=q.dtype, chunks=(-1, q.chunks[1])
        )
        later = reflector.apply(da.concatenate([above, q]))
        q = dask_blocks.persist(da.concatenate([reflector.panel(), later], axis=1))
    return q, da.concatenate(rows_of_r)


class _Reflector:
    """H = I - V T V^H, Hermitian and unitary, that maps an orthonormal panel onto its top.

    With U S W^H the SVD of the panel's top block, H takes the panel to `corner` = -U W^H
    over zeros. V is their difference, and V^H V = 2 W (I + S) W^H is well conditioned.
    """

    def __init__(self, q: Array) -> None:
        width = q.shape[1]
        u, s, wh = NUMPY.svd(dask_blocks.gather(q[:width]))
        self.corner: NDArray = -u @ wh
        self._t = (wh.conj().T / (1 + s)) @ wh
        self._q = q
        top = q[:width] - self.corner
        self._v = da.concatenate([top, q[width:]]) if q.shape[0] > width else top

    def panel(self) -> Array:
        return self._q

    def apply(self, c: Array) -> Array:
        return c - dask_blocks.matmul(
            self._v, dask_blocks.matmul(self._t, dask_blocks.inner(self._v, c))
        )
