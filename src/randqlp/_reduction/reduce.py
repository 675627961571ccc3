"""Reducing a tall m x n matrix to a small factor R, which is all that LAPACK then has to factor::

    B = Q R P^H + E

Q and P have orthonormal columns, and E is roundoff. `plan.py` says which methods to try:

    CholeskyQR     n x n    for a tall-skinny B that is not nearly singular; P = I
    sketch         w x n    for a tall-skinny B of any condition; w follows its rank; P = I
    early stop     w x w    for a B of numerical rank w <= n / 2
    Householder    n x n    for any other B that is tall enough; P = I

All take any backend. On a device, a sketch keeps all n rows of R, and an early stop all n columns.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from randqlp._backends.base import Backend, Basis, Explicit
from randqlp._backends.implicit import Implicit
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, subnormals
from randqlp._qlp import early_stop
from randqlp._reduction import tall_skinny
from randqlp._reduction.jobs import Job, Method
from randqlp._reduction.plan import Plan, on_device
from randqlp._reduction.tall_skinny import TallBasis
from randqlp._scaling import heavy_rows
from randqlp._support import progress, trace
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, DType, NDArray

_HIGH_RANK = "not of low rank: above n / 2, and no other method should gain"

# A range finder leaves about 5 eps ||B||_F of a matrix of low rank. Up to a rank of n / 4, 20 is
# within the 10 sqrt(n) eps sigma_1 that an SVD is allowed.
_MOST_LEFT = 20

# It keeps a quarter more columns than the rank, and at least 10 more. That is rounded up to a
# multiple of 32, since JAX compiles anew for each width.
_LEAST_SPARE = 10
_WIDTH_STEP = 32


class Reduction(NamedTuple):
    Q: TallBasis | Basis
    R: Array

    #: Square. None stands for the identity.
    P: Implicit | None = None

    #: An estimate from above of ||E||_2 / max_j ||B_j||, where E is more than a QR's roundoff.
    error: float = 0.0

    #: Q^H Delta, if it was B + Delta that was factored.
    shift: Array = None

    def projection(self) -> Array:
        """Q^H B P, which is R without the shift. It has a zero singular value where B has one."""
        return self.R if self.shift is None else self.R - self.shift


def reduce(
    backend: Backend, B: Array, dtype: DType, plan: Plan, rng: np.random.Generator
) -> Reduction | None:
    """By the first method of the plan that succeeds, worked in `dtype`.

    None leaves B to LAPACK, as any B that is not finite, or is near overflow or underflow, is left.
    """
    for method in plan.methods:
        reduction = None
        with np.errstate(all="ignore"), _flushed(backend, B, dtype, plan.only(method)):
            if method in (Method.CHOLESKY_QR, Method.CHOLESKY_QR2):
                reduction = _by_cholesky_qr(backend, B, dtype, rng, plan.only(method))
            elif method is Method.SKETCH:
                progress.step("reducing to square")
                reduction = _of_qr(tall_skinny.by_sketch(backend, B, dtype, rng, plan.job))
            elif method is Method.EARLY_STOP and backend.uses_host_memory:
                reduction = _by_early_stop(B, dtype, rng)
            elif method is Method.EARLY_STOP:
                reduction = _by_range_finder(backend, B, rng)
            elif method is Method.HOUSEHOLDER:
                reduction = _by_householder(backend, B, dtype)
        if reduction is not None:
            return reduction
    return None


def to_square(
    backend: Backend, A: Array, dtype: DType, job: Job, rng: np.random.Generator
) -> tuple[TallBasis | Basis, Array] | None:
    """Q and a square S for a matrix on a device: A = Q S if it is tall, and else A = S Q^H.

    Nothing is dropped, and the shift is taken out again.
    """
    methods = on_device(A.shape, dtype, job)
    if not methods.methods:
        return None
    is_tall = A.shape[0] > A.shape[1]
    reduction = reduce(backend, A if is_tall else backend.adjoint(A), dtype, methods, rng)
    if reduction is None:
        return None
    R = reduction.projection()
    return reduction.Q, R if is_tall else backend.adjoint(R)


def _flushed(backend: Backend, B: Array, dtype: DType, plan: Plan) -> AbstractContextManager[Any]:
    """Subnormal numbers slow a CPU down. But the method may read single precision as double."""
    if not backend.uses_host_memory:
        return nullcontext()
    may_choose = plan.job.may_widen and plan.methods[0] in (Method.CHOLESKY_QR, Method.CHOLESKY_QR2)
    is_single = B.dtype != NUMPY.double(B.dtype)
    return subnormals.flushed(widens=B.dtype != dtype or (may_choose and is_single))


def _is_safe(backend: Backend, B: Array, dtype: DType) -> bool:
    return arrays.is_safe(backend.number(backend.norm(B)), backend.eps(dtype))


def _by_cholesky_qr(
    backend: Backend, B: Array, dtype: DType, rng: np.random.Generator, plan: Plan
) -> Reduction | None:
    """Once the first pass is made, a second is always the fastest way on."""
    progress.step("reducing to square")
    expects_second = Method.CHOLESKY_QR2 in plan.methods
    first = tall_skinny.first_pass(backend, B, dtype, plan, expects_second=expects_second)
    if first is None:
        return None
    if not tall_skinny.is_enough(backend, first, plan):
        return _of_qr(tall_skinny.second_pass(backend, B, first, rng, plan.job))
    trace.answered("CholeskyQR")
    if backend.uses_host_memory:
        Q = TallBasis(B, first.inverse, is_borrowed=True, dtype=plan.dtype, order=plan.order)
        return Reduction(Q, first.R)
    return Reduction(tall_skinny.basis(backend, backend.cast(B, dtype), first.inverse), first.R)


def _of_qr(qr: tall_skinny.QR | None) -> Reduction | None:
    return None if qr is None else Reduction(qr.Q, qr.R, error=qr.error, shift=qr.shift)


def _by_early_stop(B: NDArray, dtype: DType, rng: np.random.Generator) -> Reduction | None:
    """From B^H = Omega L Q^H and the QR L = Z T: B = Q T^H (Omega Z)^H."""
    m, n = B.shape
    if not (early_stop.may_stop_early(B, dtype) and _is_safe(NUMPY, B, dtype)):
        return trace.fell_back(_HIGH_RANK)
    # If B is badly scaled, LAPACK keeps digits that a random transform would lose.
    for lines in B, B.T:
        if heavy_rows.are_fewer(arrays.column_norms(lines), n):
            return trace.fell_back(heavy_rows.UNLIKE_UNITS)
    negligible = early_stop.ROUNDOFF * NUMPY.eps(dtype) * arrays.norm(B)
    work = arrays.workspace(m, n, dtype)
    qlp = early_stop.qlp(B, work, rng, adjoint=True, negligible=negligible)
    if qlp.width > tuning.most_early_stop_width * n or qlp.trailing_norm > 2 * negligible:
        return trace.fell_back(_HIGH_RANK)
    Z, T = NUMPY.complete_qr(arrays.lower_triangle(qlp.L))
    trace.answered("early stop")
    return Reduction(qlp.Q, T.conj().T, qlp.omega.rotated(((Z, 0),)))


def _by_range_finder(backend: Backend, B: Array, rng: np.random.Generator) -> Reduction | None:
    """The early stop of a device: Q = orth(B Omega) for n / 4 random columns, and R = Q^H B.

    Pivot j of that QR estimates ||B - Q R||_F / sqrt(n), for the first j columns of Q.
    """
    xp = backend.xp
    n = B.shape[1]
    most = n // 4
    Q, T = backend.qr(B @ backend.random(n, most, B.dtype, rng, gaussian=True))
    norm = backend.number(backend.norm(B))
    negligible = _MOST_LEFT * backend.eps(B.dtype) * norm
    pivots = backend.host(xp.abs(xp.linalg.diagonal(T)))
    rank = int(np.count_nonzero(pivots * n**0.5 > negligible))
    if rank == most or not arrays.is_safe(norm, backend.eps(B.dtype)):
        return trace.fell_back(_HIGH_RANK)
    width = math.ceil((rank + max(_LEAST_SPARE, rank / 4)) / _WIDTH_STEP) * _WIDTH_STEP
    Q = Q[:, : min(width, most)]
    R = backend.adjoint_matmul(Q, B)
    R = R + backend.adjoint_matmul(Q, B - Q @ R)  # sums of m terms of one sign have more roundoff
    if not backend.number(backend.norm(B - Q @ R)) <= negligible:
        return trace.fell_back(_HIGH_RANK)
    trace.answered("early stop")
    return Reduction(Explicit(backend, Q), R)


def _by_householder(backend: Backend, B: Array, dtype: DType) -> Reduction | None:
    if not _is_safe(backend, B, dtype):
        return None
    progress.step("reducing to square")
    Q, R = backend.householder_qr(B, dtype)
    trace.answered("Householder")
    return Reduction(Q, R)
