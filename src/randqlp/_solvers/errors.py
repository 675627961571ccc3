"""How far the data determine each unknown of a least-squares problem, and how far each row does.

All of it comes from the factors that gave the solution.
"""

import math

import numpy as np

from randqlp._kernels import arrays
from randqlp._solvers.least_squares import Factors, refined
from randqlp._support import checks
from randqlp._support.types import NDArray

# This many normal probes give the norm of a row to within a factor of ten, as a rule.
_PROBES = 4

# A row of the null space is taken as rounding up to this many times the error that is expected in
# it, but never if it is longer than this.
_MARGIN, _LONGEST_ROUNDING = 30, 1e-3

# Leverages are computed exactly for this many rows with the largest estimates.
_CANDIDATES = 3


def unit_errors(factors: Factors, seed: int) -> NDArray:
    """The standard error of each unknown for noise of size one, or NaN if it cannot be estimated.

    That is the norm of its row in the pseudoinverse. For an unknown that can be estimated, the
    least-norm choice does not matter, so the matrix with scaled columns serves as well.
    """
    estimable = _estimable(factors, seed)
    errors = np.full(len(estimable), np.nan)
    if estimable.any():
        errors[estimable] = factors.solver.inverse_row_norms(estimable)
    return errors if factors.weights is None else errors * factors.weights


def _estimable(factors: Factors, seed: int) -> NDArray:
    """The unknowns in which every null vector is zero.

    A change E in A moves the null vectors by A^+ E, where E is rounding and what was dropped.
    """
    A, solver, rng = factors.scaled.A, factors.scaled.solver, checks.generator(seed)
    m, n = A.shape
    if solver.rank in (0, n):
        return np.full(n, solver.rank == n)
    Z = rng.standard_normal((n, _PROBES))
    outside = Z - refined(A, solver, A.multiply(Z))
    inverse = solver.solve(rng.standard_normal((m, _PROBES)))
    dropped = arrays.norm(A.multiply(outside)) / arrays.norm(outside)
    change = max(dropped, math.sqrt(max(m, n)) * A.eps * A.norm())
    rounding = np.minimum(_MARGIN * change * arrays.column_norms(inverse.T), _LONGEST_ROUNDING)
    return arrays.column_norms(outside.T) <= rounding


def leverages(factors: Factors, count: int, also: NDArray, seed: int) -> tuple[NDArray, NDArray]:
    """Some rows and their leverages: `also`, and those of the first `count` that have the most.

    The leverage of row i is entry (i, i) of the projector A A^+, and its row's squared norm.
    """
    A, solver, m = factors.A, factors.solver, factors.A.shape[0]
    projected = A.multiply(solver.solve(checks.generator(seed).standard_normal((m, _PROBES))))
    rows = np.union1d(np.argsort(-arrays.column_norms(projected[:count].T))[:_CANDIDATES], also)
    units, columns = np.zeros((m, len(rows))), np.arange(len(rows))
    units[rows, columns] = 1
    return rows, A.multiply(refined(A, solver, units))[rows, columns]
