"""`linalg` for traced arrays: the answer from constants, by the usual route, then its formula."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras import scaling
from randqlp._algebras.base import Algebra
from randqlp._algebras.differentiable import Differentiable
from randqlp._gradients import inverse, subspace
from randqlp._gradients.subspace import Leading
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers import least_squares, table
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.problem import Job, Problem
from randqlp._solving import answers, taken
from randqlp._support.types import Array


def _of_constants(
    algebra: Differentiable, f: Callable[..., tuple[Array, Any]], *arrays: Array
) -> tuple[Array, Array]:
    """``f(algebra, *arrays)``, on the host if it can see their values."""
    arrays = tuple(map(algebra.detached, arrays))
    if not algebra.on_host(*arrays):
        found, ranks = f(algebra, *arrays)
        return found, algebra.constant(np.asarray(ranks), None) if type(ranks) is int else ranks
    host, a = taken.take(arrays[0], "a")
    found, ranks = f(host, a, *map(host.adopt, arrays[1:]))
    return None if found is None else host.publish(found), host.publish(np.asarray(ranks))


def _is_full(algebra: Algebra, ranks: Array, n: int) -> bool:
    return not algebra.anywhere(ranks != n)


def _leading(algebra: Differentiable, A: Array, ranks: Array, cutoff: Cutoff, seed: int) -> Leading:
    if _is_full(algebra, ranks, A.shape[-1]):
        return subspace.of_rank(algebra, A, None)
    A0 = algebra.detached(A)
    if A.ndim == 2 and not np.ndim(cutoff.atol + cutoff.rtol) and algebra.on_host(A0, ranks):
        host, a = taken.take(A0, "a")
        solver = table.factor(Problem(host, a, cutoff, "null_space", seed))
        if solver.rank == int(ranks.max()):
            return subspace.of_solver(algebra, A, solver, host.publish)
    kept = algebra.constant(np.arange(min(A.shape[-2:])), None) < ranks[..., None]
    V = algebra.conj(algebra.library_svd(A0, full=False)[2].mT)
    return subspace.of_rank(algebra, A, V * kept[..., None, :], kept)


def answer(
    job: Job,
    algebra: Algebra,
    a: Array,
    atol: Any,
    rtol: Any,
    seed: int,
    check_finite: bool = True,
) -> tuple[Array, Any]:
    """`answers.answer`, with derivatives if `a` is traced."""
    if not (isinstance(algebra, Differentiable) and algebra.is_traced(a)):
        return answers.answer(job, algebra, a, atol, rtol, seed, check_finite)
    found, ranks = _of_constants(
        algebra, lambda on, a: answers.answer(job, on, a, atol, rtol, seed, check_finite), a
    )
    if job == "rank" or 0 in found.shape or 0 in a.shape:
        return found, ranks
    A, (m, n) = algebra.protected(a), a.shape[-2:]
    if job == "pinv" and m == n and _is_full(algebra, ranks, n):
        return algebra.attach(found, algebra.xp.linalg.inv(A) + 0 * found), ranks
    default = cutoffs.default_rtol((m, n), algebra.eps(a.dtype))
    cutoff = Cutoff(0.0 if atol is None else atol, default if rtol is None else rtol)
    A = algebra.xp.broadcast_to(A, (*ranks.shape, m, n))
    leading = _leading(algebra, A, ranks, cutoff, seed)
    if job == "pinv":
        return algebra.attach(found, inverse.pinv(leading, A)), ranks
    return inverse.subspace(leading, A, job, found), ranks


def solve(
    algebra: Algebra, a: Array, b: Array, cutoff: Cutoff | None, seed: int, check_finite: bool
) -> tuple[Array, Array]:
    """`answers.solve`, with derivatives if `a` or `b` is traced."""
    if not (isinstance(algebra, Differentiable) and any(map(algebra.is_traced, (a, b)))):
        return answers.solve(algebra, a, b, cutoff, seed, check_finite)
    x, ranks = _of_constants(
        algebra, lambda on, a, b: answers.solve(on, a, b, cutoff, seed, check_finite), a, b
    )
    xp, (m, n), dtype = algebra.xp, a.shape[-2:], taken.common_dtype(algebra, a, b)
    x = algebra.cast(x, dtype)
    if 0 in a.shape or 0 in x.shape:
        return x, ranks
    A, b = (algebra.protected(algebra.cast(each, dtype)) for each in (a, b))
    b = xp.broadcast_to(b, (*ranks.shape, *b.shape[-2:]))
    A, sizes = xp.broadcast_to(A, (*ranks.shape, m, n)), None
    if m == n and _is_full(algebra, ranks, n):
        formula = inverse.square_solution(algebra, A, b, algebra.cast(x, A.dtype))
        return algebra.attach(x, formula), ranks
    if cutoff is None and not _is_full(algebra, ranks, n):
        cutoff, _, _, floor, _ = least_squares.rule_for(algebra, a, dtype, None, seed)
        weights = scaling.column_weights(
            algebra, algebra.column_norms(algebra.detached(A)), floor or 0.0
        )
        if weights is not None:
            A, sizes = A * weights[..., None, :], 1 / xp.where(weights > 0, weights, math.inf)
    leading = _leading(algebra, A, ranks, cutoff or Cutoff(0.0, 0.0), seed)
    return algebra.attach(
        x, inverse.solution(leading, A, b, algebra.cast(x, A.dtype), sizes)
    ), ranks
