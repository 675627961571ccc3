"""`linalg` for traced arrays: the answer from constants, by the usual method, then its formula."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._autodiff import inverse, riccati
from randqlp._autodiff.riccati import Leading
from randqlp._backends.base import Backend
from randqlp._backends.differentiable import Differentiable
from randqlp._scaling import heavy_rows
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers import dispatch
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import equilibration
from randqlp._solvers.problem import Problem
from randqlp._support.types import Array
from randqlp.linalg import _input, _jobs
from randqlp.linalg._jobs.base import Job


def _of_constants(
    backend: Differentiable, f: Callable[..., tuple[Array, Any]], levels: Any, *arrays: Array
) -> tuple[Array, Array]:
    """``f(backend, *arrays)``, on the host if it can see their values and those of `levels`."""
    arrays = tuple(map(backend.detached, arrays))
    if not backend.on_host(*arrays, *levels):
        result, ranks = f(backend, *arrays)
        return result, backend.constant(np.asarray(ranks), None) if type(ranks) is int else ranks
    host, a = _input.as_matrix(arrays[0], "a")
    result, ranks = f(host, a, *map(host.adopt, arrays[1:]))
    return None if result is None else host.publish(result), host.publish(np.asarray(ranks))


def _is_full(backend: Backend, ranks: Array, n: int) -> bool:
    return not backend.anywhere(ranks != n)


def _leading(backend: Differentiable, A: Array, ranks: Array, cutoff: Cutoff, seed: int) -> Leading:
    if _is_full(backend, ranks, A.shape[-1]):
        return riccati.of_rank(backend, A, None)
    A0 = backend.detached(A)
    if A.ndim == 2 and isinstance(cutoff.atol + cutoff.rtol, float) and backend.on_host(A0, ranks):
        host, a = _input.as_matrix(A0, "a")
        solver = dispatch.solver(Problem(host, a, cutoff, seed))
        if solver.rank == int(ranks.max()):
            return riccati.of_solver(backend, A, solver, host.publish)
    kept = backend.constant(np.arange(min(A.shape[-2:])), None) < ranks[..., None]
    V = backend.adjoint(backend.library_svd(A0, full=False)[2])
    return riccati.of_rank(backend, A, V * kept[..., None, :], kept)


def answer(
    job: Job,
    backend: Backend,
    a: Array,
    atol: Any,
    rtol: Any,
    seed: int,
    check_finite: bool = True,
) -> tuple[Array, Any]:
    """`Jobs.answer`, with derivatives if `a` is traced."""
    if not (isinstance(backend, Differentiable) and backend.is_traced(a)):
        return _jobs.of(backend).answer(job, a, atol, rtol, seed, check_finite)
    constant, ranks = _of_constants(
        backend,
        lambda on, a: _jobs.of(on).answer(job, a, atol, rtol, seed, check_finite),
        (atol, rtol),
        a,
    )
    if job == "rank" or 0 in constant.shape or 0 in a.shape:
        return constant, ranks
    A = backend.protected(a)
    m, n = a.shape[-2:]
    if job == "pinv" and m == n and _is_full(backend, ranks, n):
        return backend.attach(constant, backend.xp.linalg.inv(A) + 0 * constant), ranks
    default = cutoffs.default_rtol((m, n), backend.eps(a.dtype))
    cutoff = Cutoff(0.0 if atol is None else atol, default if rtol is None else rtol)
    A = backend.xp.broadcast_to(A, (*ranks.shape, m, n))
    leading = _leading(backend, A, ranks, cutoff, seed)
    if job == "pinv":
        return backend.attach(constant, inverse.pinv(leading, A)), ranks
    return inverse.subspace(leading, A, job, constant), ranks


def solve(
    backend: Backend, a: Array, b: Array, cutoff: Cutoff | None, seed: int, check_finite: bool
) -> tuple[Array, Array]:
    """`Jobs.solve`, with derivatives if `a` or `b` is traced."""
    if not (isinstance(backend, Differentiable) and any(map(backend.is_traced, (a, b)))):
        return _jobs.of(backend).solve(a, b, cutoff, seed, check_finite)
    x, ranks = _of_constants(
        backend,
        lambda on, a, b: _jobs.of(on).solve(a, b, cutoff, seed, check_finite),
        cutoff or (),
        a,
        b,
    )
    xp = backend.xp
    m, n = a.shape[-2:]
    dtype = _input.common_dtype(backend, a, b)
    x = backend.cast(x, dtype)
    if 0 in a.shape or 0 in x.shape:
        return x, ranks
    A = backend.protected(backend.cast(a, dtype))
    b = backend.protected(backend.cast(b, dtype))
    b = xp.broadcast_to(b, (*ranks.shape, *b.shape[-2:]))
    A = xp.broadcast_to(A, (*ranks.shape, m, n))
    sizes = None
    is_full = _is_full(backend, ranks, n)
    row_weights = heavy_rows.of_matrix(backend, backend.detached(A))
    rows = 1 if row_weights is None else row_weights[..., None]
    if m == n and is_full:  # every row is met, so their weights do not matter
        formula = inverse.square_solution(backend, A * rows, b * rows, backend.cast(x, A.dtype))
        return backend.attach(x, formula), ranks
    even = A
    if cutoff is None and not is_full:  # the row space is that of the equilibrated matrix
        rule = equilibration.rule_for(backend, backend.detached(a), None, dtype, seed)
        even = A if row_weights is None else A * rows
        cutoff = rule.cutoff
        norms = backend.column_norms(backend.detached(even))
        weights = equilibration.column_weights(backend, norms, rule)
        if weights is not None:
            A = A * weights[..., None, :]
            even = even * weights[..., None, :]
            sizes = 1 / xp.where(weights > 0, weights, math.inf)
    leading = _leading(backend, even, ranks, cutoff or Cutoff(0.0, 0.0), seed)
    formula = inverse.solution(leading, A, b, backend.cast(x, A.dtype), sizes, even)
    return backend.attach(x, formula), ranks
