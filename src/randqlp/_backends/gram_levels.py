"""The SVD of a matrix on a device, from the eigenvectors V of Gram matrices, a level at a time.

By others' figures, cuSOLVER's SVD is far slower than its eigensolver. The columns of Y = B V
are orthogonal but for the errors of squaring, which are about eps sigma_1^2 in H = Y^H Y. So::

    Y = [Y1, Y2]                        k columns, and the tail
    s = the norms of Y1's columns
    U1 = Y1 diag(s)^-1, orthogonalized  as by CholeskyQR, to first order
    Y2 = Y2 - U1 U1^H Y2

What that drops is the residual: H_ij / s_i, for i < j and i <= k. It is measured, and k is as large
as it allows. Y2 is the B of the next level, and the library's SVD gets the last few columns.

On a CPU, `_svd/gram_svd.py` takes one such level, and spares flops at the cost of more steps.
"""

import math
from typing import Any

import numpy as np

from randqlp._backends.base import Backend, Triplets
from randqlp._kernels import arrays, power_method
from randqlp._support import checks, trace
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray

# The manual promises a residual of 30 sqrt(m) eps sigma_1, and at most 500. Ours is estimated from
# below, so we allow less.
_RESIDUAL = 10
_MOST_RESIDUAL = 300

# A level may reach down to sigma_1 / d, for d = eps^(-1/4). Its columns are then orthogonal to
# sqrt(eps), so that first order is exact. Each further choice is a third as deep.
_SHARES_OF_DEPTH = 3.0 ** -np.arange(7)

# k is rounded down to four binary digits, since JAX compiles anew for each shape.
_DIGITS = 4


def allowed_residual(rows: int, eps: float) -> float:
    """As a share of sigma_1."""
    return min(_RESIDUAL * math.sqrt(rows), _MOST_RESIDUAL) * eps


def svd(backend: Backend, a: Array) -> Triplets | None:
    """U, s and Vh, worked in double precision if the device has it. None leaves `a` as it is."""
    xp = backend.xp
    is_tall = a.shape[0] >= a.shape[1]
    B = a if is_tall else backend.adjoint(a)
    peak = backend.number(xp.max(xp.abs(B)))
    if not arrays.is_safe(peak, backend.eps(a.dtype)):
        return None
    scale = 2.0 ** math.frexp(peak)[1]
    triplets = _by_levels(backend, backend.cast(B, backend.double(a.dtype)) / scale, a.dtype)
    if triplets is None:
        return None
    U, s, V = triplets
    order = xp.argsort(-s)  # close values may be out of order by roundoff
    s = backend.cast(xp.take(s, order, axis=0) * scale, backend.real_dtype(a.dtype))
    U = xp.take(backend.cast(U, a.dtype), order, axis=1)
    V = xp.take(backend.cast(V, a.dtype), order, axis=1)
    trace.answered("Gram matrix")
    if is_tall:
        return U, s, backend.adjoint(V)
    return V, s, backend.adjoint(U)


def _by_levels(backend: Backend, Y: Array, dtype: Any) -> Triplets | None:
    """U, s and V of a tall Y, right to the precision of `dtype`."""
    xp = backend.xp
    m, n = Y.shape
    eps = backend.eps(Y.dtype)
    allowed = max(allowed_residual(m, eps), backend.eps(dtype))
    U = Y[:, :0]
    values: list[Array] = []
    right_vectors = []
    V2 = backend.eye(n, n, Y.dtype)
    roundoff = 0.0
    is_roundoff = False
    while Y.shape[1] >= tuning.device_gram_order:
        squares, V = backend.eigh(backend.gram(Y, Y.dtype))
        estimates = np.sqrt(np.maximum(backend.host(squares), 0))
        roundoff = roundoff or eps * float(estimates[0])
        is_roundoff = estimates[0] <= roundoff
        if is_roundoff or not np.isfinite(estimates).all():
            break
        Y = backend.project_out(U, Y @ V)
        V2 = V2 @ V if values else V
        H = backend.gram(Y, Y.dtype)
        k = _count_accurate(backend, H, estimates, allowed)
        if not k:
            break
        s = xp.sqrt(xp.real(xp.linalg.diagonal(H))[:k])
        U1 = Y[:, :k] / s
        cosines = xp.triu(H[:k, :k], k=1) / s / s[:, None]
        U = backend.join([U, U1 - U1 @ cosines])
        values.append(s)
        right_vectors.append(V2[:, :k])
        Y = backend.project_out(U, Y[:, k:])
        V2 = V2[:, k:]
    if not values:
        return None
    if not Y.shape[1]:
        return U, xp.concat(values), backend.join(right_vectors)
    if is_roundoff:
        U2 = Y
        s2 = backend.column_norms(Y)
        roundoff = math.inf
    else:
        U2, s2, Wh = backend.library_svd(Y, full=False)
        V2 = V2 @ backend.adjoint(Wh)
    U2 = _left_vectors_of_tail(backend, U, U2, s2 <= roundoff)
    return backend.join([U, U2]), xp.concat([*values, s2]), backend.join([*right_vectors, V2])


def _count_accurate(backend: Backend, H: Array, estimates: NDArray, allowed: float) -> int:
    """The largest k of a few whose residual is `allowed`, by the power method on all at once."""
    xp = backend.xp
    n = len(estimates)
    real = backend.real_dtype(H.dtype)
    depths = backend.eps(H.dtype) ** -0.25 * _SHARES_OF_DEPTH
    counts = [int(np.count_nonzero(estimates * max(d, 1) >= estimates[0])) for d in depths]
    counts = [k if k == n else _rounded_down(k) for k in counts]
    most = counts[0]
    units = backend.constant(estimates[:most, None] * (allowed * estimates[0]), real)
    residual = xp.triu(H[:most, :], k=1) / units
    masks = backend.constant(np.arange(most)[:, None] < np.array(counts), real)
    X = backend.constant(power_method.start(n)[:, None], H.dtype)
    for _ in range(power_method.STEPS // 2):
        lengths = xp.linalg.vector_norm(X, axis=0)
        images = residual @ (X / xp.where(lengths > 0, lengths, 1.0))
        X = backend.adjoint_matmul(residual, images * masks)
    is_allowed = backend.host(xp.linalg.vector_norm(X, axis=0)) <= 1
    return int(max(np.array(counts)[is_allowed], default=0))


def _rounded_down(k: int) -> int:
    dropped = max(k.bit_length() - _DIGITS, 0)
    return k >> dropped << dropped


def _left_vectors_of_tail(backend: Backend, U1: Array, U2: Array, is_zero: Array) -> Array:
    """U2, orthogonal to U1. The vector of a zero may lie inside U1, so a random one replaces it.

    One is drawn for every column, since counting the zeros would make the host wait.
    """
    rows, columns = U2.shape
    random = backend.random(rows, columns, U2.dtype, checks.generator(1), gaussian=True)
    U2 = backend.xp.where(is_zero, random, U2)
    for _ in range(2):
        U2 = backend.qr(backend.project_out(U1, U2))[0]
    return U2
