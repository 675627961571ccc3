"""Least squares for a matrix or a stack in any library: equilibrate, factor, solve, least norm.

A regression's columns come in unrelated units, and its rows may carry heavy weights. Neither
changes the rank, so by default the rank is decided with them taken out. The solution of
least norm is still that of the caller's units. A cutoff that the caller gives applies to A itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from randqlp._backends import scaling
from randqlp._backends.base import Backend
from randqlp._kernels import arrays
from randqlp._solvers import cholesky, proof, table
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers.base import Job, NeedsDenseCopy, Problem, Solver
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.sorted_qr import OnSubspace, SortedQR
from randqlp._support.types import Array

# From this many entries, the Gram matrix is quicker than a sorted QR, where it is accurate.
_LEAST_GRAM = 1500

# An entry of a null vector below this many eps is rounding: its column takes no part.
_NOT_INVOLVED = 100

# Fitted values that move by at most this many eps ||A|| ||y|| have changed only by rounding.
_ROUNDING = 16


class Solution(NamedTuple):
    x: Array
    rank: Any

    #: Which columns were not zero but were taken as zero, unless none can have been.
    zeroed: Array | None

    factors: "Factors | None" = None


class Factors(NamedTuple):
    """`scaled` decided the rank. `solver` solves for A, whose columns have these `weights`."""

    scaled: "Equilibrated"
    solver: Solver
    A: Problem
    weights: Array | None


class Rule(NamedTuple):
    """How the rank is decided."""

    cutoff: Cutoff
    dtype: Any  #: of the arithmetic
    seed: int

    #: Columns up to this share of the largest are taken as zero. None leaves them all unscaled.
    floor: float | None = None

    #: Columns within this factor of each other are not scaled.
    spread: float = scaling.EVEN_COLUMNS

    #: Whether the factors must be able to do more than solve for the given right-hand sides.
    keeps_factors: bool = False


def rule_for(
    backend: Backend, shape: tuple[int, int], data_type: Any, cutoff: Cutoff | None, seed: int
) -> Rule:
    """The caller's cutoff, or else the default. As in NumPy, the work is in double precision."""
    dtype = backend.double(data_type)
    if cutoff is not None:
        return Rule(cutoff, dtype, seed)
    data_eps = backend.eps(data_type)
    cutoff = cutoffs.for_least_squares(shape, backend.eps(dtype), data_eps)
    return Rule(cutoff, dtype, seed, cutoffs.for_columns(shape, data_eps))


class Equilibrated:
    """The first two steps: `a` with its columns scaled, and the solver for that."""

    def __init__(
        self, backend: Backend, a: Array, rule: Rule, job: Job = "solve", b: Array = None
    ) -> None:
        self.backend, self.a, self.rule, self.weights, norms = backend, a, rule, None, None
        if rule.floor is not None:
            norms = backend.column_norms(a)
            self.weights = scaling.column_weights(backend, norms, rule.floor, rule.spread)
        self.zeroed = None if self.weights is None else (self.weights == 0) & (norms != 0)
        self.A = Problem(
            backend, a, rule.cutoff, job, rule.seed, rule.dtype, self.weights, norms, b
        )
        self.solver = table.factor(self.A)
        self.is_deficient = backend.anywhere(self.solver.rank < min(a.shape[-2:]))
        self.row_weights = self._row_weights()

    def _row_weights(self) -> Array | None:
        """Weights for the heavy rows, if there are any and they could do harm."""
        backend, a, exact = self.backend, self.a, self.solver.tolerates_heavy_rows
        if exact and not self.is_deficient:
            return None
        weights = scaling.row_weights(
            backend, backend.row_norms(a), a.shape[-1], backend.eps(a.dtype)
        )
        # Dependencies that hold to rounding still hold to half the digits after so mild a scaling.
        harmless = exact and weights is not None and float(weights.min()) > self.A.eps ** (1 / 3)
        return None if harmless else weights

    def without_heavy_rows(self, job: Job = "solve") -> "Equilibrated | None":
        """The same with the heavy rows scaled down, if they may have hidden a direction.

        Such a direction is well conditioned once they are gone, so a high cutoff will find it. A
        low one would also keep what is only rounding error in the light rows.
        """
        backend, rule, weights = self.backend, self.rule, self.row_weights
        if rule.floor is None or weights is None:
            return None
        if not (self.is_deficient or (self.zeroed is not None and backend.anywhere(self.zeroed))):
            return None
        rtol = max(rule.cutoff.rtol, math.sqrt(backend.eps(rule.dtype)))
        weights = backend.cast(weights, backend.real_dtype(rule.dtype))
        a = backend.cast(self.a, rule.dtype) * weights[..., None]
        return Equilibrated(backend, a, rule._replace(cutoff=Cutoff(0.0, rtol)), job)


def solve(backend: Backend, a: Array, b: Array, rule: Rule) -> Solution:
    """The solution for each column of `b`. A column that is not finite gives one of NaNs."""
    xp, b = backend.xp, backend.cast(b, rule.dtype)
    with np.errstate(all="ignore"):
        if _is_in_range(backend, b):
            return _solve(backend, a, b, rule)
        sizes = backend.local(xp.max(xp.abs(b), axis=-2, keepdims=True))
        sizes = 2.0 ** xp.floor(xp.log2(xp.where(sizes == 0, 1 + sizes, sizes)))
        found = _solve(backend, a, b / sizes, rule)
        return found._replace(x=found.x * sizes)


def _is_in_range(backend: Backend, b: Array) -> bool:
    """Whether each column of `b` is known to be finite, and safe from overflow and underflow."""
    if not backend.is_known(b):
        return False
    norms, eps = backend.column_norms(b), backend.eps(b.dtype)
    sizes = backend.host(norms if norms.ndim == 1 else backend.xp.reshape(norms, (-1,)))
    return all(arrays.is_safe(size or 1.0, eps) for size in sizes.tolist())


def _solve(backend: Backend, a: Array, b: Array, rule: Rule) -> Solution:
    """Most problems end at `_with_even_rows`. The rest of this is for rows with heavy weights."""
    first = Equilibrated(backend, a, rule, "solve", None if rule.keeps_factors else b)
    if first.A.is_sparse and first.row_weights is not None:
        return _sparse_with_heavy_rows(first, first.row_weights[:, None], b)
    if (second := first.without_heavy_rows()) is None:
        heavy = first.row_weights is not None and not first.is_deficient
        return _with_heavy_rows(first, a, b) if heavy else _with_even_rows(first, b)

    # At equal ranks, the second has the more accurate row space unless the first was exact.
    gain = second.solver.rank - first.solver.rank
    better = gain > 0 if first.solver.tolerates_heavy_rows else gain >= 0
    if not backend.anywhere(better):
        return _with_even_rows(first, b)
    found = _with_heavy_rows(second, a, b)
    if a.ndim == 2 and backend.is_known(better):
        return found
    return _either(backend, better, found, _with_even_rows(first, b))


def refined(A: Problem, solver: Solver, b: Array) -> Array:
    """The solver's solution, after the steps of iterative refinement that it asks for."""
    y = solver.solve(b)
    for _ in range(solver.refinements):
        y = y + solver.solve(b - A.multiply(y))
    return y


def _with_even_rows(scaled: Equilibrated, b: Array) -> Solution:
    return _in_callers_units(Factors(scaled, scaled.solver, scaled.A, scaled.weights), b)


def _with_heavy_rows(scaled: Equilibrated, a: Array, b: Array) -> Solution:
    """Take only the rank and the row space from `scaled`, and solve by a QR with sorted rows."""
    backend, rule, solver, weights = scaled.backend, scaled.rule, scaled.solver, scaled.weights
    if not scaled.is_deficient:
        a = backend.cast(a, rule.dtype)
        a = a if weights is None else a * backend.cast(weights > 0, a.dtype)[..., None, :]
        qr = SortedQR(backend, a, tall=a.shape[-2] >= a.shape[-1])
        factors = Factors(scaled, qr, Problem(backend, a, rule.cutoff, "solve", rule.seed), None)
        return Solution(qr.solve(b), solver.rank, scaled.zeroed, factors)
    norms = None if weights is None else backend.column_norms(a)
    A = Problem(backend, a, rule.cutoff, "solve", rule.seed, rule.dtype, weights, norms)
    V, kept = solver.padded_row_space()
    return _in_callers_units(Factors(scaled, OnSubspace(A, backend.local(V), kept), A, weights), b)


def _sparse_with_heavy_rows(first: Equilibrated, weights: Array, b: Array) -> Solution:
    """There is no sparse QR to sort, so refinement has to keep the light rows accurate."""
    backend, a, rule, second = first.backend, first.a, first.rule, first.without_heavy_rows()
    best = second if second and second.solver.rank >= first.solver.rank else first
    if best.solver.rank == a.shape[0]:  # every row can be met, so their weights do not matter
        even = Equilibrated(backend, a * weights, rule._replace(cutoff=Cutoff(0.0, 0.0)))
        return _with_even_rows(even, b * weights)
    if best is first and first.is_deficient:
        return _with_even_rows(first, b)
    if best.solver.rank > first.solver.rank or not first.solver.refines_each_row:
        raise NeedsDenseCopy("some of its rows are so heavy that they hide part of the others")
    if best is first or a.shape[0] < a.shape[1]:
        return _with_even_rows(first, b)
    # The null space is more accurate without the heavy rows.
    w1, w2 = (np.ones(a.shape[1]) if e.weights is None else e.weights for e in (first, best))
    y = refined(first.A, first.solver, b) * (w1 / np.where(w2 > 0, w2, np.inf))[:, None]
    A = Problem(backend, a, rule.cutoff, "solve", rule.seed, rule.dtype, w2)
    x = _least_norm(A, best.solver, w2, y, b) * w2[:, None]
    factors = Factors(best, first.solver, first.A, first.weights)
    return Solution(x, best.solver.rank, first.zeroed, factors)


def _in_callers_units(factors: Factors, b: Array) -> Solution:
    """Solve with the scaled columns, and then take the last step."""
    scaled, _, A, weights = factors
    backend, solver, y = A.backend, scaled.solver, refined(A, factors.solver, b)
    if weights is not None:
        if backend.anywhere(solver.rank < A.shape[1]):
            y = _least_norm(A, solver, weights, y, b)
        y = y * backend.cast(weights, y.dtype)[..., None]
    return Solution(y, solver.rank, scaled.zeroed, factors)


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


def _least_norm(A: Problem, solver: Solver, weights: Array, y: Array, b: Array) -> Array:
    """The y for which `weights` times y is shortest, in each column whose fit stays as good.

    Any y that differs by a null vector fits as well, so this is a weighted problem of full rank
    on the null space, or on the row space.
    """
    backend, xp, (m, n) = A.backend, A.backend.xp, A.shape
    y, weights = backend.local(y), backend.cast(weights, backend.real_dtype(y.dtype))
    if A.in_memory and solver.rank == 0:
        return y
    if A.in_memory and solver.rank == m:  # the rows themselves span the row space
        w = xp.where(weights > 0, weights, 1.0)[:, None]
        moved = _graded_solution(A, A.a * (weights > 0).astype(A.dtype), b, tall=False) / w
    elif A.is_sparse and m < n:
        moved = _without_weights(A, solver.rank, weights, b)
    elif A.is_sparse or (A.in_memory and 2 * solver.rank >= n):
        N = solver.null_space()
        w = _costs(A, weights, backend.row_norms(N))
        moved = y - backend.matmul(N, _graded_solution(A, w * N, w * y, tall=True))
    else:
        V, kept = solver.padded_row_space()
        V = backend.local(V)
        probes = backend.constant(proof.probes(n, A.seed) / math.sqrt(proof.PROBES), V.dtype)
        for _ in range(2):
            probes = probes - V @ backend.inner(V, probes)
        w = _costs(A, weights, backend.row_norms(probes))
        moved = (
            _graded_solution(A, backend.adjoint(V / w), backend.inner(V, y), kept, tall=False) / w
        )
    return xp.where(_fits_as_well(A, moved, y, b)[..., None, :], moved, y)


def _without_weights(A: Problem, rank: int, weights: Array, b: Array) -> Array:
    """For a wide sparse A, whose null space and row space are both too large to hold."""
    w = np.where(weights > 0, weights, 1.0)
    solver = table.factor(Problem(A.backend, A.a, A.cutoff, "solve", A.seed, weights=1 / w))
    if solver.rank != rank:
        raise NeedsDenseCopy("its rank depends on the units of its columns")
    return solver.solve(b) / w[:, None]


def _costs(A: Problem, weights: Array, null_rows: Array) -> Array:
    """The weights, except that a column outside every dependency gets the least.

    Its coefficient cannot change, so its weight does not matter in exact arithmetic. But rounding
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
    if A.in_memory and B.size > _LEAST_GRAM:
        small = Problem(A.backend, B, Cutoff(0.0, 0.0), "solve", A.seed)
        if (solver := cholesky.factor(small)) and solver.rank == min(B.shape):
            z = solver.solve(c)
            return z + solver.solve(c - small.multiply(z))
    return SortedQR(A.backend, B, kept, tall=tall, even=True).solve(c)


def _fits_as_well(A: Problem, moved: Array, y: Array, b: Array) -> Array:
    """For each column, whether moving the solution changed the fitted values only by rounding."""
    backend, xp = A.backend, A.backend.xp
    change = backend.column_norms(A.multiply(moved - y))
    size = A.norm() if A.in_memory else backend.column_norms(backend.column_norms(A.a)[..., None])
    old, new = (_ROUNDING * A.eps * size * backend.column_norms(each) for each in (y, moved))
    # A longer solution brings more rounding. We accept that up to half the digits of b.
    return change <= old + xp.minimum(new, math.sqrt(A.eps) * backend.column_norms(b))
