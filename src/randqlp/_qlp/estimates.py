"""What L says about the singular values of A, and about the error of a truncation."""

import numpy as np

from randqlp._backends.base import Backend
from randqlp._kernels import tiling
from randqlp._support.types import Array, NDArray

# The width of the diagonal blocks whose singular values are taken.
_BLOCK = 128


def is_exact(size: int) -> bool:
    """Whether the estimates for an L of this size are its singular values."""
    return size <= _BLOCK


def singular_values(backend: Backend, L: Array) -> Array:
    """Descending estimates: the singular values of L's diagonal blocks, corrected.

    An entry (i, j) outside the blocks holds a share w of column j's squared norm. To first
    order, each further triangular step would raise value j and lower value i by a factor
    exp(w / 2), and would shrink w. Crediting two such steps halves the error, or better, on
    the paper's matrices.
    """
    xp = backend.xp
    r = L.shape[0]
    if r == 0:
        return backend.constant(np.zeros(0), backend.real_dtype(L.dtype))
    blocks = []
    lost = backend.constant(np.zeros(r), backend.real_dtype(L.dtype))
    for part in tiling.by_width(r, _BLOCK):
        columns = backend.local(L[part.start :, part])
        width = part.stop - part.start
        norms = backend.cast(backend.column_norms(columns), lost.dtype)
        shares = (xp.abs(columns[width:, :]) / xp.where(norms > 0, norms, xp.ones_like(norms))) ** 2
        blocks.append(columns[:width, :] * xp.exp(xp.sum(shares, axis=0) - lost[:width]))
        lost = lost[width:] + xp.sum(shares, axis=1)
    return xp.flip(xp.sort(xp.concat(backend.svdvals(blocks))))


def ratios(values: NDArray, rank: int) -> NDArray:
    """Each value over the next, short of those that both count as zero."""
    count = max(min(rank, len(values) - 1), 0)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.nan_to_num(values[:count] / values[1 : count + 1], nan=0.0, posinf=np.inf)


def tails(s: NDArray, rest: float) -> NDArray:
    """The error of keeping the first k of the values `s`, for k = 0..len(s)."""
    return np.hypot.accumulate(np.append(s, rest)[::-1])[::-1]


def first_within(errors: NDArray, target: float) -> int | None:
    """The smallest rank whose error is at most `target`."""
    if errors[-1] <= target:
        return int(np.argmax(errors <= target))
    return None


def errors(backend: Backend, L: Array, residual: Array) -> Array:
    """The Frobenius error of keeping the first k columns of L, for k = 0..r."""
    xp = backend.xp
    norms = backend.column_norms(L)
    terms = xp.concat([norms, backend.constant(np.ones(1), norms.dtype) * residual])
    scale = xp.max(terms)
    scale = xp.where(scale > 0, scale, xp.ones_like(scale))
    return scale * xp.sqrt(xp.flip(xp.cumulative_sum(xp.flip((terms / scale) ** 2))))
