"""Factoring a traced matrix. Where the result is a truncated SVD, no iteration is taped."""

import copy
import dataclasses
from typing import Any

from randqlp._autodiff.riccati import NO_GAP
from randqlp._autodiff.tracked import ROUNDOFF, Taped, Tracked, Truncated
from randqlp._backends.differentiable import Differentiable
from randqlp._operators import select
from randqlp._operators.base import Operator, Options
from randqlp._operators.device import OnDevice
from randqlp._qlp import algorithm1, factorization
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request
from randqlp._support.tuning import tuning
from randqlp._support.types import Array
from randqlp._svd import subspace, truncated, truncation

# Enough for a sketch whose last value is within 1% of the last that is kept.
_MOST_ROUNDS = 1000

# A residual of 32 eps ||A|| is rounding error.
_CONVERGED = 32

_UNSTABLE = (
    "the sketch is numerically singular, and the iteration has not converged. "
    "Leave out power_iterations, oversample and sketch."
)


def factor(backend: Differentiable, a: Array, request: Request, options: Options) -> Tracked:
    """The result of `truncated.factorize`, with its derivatives."""
    a = backend.cast(a, backend.working_dtype(a.dtype, "a"))
    constant = backend.detached(a)
    dtype = a.dtype
    a = backend.protected(a)
    A0 = select.operator(constant, options)
    A = OnDevice(a, options._replace(check_finite=False), backend)
    if request.tol is not None or request.threshold is not None:
        rank = truncated.factorize(A0, request).right.width
        request = Request(request.rng, rank, exact=request.threshold is not None)
    if not request.rank or 0 in A.shape or request.rank > min(A.shape):
        f = truncated.factorize(A, request)
        return Taped(f, dtype, a if f.complete else None)
    if not request.adaptive:
        return _as_given(backend, a, dtype, request)
    host = backend.on_host(constant)
    if host:
        A0 = select.operator(host.adopt(constant), options)
        f = truncated.factorize(A0, dataclasses.replace(request, exact=True))
        Q, L, P = map(host.publish, f.formed())
        return Truncated(backend, factorization.explicit(backend, Q, L, P, float(f.residual)), a, a)
    A0 = OnDevice(constant, options._replace(check_finite=False), backend)
    f = truncated.factorize(A0, request)
    source = a
    if not request.exact:
        exact, missed = _converged(backend, A0, constant, request)
        source = backend.watch(a, missed, NO_GAP)
        pairs = zip((*exact.formed(), exact.residual), (*f.formed(), f.residual), strict=True)
        f = factorization.explicit(
            backend, *(backend.if_differentiated(a, *pair) for pair in pairs)
        )
    return Truncated(backend, f, a, source)


def _converged(
    backend: Differentiable, A: Operator, a: Array, request: Request
) -> tuple[Factorization, Array]:
    """The truncated SVD, which the rule takes for granted, and whether it was missed."""
    k = request.rank or 0
    xp = backend.xp
    width = subspace.width_for(A, k, request)
    if min(A.shape) <= tuning.device_qlp_order or width == min(A.shape):
        U, s, Vh = backend.svd(a)
        T = backend.cast(xp.eye(len(s), dtype=s.dtype, device=backend.device) * s, a.dtype)
        f = factorization.explicit(backend, U, T, backend.adjoint(Vh))
        return truncation.best(f, k, 0.0), s[0] < 0
    level = _CONVERGED * backend.eps(A.dtype) * backend.norm(a)

    def step(state: Any) -> Any:
        f = algorithm1.from_basis(A, state[2])
        return *f.formed(), _coupling(A, truncation.best(f, k, 0.0)), state[4] + 1

    Y = A.adjoint_multiply(A.random(width, request.rng, gaussian=True))
    start = step((None, None, backend.qr(Y)[0], None, 0))
    Q, L, P, left, _ = backend.iterate(
        step, start, lambda state: (state[3] > level) & (state[4] < _MOST_ROUNDS)
    )
    f = factorization.explicit(backend, Q, L, P)
    return truncation.best(f, k, truncation.error_of(A, f).value), left > _CONVERGED * level


def _coupling(A: Operator, f: Factorization) -> Array:
    """How far a result of Algorithm 1 is from a truncated SVD."""
    Q, L, P = f.formed()
    return A.backend.norm(A.multiply(P) - Q @ L)


def _as_given(backend: Differentiable, a: Array, dtype: Any, request: Request) -> Tracked:
    """A set number of steps. They are differentiated as they are, unless they have converged."""
    xp = backend.xp
    k = request.rank or 0
    eps = backend.eps(dtype)
    options = Options(request.rng, check_finite=False)
    constant = backend.detached(a)
    A0 = OnDevice(constant, options, backend)
    steps = subspace.Iteration(A0, request)

    def wide(a: Array) -> Factorization:
        rng = copy.deepcopy(request.rng)
        same = Request(rng, steps.width, steps.power_iterations, 0, request.sketch)
        return truncated.factorize(OnDevice(a, options, backend), same)

    if steps.width == k:
        return Taped(wide(a), dtype)
    f0 = wide(constant)
    f = truncation.best(f0, k, f0.residual)
    norm = backend.norm(f0.T)
    converged = _coupling(A0, f) <= eps**0.5 * abs(f.T[-1, -1]) + _CONVERGED * eps * norm
    source = a
    if not (backend.is_known(converged) and bool(converged)):
        singular = xp.min(abs(xp.linalg.diagonal(f0.T))) <= ROUNDOFF * eps * norm
        Q = wide(xp.where(converged, constant, a)).left.matrix()
        Q = backend.watch(Q, singular & ~converged, _UNSTABLE)
        source = xp.where(converged, a, Q @ backend.adjoint_matmul(Q, a))
    Q, L, P = (backend.cast(x, dtype) for x in f.formed())
    return Truncated(backend, factorization.explicit(backend, Q, L, P, f.residual), a, source)
