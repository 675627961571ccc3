"""What L says about the singular values of A, and about the error of a truncation."""

import math

import numpy as np

from randqlp._backends.algebra import Algebra
from randqlp._kernels import threads
from randqlp._support.types import Array

# Each run of _CORE estimates comes from a diagonal block that reaches _MARGIN further each
# way. A block's first values come out low and its last high, and the margins absorb that.
_CORE = 96
_MARGIN = 32

# Enough for three digits of the largest singular value, even if the spectrum is flat.
_LANCZOS_STEPS = 20


def singular_values(algebra: Algebra, L: Array) -> Array:
    """Descending estimates, from the singular values of overlapping diagonal blocks."""
    xp, r = algebra.xp, L.shape[0]
    if r == 0:
        return algebra.constant(np.zeros(0), algebra.real_dtype(L.dtype))
    cores = threads.spans(r, _CORE if r > _CORE + 2 * _MARGIN else r)
    windows = [slice(max(c.start - _MARGIN, 0), min(c.stop + _MARGIN, r)) for c in cores]
    values = algebra.svdvals([algebra.local(L[w, w]) for w in windows])
    kept = [
        each[core.start - window.start : core.stop - window.start]
        for each, core, window in zip(values, cores, windows, strict=True)
    ]
    return xp.flip(xp.sort(xp.concat(kept)))


def errors(algebra: Algebra, L: Array, residual: Array) -> Array:
    """The Frobenius error of keeping the first k columns of L, for k = 0..r."""
    xp = algebra.xp
    norms = algebra.column_norms(L)
    terms = xp.concat([norms, algebra.constant(np.ones(1), norms.dtype) * residual])
    scale = xp.max(terms)
    scale = xp.where(scale > 0, scale, xp.ones_like(scale))
    return scale * xp.sqrt(xp.flip(xp.cumulative_sum(xp.flip((terms / scale) ** 2))))


def largest(algebra: Algebra, L: Array) -> float:
    """The 2-norm of a non-zero L, by Lanczos bidiagonalization."""
    xp, r = algebra.xp, L.shape[0]
    if r <= _CORE:
        return float(algebra.host(algebra.svdvals([L])[0])[0])

    # The leading columns hold most of the leading direction, so the start favours them.
    start = np.random.default_rng(0).standard_normal((r, 1)) / np.sqrt(np.arange(1, r + 1))[:, None]
    v = algebra.constant(start / np.linalg.norm(start), L.dtype)
    u = xp.zeros_like(v)
    lengths = [0.0]
    for i in range(2 * _LANCZOS_STEPS):
        w = (algebra.inner if i % 2 else algebra.matmul)(L, v) - lengths[-1] * u
        lengths.append(algebra.scalar(algebra.norm(w)))
        if lengths[-1] <= math.sqrt(algebra.eps(L.dtype)) * max(lengths):
            break
        u, v = v, w / lengths[-1]
    # The tridiagonal form of the bidiagonal matrix has its singular values as eigenvalues.
    scale = max(lengths) or 1.0
    return scale * float(np.linalg.eigvalsh(np.diag(np.divide(lengths[1:], scale), -1))[-1])
