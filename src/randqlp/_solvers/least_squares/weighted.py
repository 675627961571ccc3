"""Least squares where a few rows are heavy, as `heavy_rows` defines that.

They can hide a direction below the cutoff, so a deficient rank is decided again with them scaled
down. They would cost the other rows digits, so the solution comes from a QR with its rows sorted.
"""

import math
from typing import Any

import numpy as np

from randqlp._backends.base import Backend, Kind
from randqlp._scaling import heavy_rows
from randqlp._solvers import dispatch
from randqlp._solvers.base import NeedsDenseCopy, Solver, refined
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import least_norm, misfit, sorted_qr
from randqlp._solvers.least_squares.equilibration import Equilibrated, Factors, Solution
from randqlp._solvers.least_squares.sorted_qr import OnSubspace
from randqlp._solvers.problem import Problem
from randqlp._support import checks
from randqlp._support.types import Array


def weights_of_heavy_rows(first: Factors) -> Array | None:
    """Weights that scale the heavy rows down, if there are any and they could do harm."""
    A = first.A
    backend = first.A.backend
    is_exact = first.solver.tolerates_heavy_rows
    if is_exact and not first.is_deficient:
        return None
    floor = 0.0 if A.rule.is_weighted else backend.eps(A.given.dtype)
    weights = heavy_rows.weights(backend, backend.row_norms(A.given), floor)
    if weights is None:
        return None
    # A dependency that holds to eps holds to eps^(2/3) after so mild a scaling, which is well
    # below the second cutoff.
    if is_exact and not A.rule.is_weighted and float(weights.min()) > A.eps ** (1 / 3):
        return None
    return backend.cast(weights, backend.real_dtype(A.dtype))


def without_heavy_rows(A: Equilibrated, rank: Any, weights: Array) -> Equilibrated | None:
    """A with its rows times `weights`, if the default rule may have lost a direction in `rank`.

    The light rows may hold rounding errors from the heavy ones, so the cutoff is raised to
    sqrt(eps), unless the rows are known to have been weighted.
    """
    backend = A.backend
    rule = A.rule
    is_short = A.backend.anywhere(rank < min(A.shape))
    if rule.floor is None or not (
        is_short or (A.zeroed is not None and backend.anywhere(A.zeroed))
    ):
        return None
    rtol = rule.cutoff.rtol
    least = 0.0 if rule.is_weighted else math.sqrt(A.eps)
    if isinstance(rtol, float):
        rtol = max(rtol, least)
    else:
        rtol = backend.xp.clip(rtol, least, None)
    return Equilibrated(backend, A.given, rule._replace(cutoff=Cutoff(0.0, rtol)), None, weights)


def solve(first: Factors, weights: Array, b: Array) -> Solution:
    """`first` are the factors of the matrix as it is, and `weights` scale its heavy rows down."""
    backend = first.A.backend
    even = without_heavy_rows(first.A, first.solver.rank, weights)
    second = None if even is None else Factors(even, dispatch.solver(even))
    if first.A.kind is Kind.SPARSE:
        return _by_refinement(first, second, weights, b)
    if second is None:
        if first.is_deficient:
            return _unweighted(first, b)
        return _by_sorted_qr(first, b)
    # At equal ranks, the second has the more accurate row space.
    is_better = second.solver.rank >= first.solver.rank
    if not backend.anywhere(is_better):
        return _unweighted(first, b)
    return _unless_worse(_by_sorted_qr(second, b), is_better, first, b)


def _unless_worse(weighted: Solution, is_better: Array, first: Factors, b: Array) -> Solution:
    """`weighted` where it `is_better` in rank and fits no worse, and elsewhere the unweighted one.

    Rows that shrink smoothly, as Kahan's do, look heavy too. Keeping more of them can give a
    solution so long that its roundoff ruins the fit.
    """
    backend = first.A.backend
    a = first.A.given
    rule = first.A.rule
    if rule.is_weighted:  # only the weights magnify that roundoff
        return weighted
    unweighted = _unweighted(first, b)
    ours = misfit.residual(backend, a, weighted.x, b, rule)
    theirs = misfit.residual(backend, a, unweighted.x, b, rule)
    # Where both fit to roundoff, the unweighted one may have the smaller residual by chance.
    chance = checks.ROUNDOFF * backend.eps(rule.dtype) * backend.column_norms(b)
    roundoff = misfit.roundoff(backend, a, unweighted.x, rule.result_dtype) + chance
    is_better = ~misfit.is_worse(backend, ours, theirs, roundoff) & is_better
    if a.ndim == 2 and backend.is_known(is_better):
        return weighted if is_better else unweighted
    return _either(backend, is_better, weighted, unweighted)


def _unweighted(factors: Factors, b: Array) -> Solution:
    return _solution(factors, *factors, b)


def _solution(factors: Factors, A: Problem, solver: Solver, b: Array) -> Solution:
    """With the rank and the column weights of `factors`, by the `solver` of A."""
    weights = factors.A.column_weights
    refiner = None if solver is factors.solver else solver
    x = least_norm.unscaled(A, factors.solver, weights, refined(A, solver, b), b, refiner)
    return Solution(x, factors.solver.rank, factors.A.zeroed, factors, (A, solver, weights))


def _by_sorted_qr(factors: Factors, b: Array) -> Solution:
    """Take only the rank and the row space from `factors`."""
    scaled, solver = factors
    backend = scaled.backend
    a = scaled.given
    rule = scaled.rule
    weights = scaled.column_weights
    if factors.is_deficient:
        norms = None if weights is None else backend.column_norms(a)
        A = Problem(backend, a, rule.cutoff, rule.seed, rule.dtype, weights, norms)
        V, kept = solver.padded_row_space()
        return _solution(factors, A, OnSubspace(A, backend.local(V), kept), b)
    a = backend.cast(a, rule.dtype)
    if weights is not None:
        a = a * backend.cast(weights > 0, a.dtype)[..., None, :]
    qr = sorted_qr.factor(backend, a)
    A = Problem(backend, a, rule.cutoff, rule.seed)
    return Solution(qr.solve(b), solver.rank, scaled.zeroed, factors, (A, qr, None))


def _by_refinement(first: Factors, second: Factors | None, weights: Array, b: Array) -> Solution:
    """There is no sparse QR to sort, so refinement has to keep the light rows accurate."""
    backend = first.A.backend
    a = first.A.given
    rule = first.A.rule
    m, n = first.A.shape
    best = second if second and second.solver.rank >= first.solver.rank else first
    if best.solver.rank == m:  # every row can be met, so their weights do not matter
        exact = rule._replace(cutoff=Cutoff(0.0, 0.0))
        even = Equilibrated(backend, a, exact, row_weights=weights)
        start = _unweighted(Factors(even, dispatch.solver(even)), b * weights[:, None])
        if first.is_deficient:
            return _unless_worse(start, True, first, b)
        return start
    if best is first and first.is_deficient:
        return _unweighted(first, b)
    if best.solver.rank > first.solver.rank or not first.solver.refines_each_row:
        raise NeedsDenseCopy("some of its rows are so heavy that they hide part of the others")
    if best is first or m < n:
        return _unweighted(first, b)
    # The null space is more accurate without the heavy rows.
    both = first.A.column_weights, best.A.column_weights
    before, after = (np.ones(n) if each is None else each for each in both)
    y = refined(*first, b) * (before / np.where(after > 0, after, np.inf))[:, None]
    A = Problem(backend, a, rule.cutoff, rule.seed, rule.dtype, after)
    x = least_norm.unscaled(A, best.solver, after, y, b)
    return Solution(x, best.solver.rank, first.A.zeroed, best, (*first, both[0]))


def _either(backend: Backend, condition: Array, one: Solution, other: Solution) -> Solution:
    """For each matrix of a stack, `one` if the condition holds and otherwise `other`."""
    xp = backend.xp
    none = backend.constant(np.zeros(one.x.shape[-2], bool), None)
    zeroed = (none if each.zeroed is None else each.zeroed for each in (one, other))
    return Solution(
        xp.where(condition[..., None, None], one.x, other.x),
        xp.where(condition, one.rank, other.rank),
        xp.where(condition[..., None], *zeroed),
    )
