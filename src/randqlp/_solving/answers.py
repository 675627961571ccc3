"""Each job of `linalg`, for any matrix or stack whose values are constants."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers import least_squares, table, units
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.problem import Job, Problem
from randqlp._solving import stacks
from randqlp._support import checks, memory
from randqlp._support.types import Array


def answer(
    job: Job, algebra: Algebra, a: Array, atol: Any, rtol: Any, seed: int, check_finite: bool = True
) -> tuple[Array, Any]:
    """The answer, and the rank. `atol` and `rtol` are checked, and may be arrays or None."""
    shape = checks.matrix_shape(a.shape[-2:])
    default = rtol is None and (atol is None or (algebra.is_known(atol) and not np.any(atol)))
    rtol = cutoffs.default_rtol(shape, algebra.eps(a.dtype)) if rtol is None else rtol
    cutoff = Cutoff(0.0 if atol is None else atol, rtol)

    def of_whole(a: Array, cutoff: Cutoff) -> tuple[Array, Any]:
        if job == "null_space" and shape[0] < shape[1] and algebra.uses_host_memory:
            n, least = shape[1], shape[1] - shape[0]
            remedy = "Project onto the complement of orth(A^H) instead."
            memory.require(
                n * least * a.itemsize, f"The null space, {n} x {least} or more,", remedy
            )
        if 0 in shape:
            empty = {"null_space": (shape[1],) * 2, "pinv": shape[::-1]}.get(job, (shape[0], 0))
            return algebra.constant(np.eye(*empty), a.dtype), 0
        solver = table.factor(Problem(algebra, a, cutoff, job, seed))
        if job == "pinv" and default:
            units.check_matrix(algebra, a, solver.rank, seed)
        return None if job == "rank" else algebra.cast(getattr(solver, job)(), a.dtype), solver.rank

    single = a.ndim == 2 and type(cutoff.atol) is type(rtol) is float
    _require_finite(algebra, a, check_finite)
    if single or (
        (a.ndim > 2 or not algebra.is_known(cutoff.atol + rtol)) and stacks.is_batched(algebra, a)
    ):
        return of_whole(a, cutoff)

    levels = [np.asarray(level)[..., None, None] for level in cutoff]
    batch = np.broadcast_shapes(*(tuple(x.shape[:-2]) for x in (a, *levels)))
    pairs = stacks.each(
        lambda a, *cut: of_whole(a, Cutoff(*(x.item() for x in cut))), batch, a, *levels
    )
    ranks = stacks.integers(algebra, [rank for _, rank in pairs], batch)
    return None if job == "rank" else stacks.assembled(algebra, [x for x, _ in pairs], batch), ranks


def _require_finite(algebra: Algebra, a: Array, check: bool) -> None:
    """One NumPy or Dask matrix is checked later, as its norm is taken."""
    if not algebra.free_to_read or (a.ndim > 2 and algebra.uses_host_memory):
        stacks.require_finite(algebra, a, "a", check)


def solve(
    algebra: Algebra,
    a: Array,
    b: Array,
    cutoff: Cutoff | None,
    seed: int,
    check_finite: bool = True,
    names: Sequence[str] | None = None,
) -> tuple[Array, Any]:
    """The solutions for a stack of blocks `b`, perhaps in a higher precision, and the ranks.

    `names` are those of the columns, for a warning.
    """
    xp, (m, n), k = algebra.xp, a.shape[-2:], b.shape[-1]
    if algebra.is_complex(b.dtype) and not algebra.is_complex(a.dtype):
        parts = xp.concat([xp.real(b), xp.imag(b)], axis=-1)
        x, ranks = solve(algebra, a, parts, cutoff, seed, check_finite, names)
        dtype = xp.result_type(x.dtype, b.dtype)
        return algebra.cast(x[..., :k], dtype) + 1j * algebra.cast(x[..., k:], dtype), ranks
    _require_finite(algebra, a, check_finite)
    if check_finite:
        stacks.require_finite(algebra, b[:, 0] if b.shape[1:] == (1,) else b, "b")
    rule = least_squares.rule_for(algebra, a, a.dtype, cutoff, seed)

    def of_whole(a: Array, b: Array) -> tuple[Array, Any]:
        if not m * n:
            return algebra.constant(np.zeros((n, k)), rule.dtype), 0
        x, rank, weights = least_squares.solve(algebra, a, b, rule)
        if weights is not None:
            algebra.once_known(
                functools.partial(units.warn_of_zeroed_columns, names=names), weights
            )
        return x, rank

    if a.ndim == b.ndim == 2:
        return of_whole(a, b)
    batch = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    if stacks.is_batched(algebra, a):
        return of_whole(*(xp.broadcast_to(x, batch + tuple(x.shape[-2:])) for x in (a, b)))
    pairs = stacks.each(of_whole, batch, a, b)
    x = stacks.assembled(algebra, [x for x, _ in pairs], batch)
    return x, stacks.integers(algebra, [rank for _, rank in pairs], batch)


def residues(algebra: Algebra, a: Array, x: Array, b: Array) -> Array:
    """The squared norm of each column of b - a x."""
    with np.errstate(all="ignore"):
        a = a if algebra.uses_host_memory else algebra.cast(a, x.dtype)
        r = algebra.cast(b, x.dtype) - algebra.matmul(a, x)
        return algebra.xp.sum(algebra.xp.real(algebra.conj(r) * r), axis=-2)
