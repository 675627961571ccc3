"""Weights that bring the columns or the rows of a matrix, or of each in a stack, to one size.

Each function takes the norms, and returns None where no matrix needs any weights.
"""

from randqlp._backends.base import Backend
from randqlp._support.types import Array

#: Columns whose norms are within this factor are left as they are.
EVEN_COLUMNS = 8.0

#: Rows whose norms are further apart than this lose digits that matter in a plain QR or SVD.
EVEN_ROWS = 1000.0


def column_weights(
    backend: Backend, norms: Array, floor: float, spread: float = EVEN_COLUMNS
) -> Array | None:
    """Powers of two that raise each column to about the size of the largest.

    A column of at most `floor` times the largest gets the weight zero.
    The others are scaled only if they are further apart than `spread`.
    """
    if not backend.is_uneven(norms, spread):
        return None
    xp, largest = backend.xp, backend.largest(norms)
    counted, ones = norms > floor * largest, xp.ones_like(norms)
    scaled = counted & xp.any(counted & (norms < largest / spread), axis=-1, keepdims=True)
    ratios = xp.where(scaled, largest / xp.where(scaled, norms, ones), ones)
    return xp.where(counted, 2.0 ** xp.round(xp.log2(ratios)), 0 * ones)


def row_weights(backend: Backend, norms: Array, columns: int, floor: float) -> Array | None:
    """Weights that bring heavy rows down to the size of a typical one, if any row is heavy.

    The typical row is the median, or the last of the `columns` largest if that is smaller. Rows
    below it are not raised, because a row that happens to be nearly zero holds only rounding.
    Rows of at most `floor` times the largest are not counted.
    """
    if not backend.is_uneven(norms, EVEN_ROWS):
        return None
    xp, largest = backend.xp, backend.largest(norms)
    count = xp.count_nonzero(norms > floor * largest, axis=-1, keepdims=True)
    place = xp.maximum(count // 2, xp.clip(count, None, columns) - 1)
    typical = -xp.take_along_axis(xp.sort(-norms, axis=-1), place, axis=-1)
    heavy, ones = (typical < largest / EVEN_ROWS) & (norms > typical), xp.ones_like(norms)
    if not backend.anywhere(heavy):
        return None
    return xp.where(heavy, typical / xp.where(heavy, norms, ones), ones)
