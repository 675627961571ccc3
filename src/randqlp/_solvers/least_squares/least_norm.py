"""From a solution for the scaled columns to the one of least norm in the caller's units."""

import math

import numpy as np

from randqlp._backends.base import Kind
from randqlp._kernels import arrays
from randqlp._solvers import cholesky, dispatch, norm_bounds
from randqlp._solvers.base import NeedsDenseCopy, Solver, oriented, refined
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares.sorted_qr import SortedQR
from randqlp._solvers.problem import Problem
from randqlp._support import checks
from randqlp._support.types import Array

# An entry of a unit null vector below 100 eps is roundoff, so its column is in no dependency.
_NOT_INVOLVED = 100


def unscaled(
    A: Problem,
    solver: Solver,
    weights: Array | None,
    y: Array,
    b: Array,
    refiner: Solver | None = None,
) -> Array:
    """x = weights y, after the move along the null space that makes it shortest.

    A is the matrix with its columns times `weights`, and `solver` knows its null space. If it
    learnt that from other row weights, A's own `refiner` takes the move's roundoff out of the fit.
    """
    if weights is None:
        return y
    backend = A.backend
    if backend.anywhere(solver.rank < A.shape[1]):
        y = backend.local(y)
        moved = _shortest(A, solver, weights, y, b)
        if refiner is not None:
            moved = moved + refiner.solve(b - A.multiply(moved))
        y = backend.xp.where(_fits_as_well(A, moved, y, b)[..., None, :], moved, y)
    return y * backend.cast(weights, y.dtype)[..., None]


def _shortest(A: Problem, solver: Solver, weights: Array, y: Array, b: Array) -> Array:
    """The y for which `weights` times y is shortest.

    Any y that differs by a null vector fits as well, so this is a weighted problem of full rank
    on the null space, or on the row space.
    """
    m, n = A.shape
    rank = solver.rank
    weights = A.backend.cast(weights, A.backend.real_dtype(y.dtype))
    if A.kind is Kind.SPARSE:
        if m < n:
            return _without_weights(A, rank, weights, b)
        return _on_null_space(A, solver, weights, y)
    if A.kind is Kind.DENSE:
        if rank == 0:
            return y
        if rank == m:
            return _on_rows(A, weights, b)
        if 2 * rank >= n:
            return _on_null_space(A, solver, weights, y)
    # In a stack or on a device the rank is an array, and only a padded basis has a known shape.
    return _on_row_space(A, solver, weights, y)


def _on_null_space(A: Problem, solver: Solver, weights: Array, y: Array) -> Array:
    """y - N c, where c minimizes ||W (y - N c)||."""
    N = solver.null_space()
    w = _costs(A, weights, A.backend.row_norms(N))
    c = _graded_solution(A, w * N, w * y, tall=True)
    return y - A.backend.matmul(N, c)


def _on_row_space(A: Problem, solver: Solver, weights: Array, y: Array) -> Array:
    """W^-1 x, for the shortest x with V^H W^-1 x = V^H y."""
    backend = A.backend
    V, kept = solver.padded_row_space()
    V = backend.local(V)
    # Random null vectors have the row norms of a basis of the null space, in expectation.
    probes = norm_bounds.probes(A.shape[1], A.seed) / math.sqrt(norm_bounds.PROBES)
    probes = backend.constant(probes, V.dtype)
    for _ in range(2):
        probes = backend.project_out(V, probes)
    w = _costs(A, weights, backend.row_norms(probes))
    coordinates = backend.adjoint_matmul(V, y)
    return _graded_solution(A, backend.adjoint(V / w), coordinates, kept, tall=False) / w


def _on_rows(A: Problem, weights: Array, b: Array) -> Array:
    """For a dense A of full row rank, whose rows themselves span the row space."""
    is_kept = weights > 0
    x = _graded_solution(A, A.a * is_kept.astype(A.dtype), b, tall=False)
    return x / np.where(is_kept, weights, 1.0)[:, None]


def _without_weights(A: Problem, rank: int, weights: Array, b: Array) -> Array:
    """For a wide sparse A, whose null space and row space are both too large to hold."""
    w = np.where(weights > 0, weights, 1.0)
    solver = dispatch.solver(Problem(A.backend, A.a, A.cutoff, A.seed, weights=1 / w))
    if solver.rank != rank:
        raise NeedsDenseCopy("its rank depends on the units of its columns")
    return solver.solve(b) / w[:, None]


def _costs(A: Problem, weights: Array, null_rows: Array) -> Array:
    """The weights, except that a column outside every dependency gets the least.

    Its coefficient cannot change, so its weight does not matter in exact arithmetic. But roundoff
    in its row of the null space would carry a huge coefficient into all the others. A column
    that is taken as zero gets the most, so that nothing is gained by moving along it.
    """
    xp = A.backend.xp
    costs = xp.where(null_rows > _NOT_INVOLVED * A.eps, weights, 1.0)
    most = xp.clip(A.backend.largest(costs), 1.0, None)
    return A.backend.cast(xp.where(weights > 0, costs, most), A.dtype)[..., None]


def _graded_solution(
    A: Problem, B: Array, c: Array, kept: Array | None = None, *, tall: bool
) -> Array:
    """B^+ c, for a B of full rank that is graded along its long side."""
    if A.kind is Kind.DENSE:
        small = Problem(A.backend, B, Cutoff(0.0, 0.0), A.seed)
        solver = cholesky.solver(small) if arrays.is_safe(small.norm(), small.eps) else None
        if solver and solver.rank == min(B.shape):
            return refined(small, solver, c)
    qr = SortedQR(A.backend, B if tall else A.backend.adjoint(B), kept)
    return oriented(qr, tall).solve(c)


def _fits_as_well(A: Problem, moved: Array, y: Array, b: Array) -> Array:
    """For each column, whether moving the solution changed the fitted values only by roundoff."""
    backend = A.backend
    xp = A.backend.xp
    change = backend.column_norms(A.multiply(moved - y))
    if A.kind is Kind.DENSE:
        size = A.norm()
    else:
        size = backend.column_norms(backend.column_norms(A.a)[..., None])
    old = checks.ROUNDOFF * A.eps * size * backend.column_norms(y)
    new = checks.ROUNDOFF * A.eps * size * backend.column_norms(moved)
    # A longer solution brings more roundoff. We accept that up to half the digits of b.
    return change <= old + xp.minimum(new, math.sqrt(A.eps) * backend.column_norms(b))
