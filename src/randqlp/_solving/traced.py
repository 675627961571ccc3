"""`linalg` for traced arrays: the answer from constants, by the usual route, then its formula."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.differentiable import Differentiable
from randqlp._factors import cutoff as cutoffs
from randqlp._factors.cutoff import Cutoff
from randqlp._full import stages, units
from randqlp._full.dense import Dense
from randqlp._gradients import inverse, subspace
from randqlp._gradients.subspace import Leading
from randqlp._solving import answers, regression, stacks, taken
from randqlp._support.types import Array, Seed


def _of_constants(
    algebra: Differentiable, f: Callable[..., tuple[Array, Any]], *arrays: Array
) -> tuple[Array, Array]:
    """``f(algebra, *arrays)``, on the host if it can see their values."""
    arrays = tuple(map(algebra.detached, arrays))
    if not algebra.on_host(*arrays):
        return f(algebra, *arrays)
    host, a = taken.take(arrays[0], "a")
    found, ranks = f(host, a, *map(host.adopt, arrays[1:]))
    return None if found is None else host.publish(found), host.publish(np.asarray(ranks))


def _is_full(algebra: Algebra, ranks: Array, n: int) -> bool:
    return not stacks.anywhere(algebra, ranks != n)


def _leading(algebra: Differentiable, A: Array, ranks: Array, cutoff: Cutoff, rng: Seed) -> Leading:
    if _is_full(algebra, ranks, A.shape[-1]):
        return subspace.of_rank(algebra, A, None)
    A0 = algebra.detached(A)
    if A.ndim == 2 and not np.ndim(cutoff.atol + cutoff.rtol) and algebra.on_host(A0, ranks):
        host, a = taken.take(A0, "a")
        solver = stages.settle(Dense(a), cutoff, rng)
        if solver.rank == int(ranks.max()):
            return subspace.of_solver(algebra, A, solver, host.publish)
    kept = algebra.constant(np.arange(min(A.shape[-2:])), None) < ranks[..., None]
    V = algebra.conj(algebra.library_svd(A0, full=False)[2].mT)
    return subspace.of_rank(algebra, A, V * kept[..., None, :], kept)


def answer(
    question: answers.Question,
    algebra: Algebra,
    a: Array,
    atol: Any,
    rtol: Any,
    rng: Seed,
    check_finite: bool = True,
) -> tuple[Array, Any]:
    """`answers.answer`, with derivatives if `a` is traced."""
    if not (isinstance(algebra, Differentiable) and algebra.is_traced(a)):
        return answers.answer(question, algebra, a, atol, rtol, rng, check_finite)
    found, ranks = _of_constants(
        algebra, lambda on, a: answers.answer(question, on, a, atol, rtol, rng, check_finite), a
    )
    if question == "rank" or 0 in found.shape or 0 in a.shape:
        return found, ranks
    A, (m, n) = algebra.protected(a), a.shape[-2:]
    if question == "pinv" and m == n and _is_full(algebra, ranks, n):
        return algebra.attach(found, algebra.xp.linalg.inv(A) + 0 * found), ranks
    default = cutoffs.default_rtol((m, n), algebra.eps(a.dtype))
    cutoff = Cutoff(0.0 if atol is None else atol, default if rtol is None else rtol)
    A = algebra.xp.broadcast_to(A, (*ranks.shape, m, n))
    leading = _leading(algebra, A, ranks, cutoff, rng)
    if question == "pinv":
        return algebra.attach(found, inverse.pinv(leading, A)), ranks
    return inverse.subspace(leading, A, question, found), ranks


def solve(
    algebra: Algebra, a: Array, b: Array, cutoff: Cutoff | None, rng: Seed, check_finite: bool
) -> tuple[Array, Array]:
    """`regression.solve`, with derivatives if `a` or `b` is traced."""
    if not (isinstance(algebra, Differentiable) and any(map(algebra.is_traced, (a, b)))):
        return regression.solve(algebra, a, b, cutoff, rng, check_finite)
    x, ranks = _of_constants(
        algebra, lambda on, a, b: regression.solve(on, a, b, cutoff, rng, check_finite), a, b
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
        cutoff = cutoffs.for_regression((m, n), algebra.eps(dtype), algebra.eps(A.dtype))
        weights, found, uneven = stacks.column_weights(algebra, algebra.detached(A), units.EVEN)
        if stacks.anywhere(algebra, uneven):
            A, sizes = A * weights[..., None, :], found
    leading = _leading(algebra, A, ranks, cutoff or Cutoff(0.0, 0.0), rng)
    return algebra.attach(
        x, inverse.solution(leading, A, b, algebra.cast(x, A.dtype), sizes)
    ), ranks
