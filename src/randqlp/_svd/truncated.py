"""Which ways of factoring are tried, and in which order. The first that gives a result wins."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._operators.base import Operator, Residual
from randqlp._qlp import algorithm1, direct, factorization, qr_steps
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request, checked_sketch
from randqlp._support import checks
from randqlp._svd import costs, short_side, subspace, thin, truncation

Condition = Callable[[Operator, Request], bool]


class Route(NamedTuple):
    factor: Callable[[Operator, Request], Factorization | None]

    #: Whether it can give what is asked for.
    accepts: Condition

    #: Whether it is likely to beat the routes after it.
    pays: Condition = lambda A, request: True


def by_svd(A: Operator, request: Request) -> Factorization:
    """The whole SVD of a matrix that this process can hold, with only the wanted vectors formed."""
    A.require_room()
    core = A.core()
    assert core is not None
    found = thin.svd(core.T.astype(core.dtype, copy=False), request.rng)
    checks.representable(float(found.s[0]), A.dtype)
    k = truncation.most_kept(found.s, request, NUMPY.eps(A.dtype))
    U, conjugate_V = (np.asarray(side(k), A.dtype) for side in (found.U, found.conjugate_V))
    V, phases = truncation.rephased(NUMPY, conjugate_V.conj())
    U /= phases
    rest = arrays.norm(found.s[k:])
    f = factorization.of_triplets(A.backend, U, thin.rounded(found.s[:k], A.dtype), V, rest)
    if truncation.is_fine(request.tol, f.eps) and found.s[0]:
        return truncation.cut(A, f, Residual(rest, rest), request)
    truncation.warn_if_capped(found.s, rest, request.tol)
    return f


def _by_sweeps(A: Operator, request: Request) -> Factorization | None:
    A.require_room()
    if (core := A.core()) is None:
        return None
    f = qr_steps.full_qlp(A.backend, core, request.power_iterations or 0, request.rng)
    return f if request.is_full else truncation.cut(A, f, None, request)


def _by_algorithm1(A: Operator, request: Request) -> Factorization:
    A.require_room()
    f = algorithm1.in_full(A, request)
    return f if request.is_full else truncation.cut(A, f, None, request)


def _subspace_pays(A: Operator, request: Request) -> bool:
    """If the Gram matrix has declined a tolerance, the rank is high."""
    return request.knows_rank or not (costs.can_take_whole(A) and short_side.accepts(A, request))


ROUTES = {
    "direct": Route(direct.qlp, direct.accepts, direct.pays),
    "krylov": Route(short_side.by_krylov, short_side.accepts, short_side.krylov_pays),
    "gram": Route(short_side.by_gram, short_side.accepts, short_side.gram_pays),
    "subspace": Route(
        subspace.run, lambda A, request: not (request.is_full or request.exact), _subspace_pays
    ),
    "svd": Route(by_svd, lambda A, request: A.backend.uses_host_memory and not request.is_full),
    "sweeps": Route(_by_sweeps, lambda A, request: request.automatic),
    "algorithm 1": Route(_by_algorithm1, lambda A, request: True),
}


def qlp(A: Operator, request: Request) -> Factorization:
    rank, tol = (request := _checked(A, request)).rank, request.tol
    if min(A.shape) == 0 or rank == 0 or (tol is not None and tol >= 1):
        return _of_rank_zero(A, request)
    if tol is not None and request.exact and not short_side.accepts(A, request):
        # Squares cannot resolve this tolerance, so an approximate run finds the rank first.
        f = subspace.run(A, dataclasses.replace(request, exact=False))
        if f is not None:
            again = dataclasses.replace(request, rank=f.right.width, tol=None)
            return truncation.within(qlp(A, again), tol)
    for route in ROUTES.values():
        if route.accepts(A, request) and route.pays(A, request) and (f := route.factor(A, request)):
            if A.backend.uses_host_memory:  # a NaN in any step reaches the diagonal
                checks.finite_result(f.T.diagonal())
            return f
    raise AssertionError("Algorithm 1 never declines")


def _checked(A: Operator, request: Request) -> Request:
    """Beside a tolerance or a threshold, the rank is a cap. Beside `exact`, a sketch is unused."""
    if request.rank is not None and request.rank > min(A.shape):
        if request.knows_rank:
            raise ValueError(
                f"rank must be between 0 and min(m, n) = {min(A.shape)} for a matrix of shape "
                f"{A.shape}; got {request.rank}."
            )
        request = dataclasses.replace(request, rank=None)
    if request.exact and request.power_iterations is not None:
        what = "atol= or rtol=" if request.threshold else "exact=True"
        raise ValueError(f"{what} sets its own steps. Leave out power_iterations.")
    if request.exact and request.given:
        checked_sketch(A, request.sketch)
        return dataclasses.replace(request, sketch="auto")
    return request


def _of_rank_zero(A: Operator, request: Request) -> Factorization:
    backend, (m, n) = A.backend, A.shape
    Q, L, P = (backend.constant(np.zeros((rows, 0)), A.dtype) for rows in (m, 0, n))
    norm = A.norm() if backend.values_on_host or request.tol is not None else A.residual(Q, P).value
    if request.tol is not None and request.tol < 1 and norm:
        truncation.warn_unmet(truncation.RAISE_RANK)
    return factorization.explicit(backend, Q, L, P, norm, min(m, n) == 0)
