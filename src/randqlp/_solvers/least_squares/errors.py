"""How far the data determine each unknown of a least-squares problem, and how far each row does.

All of it comes from the factors that gave the solution.
"""

from typing import NamedTuple

import numpy as np

from randqlp._kernels import arrays
from randqlp._solvers.base import Solver, refined
from randqlp._solvers.least_squares.equilibration import Factors
from randqlp._solvers.norm_bounds import Map
from randqlp._solvers.problem import Problem
from randqlp._support import checks
from randqlp._support.types import NDArray

# Four normal probes give the norm of a row to within a factor of ten, except once in 5000 times.
_PROBES = 4

# A row of the null space is taken as roundoff up to 30 times the error that is expected in it, but
# never above a length of 1e-3.
_MARGIN = 30
_LONGEST_ROUNDING = 1e-3

# Leverages are computed exactly for the three rows with the largest estimates.
_CANDIDATES = 3


class NullProbes(NamedTuple):
    """Random null vectors of the equilibrated matrix, and the roundoff in each of their rows."""

    N: NDArray
    roundoff: NDArray

    @property
    def estimable(self) -> NDArray:
        """The unknowns in which every null vector is zero."""
        return arrays.column_norms(self.N.T) <= self.roundoff


def null_probes(factors: Factors, product: Map, seed: int) -> NullProbes:
    """At full rank, there are none.

    An error e in A v moves a null vector v by A^+ e. So `product` multiplies by the matrix as it
    was given, without the cancellation that a large offset in its columns would bring.
    """
    A, solver = factors
    rng = checks.generator(seed)
    m, n = A.shape
    if solver.rank in (0, n):
        return NullProbes(rng.standard_normal((n, _PROBES * (solver.rank < n))), np.zeros(n))

    def times(V: NDArray) -> NDArray:
        image = product(V if A.column_weights is None else V * A.column_weights[:, None])
        if A.row_weights is None:
            return image
        return image * A.row_weights[:, None]

    N = rng.standard_normal((n, _PROBES))
    N -= refined(A, solver, A.multiply(N))
    N -= solver.solve(times(N))
    # A third of N is rounded afresh, so its correction shows the error of the arithmetic. What no
    # correction removes is the error in the data.
    image = 3 * times(N / 3)
    correction = solver.solve(image)
    dropped = arrays.norm(image - A.multiply(correction))
    inverse = arrays.column_norms(solver.solve(rng.standard_normal((m, _PROBES))).T)
    error = arrays.column_norms(correction.T) + inverse * dropped / _PROBES + A.eps * arrays.norm(N)
    return NullProbes(N, np.minimum(_MARGIN * error, _LONGEST_ROUNDING))


def unit_errors(solver: Solver, weights: NDArray | None, estimable: NDArray) -> NDArray:
    """The standard error of each unknown for noise of size one, or NaN if it cannot be estimated.

    That is the norm of its row in the pseudoinverse. For an unknown that can be estimated, the
    least-norm choice does not matter, so the matrix with its columns times `weights` serves.
    """
    errors = np.full(len(estimable), np.nan)
    if estimable.any():
        errors[estimable] = solver.inverse_row_norms(estimable)
    return errors if weights is None else errors * weights


def leverages(
    A: Problem, solver: Solver, count: int, also: NDArray, seed: int
) -> tuple[NDArray, NDArray]:
    """Some rows and their leverages: `also`, and those of the first `count` that have the most.

    The leverage of row i is entry (i, i) of the projector A A^+, and its row's squared norm.
    """
    m = A.shape[0]
    projected = A.multiply(solver.solve(checks.generator(seed).standard_normal((m, _PROBES))))
    rows = np.union1d(np.argsort(-arrays.column_norms(projected[:count].T))[:_CANDIDATES], also)
    unit_vectors = np.zeros((m, len(rows)))
    columns = np.arange(len(rows))
    unit_vectors[rows, columns] = 1
    return rows, A.multiply(refined(A, solver, unit_vectors))[rows, columns]
