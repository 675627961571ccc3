"""Least squares for one NumPy matrix, as `linalg.lstsq` and the command both do it.

A regression's columns come in unrelated units, and its rows may carry heavy weights. Neither
changes the rank, so by default the rank is decided with them taken out. The solution of
least norm is still that of the caller's units.
"""

import functools
import math

import numpy as np

from randqlp._factors import cutoff as cutoffs
from randqlp._factors import pivoted, proof
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.pivoted import PivotedQR
from randqlp._factors.solver import Solver
from randqlp._full import exact, gram, stages, units
from randqlp._full.dense import Dense
from randqlp._kernels import arrays
from randqlp._support import checks
from randqlp._support.types import NDArray, Seed

# Single precision is worked in double, as in NumPy, unless the matrix is nearly square and
# larger than this. There that would take twice as long as SciPy does.
_IN_DOUBLE = 256

# An entry of a null vector below this many eps is rounding: its column takes no part.
_NOT_INVOLVED = 100

# Up to this many entries, a stage that fails costs less than a look at the units.
_SMALL = 2**15

# Below this condition number, LAPACK's solution has too little error to be worth improving.
_WELL_CONDITIONED = 1000.0

# gelsd's deflation reports a zero singular value as up to this many eps sigma_1.
_GELSD_NOISE = 32

_DOUBLE = {"f": np.dtype("d"), "F": np.dtype("D")}


def solve(
    a: NDArray, b: NDArray, cutoff: Cutoff | None, rng: Seed, check_finite: bool = True
) -> tuple[NDArray, int]:
    """The solution for a block `b`, perhaps in a higher precision, and the rank."""
    (m, n), dtype = a.shape, a.dtype
    if b.dtype != dtype:
        if b.dtype.kind == "c" and dtype.kind != "c":
            x, rank = solve(a, np.hstack([b.real, b.imag]), cutoff, rng, check_finite)
            return x[:, : b.shape[1]] + 1j * x[:, b.shape[1] :], rank
        dtype = np.promote_types(dtype, b.dtype)
    eps = checks.EPS[dtype.char]
    if min(m, n) <= _IN_DOUBLE or max(m, n) >= 2 * min(m, n):
        dtype = _DOUBLE.get(dtype.char, dtype)
    b, working = b.astype(dtype, copy=False), checks.EPS[dtype.char]
    sizes = [arrays.norm(b)] if b.shape[1] == 1 else arrays.column_norms(b).tolist()
    for size in sizes:
        if size and not proof.is_safe(size, working):
            break
    else:
        return _solve(a, b, cutoff, eps, rng)

    if check_finite:
        checks.finite(b[:, 0] if b.shape[1] == 1 else b, "b")
    good = np.isfinite(b).all(axis=0)
    b = np.where(good, b, 0)
    exponents = np.frexp(np.maximum(abs(b.real), abs(b.imag)).max(axis=0, initial=0))[1]
    arrays.times_power_of_two(b, -exponents)
    with np.errstate(all="ignore"):
        x, rank = _solve(a, b, cutoff, eps, rng)
    arrays.times_power_of_two(x, exponents)
    x[:, ~good] = np.nan
    return x, rank


def _solve(
    a: NDArray, b: NDArray, cutoff: Cutoff | None, eps: float, rng: Seed
) -> tuple[NDArray, int]:
    m, n = a.shape
    if not a.size:
        return np.zeros((n, b.shape[1]), b.dtype), 0
    given, cutoff = cutoff is not None, cutoff or _default((m, n), eps, b.dtype.char)
    small = a.size <= _SMALL
    norms = None if given or small else arrays.column_norms(a)
    A = Dense(a, b.dtype, norm=None if norms is None else math.hypot(*norms.tolist()))

    # Most problems are well conditioned as they stand, and then no scaling could matter.
    solver: Solver | None = None
    if (given or small) and not stages.is_tiny(m, n):
        solver = stages.settle(A, cutoff, rng)
        if solver.is_accurate:
            return solver.solve(b), solver.rank
    if small and (
        solver is None or (isinstance(solver, exact.Exact) and not given and _is_level(a, eps))
    ):
        x, rank, s = exact.gelsd(A, b, cutoff.rtol)
        if rank == min(m, n):
            if s[-1] > max(cutoff.at(s[0]), s[0] / _WELL_CONDITIONED):
                return x, rank
        elif (rank == cutoff.count(s) and given) or (
            not given and _is_clean(s, rank, A.eps) and (solver or _is_level(a, eps))
        ):
            return x, rank
    if given:
        solver = solver or stages.settle(A, cutoff, rng)
        x = solver.solve(b)
        if solver.rank == min(m, n) and _heavy_rows(a, eps) is not None:
            x = PivotedQR(A.copy()).solve(b)
        return x, solver.rank

    norms = arrays.column_norms(a) if norms is None else norms
    if found := units.of(norms, eps):
        # Full row rank needs no units, and the Gram matrix does not see the sizes of the rows.
        wide = m < n and found.counted.all() and proof.is_safe(A.norm(), A.eps)
        if wide and (solver := gram.settle(A, Cutoff(0.0, eps))):
            return solver.solve(b), m
        A, solver = units.scaled(a, norms, found, b.dtype), None
    solver = solver or stages.settle(A, cutoff, rng)
    if not solver.is_accurate and (rows := _heavy_rows(A.a, eps)) is not None:
        A, solver, y = _weighted(A, solver, rows, b, cutoff, rng)
    elif small and not solver.is_accurate and solver.rank == min(A.shape):
        y = PivotedQR(A.copy()).solve(b)
    else:
        y = solver.solve(b)
    x = _least_norm(A, solver, y)
    if found and not found.counted.all():
        whole = np.zeros((n, b.shape[1]), x.dtype)
        whole[found.counted] = x
        x = whole
    return x, solver.rank


@functools.lru_cache(maxsize=64)
def _default(shape: tuple[int, int], eps: float, working: str) -> Cutoff:
    return cutoffs.for_regression(shape, eps, checks.EPS[working])


def _is_clean(s: NDArray, rank: int, eps: float) -> bool:
    """Whether what was dropped is rounding, and what was kept is far from it."""
    return bool(s[rank] <= _GELSD_NOISE * eps * s[0] < s[rank - 1] * math.sqrt(eps))


def _is_level(a: NDArray, eps: float) -> bool:
    """Whether no column or row is so small that a direction could hide behind it."""
    spread, sizes = units.harmless(eps), np.abs(a)
    columns, rows = np.ones(len(a)) @ sizes, sizes @ np.ones(a.shape[1])
    return not (pivoted.is_uneven(columns, spread) or pivoted.is_uneven(rows, spread * spread))


def _heavy_rows(a: NDArray, eps: float) -> NDArray | None:
    """Weights that bring the rows to one size, if they are far from it. Some may not count."""
    norms = arrays.column_norms(a.T)
    if not pivoted.is_uneven(norms, pivoted.UNEVEN_ROWS):
        return None
    exponents = np.frexp(norms)[1]
    counted = norms > eps * norms.max()
    return np.ldexp(counted * 1.0, np.minimum(exponents[counted].min() - exponents, 0))


def _weighted(
    A: Dense, solver: Solver, rows: NDArray, b: NDArray, cutoff: Cutoff, rng: Seed
) -> tuple[Dense, Solver, NDArray]:
    """Take the rank from rows of one size, unless it is lower there; solve on that row space."""
    level = A.a * rows[:, None].astype(A.dtype)
    norms = arrays.column_norms(level)
    B = (
        units.scaled(level, norms, found, A.dtype)
        if (found := units.of(norms, 0.0))
        else Dense(level)
    )
    other = stages.settle(B, cutoff._replace(floor=math.inf), rng)
    if other.rank == min(A.shape) or other.rank >= solver.rank:
        A, solver = Dense(A.a, A.dtype, B.units, A.norm()), other
    if solver.rank == A.shape[1]:
        return A, solver, PivotedQR(A.copy()).solve(b)
    V = solver.row_space()
    return A, solver, arrays.matmul(V, PivotedQR(A.multiply(V)).solve(b))


def _least_norm(A: Dense, solver: Solver, y: NDArray) -> NDArray:
    """From any solution `y` in the units of A to the shortest in the caller's."""
    if A.units is None:
        return y
    n, sizes = A.shape[1], A.units[:, None]
    if solver.rank == n:
        return y / sizes
    if 2 * solver.rank < n:
        V = solver.row_space()
        return PivotedQR((V * sizes).conj().T).solve(arrays.inner(V, y))
    # Rounding in the row of a tiny column would carry its huge coefficient into the others.
    N = solver.null_space()
    N = np.where(arrays.column_norms(N.T)[:, None] > _NOT_INVOLVED * A.eps, N, 0) / sizes
    x, onto = y / sizes, PivotedQR(N)
    for _ in range(2):  # the first pass may cancel most of x
        x = x - arrays.matmul(N, onto.solve_once(x))
    return x
