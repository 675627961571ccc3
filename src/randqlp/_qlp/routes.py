"""Which ways of factoring are tried, and in which order. The first that gives a result wins."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._operators.base import Operator
from randqlp._qlp import algorithm1, record, short_side, subspace, sweeps, truncation
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import Request

Condition = Callable[[Operator, Request], bool]


class Route(NamedTuple):
    factor: Callable[[Operator, Request], Factorization | None]

    #: Whether it can give what is asked for.
    accepts: Condition

    #: Whether it is likely to beat the routes after it.
    pays: Condition = lambda A, request: True


def _by_sweeps(A: Operator, request: Request) -> Factorization | None:
    A.require_room()
    if (core := A.core()) is None:
        return None
    f = sweeps.full_qlp(A.backend, core, request.power_iterations or 0, request.rng)
    return f if request.is_full else truncation.cut(A, f, None, request)


def _by_algorithm1(A: Operator, request: Request) -> Factorization:
    A.require_room()
    f = algorithm1.in_full(A, request)
    return f if request.is_full else truncation.cut(A, f, None, request)


ROUTES = {
    "krylov": Route(short_side.by_krylov, short_side.accepts, short_side.krylov_pays),
    "gram": Route(short_side.by_gram, short_side.accepts),
    "subspace": Route(subspace.run, lambda A, request: not (request.is_full or request.exact)),
    "sweeps": Route(_by_sweeps, lambda A, request: request.automatic),
    "algorithm 1": Route(_by_algorithm1, lambda A, request: True),
}


def qlp(A: Operator, request: Request) -> Factorization:
    rank, tol = request.rank, request.tol
    if rank is not None and rank > min(A.shape):
        raise ValueError(
            f"rank must be between 0 and min(m, n) = {min(A.shape)} for a matrix of shape "
            f"{A.shape}; got {rank}."
        )
    if min(A.shape) == 0 or rank == 0 or (tol is not None and tol >= 1):
        return _of_rank_zero(A, request)
    if request.exact and (request.power_iterations is not None or request.given):
        what = "atol= or rtol=" if request.threshold else "exact=True"
        raise ValueError(f"{what} sets its own steps. Leave out power_iterations and sketch.")
    if tol is not None and request.exact and not short_side.accepts(A, request):
        # Squares cannot resolve this tolerance, so an approximate run finds the rank first.
        rank = qlp(A, dataclasses.replace(request, exact=False)).right.width
        return truncation.within(qlp(A, dataclasses.replace(request, rank=rank, tol=None)), tol)
    for route in ROUTES.values():
        if route.accepts(A, request) and route.pays(A, request) and (f := route.factor(A, request)):
            return f
    raise AssertionError("Algorithm 1 never declines")


def _of_rank_zero(A: Operator, request: Request) -> Factorization:
    backend, (m, n) = A.backend, A.shape
    Q, L, P = (backend.constant(np.zeros((rows, 0)), A.dtype) for rows in (m, 0, n))
    norm = A.norm() if backend.values_on_host or request.tol is not None else A.residual(Q, P).value
    if request.tol is not None and request.tol < 1 and norm:
        truncation.warn_unmet(request.tol, 1.0, 0, "Raise rank= to go further.")
    return record.explicit(backend, Q, L, P, norm, min(m, n) == 0)
