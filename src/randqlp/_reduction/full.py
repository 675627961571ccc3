"""The full QLP of any matrix: reduce it if it is tall-skinny, and run Rand-QLP on what is left."""

import dataclasses
import math

import numpy as np

from randqlp._backends.base import Backend, Basis, Explicit, Product
from randqlp._backends.implicit import identity
from randqlp._backends.numpy import NUMPY
from randqlp._backends.portable import PortableBackend
from randqlp._kernels import arrays
from randqlp._operators.base import Core, Operator, Options
from randqlp._operators.device import OnDevice
from randqlp._qlp import algorithm1, direct, qr_steps
from randqlp._qlp.factorization import Factorization, explicit
from randqlp._qlp.request import Request
from randqlp._reduction.jobs import Job
from randqlp._reduction.plan import plan
from randqlp._reduction.reduce import Reduction, reduce, to_square
from randqlp._reduction.shapes import is_small
from randqlp._reduction.tall_skinny import TallBasis
from randqlp._scaling import heavy_rows
from randqlp._support import checks, progress, trace
from randqlp._support.types import Array, DType, NDArray


def full_qlp(A: Operator, request: Request) -> Factorization:
    """By the first of these that applies.

    1. A small, well-scaled matrix gets Algorithm 1, with each QR straight from LAPACK.
    2. A matrix that can be held in memory gets the QR steps, after its reduction if it has one.
    3. A tall-skinny matrix on a device is reduced, and its small factor gets Algorithm 1.
    4. Any other, and any with the caller's own sketch, gets Algorithm 1 from its products.
    """
    A.require_room()
    core = A.core() if request.automatic else None
    if core is None:
        trace.answered("algorithm 1")
        return _reduced_on_device(A, request) or algorithm1.in_full(A, request)
    is_stored = A.backend.uses_host_memory and A.costs.norm_is_exact
    if is_stored and is_small(A.shape, Job.QLP):
        qlp = direct.qlp(A.backend, core.T.astype(core.dtype, copy=False), request)
        if qlp is not None:
            trace.answered("direct")
            return qlp
    trace.answered("QR steps")
    return in_memory(A.backend, core, request.power_iterations or 0, request.rng)


def _reduced_on_device(A: Operator, request: Request) -> Factorization | None:
    """From the QLP of the square factor of A."""
    backend = A.backend
    a = A.device_array() if request.automatic else None
    if a is None:
        return None
    reduced = to_square(backend, a, A.dtype, Job.QLP, request.rng)
    if reduced is None:
        return None
    basis, S = reduced
    assert isinstance(backend, PortableBackend)
    small = OnDevice(S, Options(request.rng, check_finite=False), backend)
    Q, L, P = algorithm1.in_full(small, request).formed()
    if A.shape[0] > A.shape[1]:
        Q = basis.apply(Q)
    else:
        P = basis.apply(P)
    return explicit(backend, Q, L, P, complete=True)


def in_memory(
    backend: Backend, core: Core, power_iterations: int, rng: np.random.Generator
) -> Factorization:
    """The QLP of the matrix that `core` stands for, whose outer factors are arrays of `backend`."""
    a = core.T
    dtype = core.dtype
    is_A_itself = core.left is None and core.right is None
    disposable = core.disposable and a.dtype == dtype and a.flags.writeable

    progress.step("checking")
    norms, exponent = _inspect(a, dtype)
    copy_of_A = None
    if is_A_itself and heavy_rows.weights(NUMPY, NUMPY.row_norms(a), NUMPY.eps(dtype)) is not None:
        copy_of_A = np.array(a, dtype)
    if exponent:
        if not disposable:
            a = a.astype(dtype)
            disposable = True
        arrays.times_power_of_two(a, -exponent)

    is_tall = a.shape[0] > a.shape[1]
    reduction = reduce(NUMPY, a if is_tall else a.T, dtype, plan(a.shape, dtype, Job.QLP), rng)
    if reduction is None:
        qlp = qr_steps.qlp(a, dtype, norms, power_iterations, rng, disposable=disposable)
    else:
        qlp = _of_reduction(reduction, is_tall, power_iterations, rng, disposable=disposable)

    if exponent:
        arrays.times_power_of_two(qlp.T, exponent)
    return Factorization(
        backend,
        _within(backend, core.left, qlp.left),
        qlp.T,
        _within(backend, core.right, qlp.right),
        complete=True,
        qr=qlp.qr if is_A_itself and not exponent else None,  # its R is left scaled
        matrix=copy_of_A,
        column_norms=norms if is_A_itself else None,
    )


def _of_reduction(
    reduction: Reduction,
    is_tall: bool,
    power_iterations: int,
    rng: np.random.Generator,
    *,
    disposable: bool,
) -> Factorization:
    """From the QR of A if it `is_tall`, and otherwise of A^T."""
    Q = reduction.Q
    R = reduction.R
    assert isinstance(Q, TallBasis)
    assert Q.Y is not None
    w, n = R.shape
    Y = Q.Y
    W = Q.W
    if w < n:
        Y = Q.columns(0, n)
        W = np.eye(n, dtype=R.dtype)
        R = np.pad(R, ((0, n - w), (0, 0)))
    elif Q.is_borrowed and not disposable:
        Y = arrays.copy_into(np.empty_like(Y, R.dtype), Y)
    if not is_tall:  # A = R^T conj(Q)^H
        Y = arrays.adjoint_in_place(Y).T
        W = W.conj()
        R = R.T
    outer = Product(NUMPY, Explicit(NUMPY, Y), Explicit(NUMPY, W))
    qlp = qr_steps.qlp(R, R.dtype, arrays.column_norms(R), power_iterations, rng, disposable=False)
    if not is_tall:
        return dataclasses.replace(qlp, right=Product(NUMPY, outer, qlp.right))
    qr = Factorization(NUMPY, outer, R, identity(n, R.dtype))
    return dataclasses.replace(qlp, left=Product(NUMPY, outer, qlp.left), qr=qr)


def _within(backend: Backend, outer: Array, inner: Basis) -> Basis:
    """`outer` times `inner`. An `outer` of None is the identity."""
    if outer is None:
        return inner
    return Explicit(backend, backend.matmul(outer, inner.matrix()))


def _inspect(a: NDArray, dtype: DType) -> tuple[NDArray, int]:
    """Check A, and return its column norms and the power of two to divide it by."""
    norms = arrays.column_norms(a)
    norm = arrays.norm(norms)
    if not math.isfinite(norm):
        checks.finite(a)
    checks.representable(norm, dtype)
    return norms, arrays.safe_exponent(norm, dtype)
