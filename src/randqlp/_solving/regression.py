"""Least squares for whatever `linalg.lstsq` takes: one matrix or a stack, in any library."""

from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._api import route
from randqlp._factors import cutoff as cutoffs
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.pivoted import UNEVEN_ROWS
from randqlp._factors.split import Split
from randqlp._full import units
from randqlp._kernels import arrays
from randqlp._operands import select
from randqlp._operands.base import Options
from randqlp._result import vectors
from randqlp._sketching.request import Request
from randqlp._solving import least_squares, stacks, values
from randqlp._support import checks
from randqlp._support.types import Array, Seed


def solve(
    algebra: Algebra, a: Array, b: Array, cutoff: Cutoff | None, rng: Seed, check_finite: bool
) -> tuple[Array, Array]:
    """The solutions and the ranks, for a stack of blocks `b`."""
    if type(a) is np.ndarray and a.ndim == b.ndim == 2:
        return least_squares.solve(a, b, cutoff, rng, check_finite)
    batch = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    if stacks.is_batched(algebra, a, b):
        x, ranks = _batched(algebra, a, b, cutoff, check_finite)
        ranks = algebra.xp.asarray(algebra.xp.broadcast_to(ranks, batch), copy=True)
        if type(a) is np.ndarray:
            a, b = (np.broadcast_to(c, batch + c.shape[-2:]) for c in (a, b))
            rows = np.abs(a).max(axis=-1)
            light = (rows > 0) & (rows < rows.max(axis=-1, keepdims=True) / UNEVEN_ROWS)
            for index in map(tuple, np.argwhere(light.any(axis=-1))):
                x[index], ranks[index] = least_squares.solve(a[index], b[index], cutoff, rng, False)
        return x, ranks

    def one(a: Array, b: Array) -> tuple[Array, int]:
        if type(a) is np.ndarray:
            return least_squares.solve(a, b, cutoff, rng, check_finite)
        return _factored(algebra, a, b, cutoff, Options(checks.generator(rng), False, check_finite))

    pairs = stacks.each(one, batch, a, b)
    x = stacks.assembled(algebra, [x for x, _ in pairs], batch)
    return x, stacks.integers(algebra, [rank for _, rank in pairs], batch)


def _batched(
    algebra: Algebra, a: Array, b: Array, cutoff: Cutoff | None, check: bool
) -> tuple[Array, Array]:
    xp, dtype = algebra.xp, algebra.xp.result_type(a.dtype, b.dtype)
    stacks.require_finite(algebra, a, "a", check)
    if check:
        stacks.require_finite(algebra, b, "b")
    working = np.promote_types(dtype, float) if type(a) is np.ndarray else dtype
    a, b, uneven = algebra.cast(a, working), algebra.cast(b, working), False
    if cutoff is None:
        cutoff = cutoffs.for_regression(a.shape[-2:], algebra.eps(dtype), algebra.eps(working))
        weights, sizes, where = stacks.column_weights(algebra, algebra.cast(a, dtype), units.EVEN)
        if uneven := stacks.anywhere(algebra, where):
            a = a * weights[..., None, :]
    batched = stacks.Batched(algebra, a, cutoff)
    (U, _, V, kept), ranks = batched.svd, batched.ranks_of_svd()
    with np.errstate(invalid="ignore"):  # in a column of b that is not finite
        y = batched.over_values(algebra.conj(U.mT) @ b)
        y = y + batched.over_values(algebra.conj(U.mT) @ (b - a @ (V @ y)))
        x = V @ y * weights[..., None] if uneven else V @ y
        if uneven and stacks.anywhere(algebra, short := where & (ranks < a.shape[-1])):
            x = xp.where(short[..., None, None], _least_norm(algebra, V, y, kept, sizes), x)
    return x, ranks


def _least_norm(algebra: Algebra, V: Array, y: Array, kept: Array, sizes: Array) -> Array:
    """The shortest x with V^H (sizes * x) = y in the rows that are `kept`; the others are zero."""
    xp = algebra.xp
    order = xp.broadcast_to(xp.argsort(-sizes, axis=-1)[..., None], V.shape)
    Q, R = xp.linalg.qr(xp.take_along_axis(V * sizes[..., None], order, axis=-2))
    eye = algebra.constant(np.eye(V.shape[-1]), R.dtype)
    R = xp.where(kept[..., None] & kept[..., None, :], R, eye)
    # Reversed, R^H is an upper triangle, in which LU does not pivot.
    lower = xp.flip(algebra.conj(R.mT), axis=(-2, -1))
    w = xp.flip(xp.linalg.solve(lower, xp.flip(y, axis=-2)), axis=-2)
    return xp.take_along_axis(Q, xp.argsort(order, axis=-2), axis=-2) @ w


def _factored(
    algebra: Algebra, a: Array, b: Array, cutoff: Cutoff | None, options: Options
) -> tuple[Array, int]:
    """One matrix on a device or a cluster."""
    options = options._replace(double=algebra.eps(b.dtype) < 1e-10)
    A, found = select.operand(a, options), None
    (m, n), eps, real = A.shape, algebra.eps(A.dtype), algebra.real_dtype(A.dtype)
    A.require_room()
    if options.check_finite:
        b = algebra.accept(b, "b", None)
    if cutoff is None:
        cutoff = cutoffs.for_regression((m, n), eps, eps)
        norms = algebra.host(algebra.column_norms(a))
        if np.isfinite(norms).all() and (found := units.of(norms, eps)):
            weights = algebra.constant(found.counted / found.sizes, real)
            A = select.operand(algebra.cast(a, A.dtype) * weights, options)
    split = Split(route(A, Request(options.rng)), cutoff)

    def solve(b: Array) -> Array:
        x = split.solve(b)
        if split.rank == min(m, n):  # refinement restores what the mixing took from small entries
            x = x + split.solve(b - A.multiply(x))
        if not found or split.rank in (0, n):
            return x * weights[:, None] if found else x
        V, x = algebra.local(split.row_space()), algebra.local(x)
        kept = algebra.constant(np.ones(split.rank, bool), None)
        sizes = algebra.constant(found.counted * found.sizes, real)
        return _least_norm(algebra, V, algebra.inner(V, x), kept, sizes)

    return vectors.mapped(algebra, solve, b, "b", m, A.dtype), split.rank


def residues(algebra: Algebra, a: Array, x: Array, b: Array) -> Array:
    """The squared norm of each column of b - a x."""
    with np.errstate(all="ignore"):
        if type(a) is np.ndarray and a.ndim == x.ndim == 2:
            difference = b - arrays.matmul(a, x)
            return np.vecdot(difference.T, difference.T).real
        r = b - algebra.cast(a, x.dtype) @ x
        return algebra.xp.sum(algebra.xp.real(algebra.conj(r) * r), axis=-2)


def singular_values(algebra: Algebra, a: Array, dtype: Any, batch: tuple[int, ...]) -> Array:
    xp, real = algebra.xp, algebra.real_dtype(dtype)
    s = values.singular_values(
        algebra, algebra.cast(a, dtype if algebra.is_complex(a.dtype) else real)
    )
    return xp.asarray(xp.broadcast_to(s, (*batch, s.shape[-1])), copy=True)
