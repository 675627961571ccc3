"""Least squares for a matrix or a stack in any library: equilibrate, factor, solve, least norm."""

import numpy as np
from numpy.linalg import lstsq as numpy_lstsq  # a program may put ours in its place later

from randqlp._backends.base import Backend, Kind
from randqlp._scaling import column_scaling
from randqlp._solvers import dispatch
from randqlp._solvers.base import NeedsDenseCopy, refined
from randqlp._solvers.least_squares import least_norm, misfit, weighted
from randqlp._solvers.least_squares.equilibration import Equilibrated, Factors, Rule, Solution
from randqlp._support.types import Array

# How well a huge solution fits once it is rounded is chance, which varies by 1 / sqrt(2 m) in m
# rows. Up to 200 rows that is 5% or more, so the comparison is with NumPy's very answer too.
_FEW_ROWS = 200


def _solve(backend: Backend, a: Array, b: Array, rule: Rule) -> Solution:
    A = Equilibrated(backend, a, rule, None if rule.keeps_factors else b)
    solver = dispatch.solver(A)
    factors = Factors(A, solver)
    row_weights = weighted.weights_of_heavy_rows(factors)
    if row_weights is not None:
        return weighted.solve(factors, row_weights, b)
    y = refined(A, solver, b)
    x = least_norm.unscaled(A, solver, A.column_weights, y, b)
    return Solution(x, solver.rank, A.zeroed, factors, (A, solver, A.column_weights))


def solve(backend: Backend, a: Array, b: Array, rule: Rule) -> Solution:
    """The solution for each column of `b`. A column that is not finite gives one of NaNs."""
    b = backend.cast(b, rule.dtype)
    with np.errstate(all="ignore"):
        sizes = column_scaling.sizes_out_of_range(backend, b)
        if sizes is not None:
            b = b / sizes
        solution = _solve(backend, a, b, rule)
        if rule.finer is not None and backend.anywhere(solution.rank < min(a.shape[-2:])):
            solution = solution._replace(is_underfit=_is_underfit(backend, a, b, rule, solution.x))
        return solution if sizes is None else solution._replace(x=solution.x * sizes)


def _is_underfit(backend: Backend, a: Array, b: Array, rule: Rule, x: Array) -> Array | None:
    """For each matrix, whether the cutoff of double precision would fit materially better."""
    residual = misfit.residual(backend, a, x, b, rule)
    roundoff = misfit.roundoff(backend, a, x)
    if not backend.anywhere(residual > roundoff):
        return None
    assert rule.finer is not None
    try:
        finer = _solve(backend, a, b, rule._replace(cutoff=rule.finer)).x
    except NeedsDenseCopy:  # that is not worth a dense copy, so the doubt stands
        return np.True_
    best = misfit.residual(backend, a, finer, b, rule)
    if backend.kind is Kind.DENSE and a.ndim == 2 and len(a) <= _FEW_ROWS:
        numpys = numpy_lstsq(a.astype(rule.dtype), b)[0]
        best = np.fmin(best, misfit.residual(backend, a, numpys, b, rule))
    return misfit.is_worse(backend, residual, best, roundoff)
