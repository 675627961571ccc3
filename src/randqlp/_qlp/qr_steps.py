"""Rand-QLP of a matrix in memory, as three QR steps in place.

For a square orthogonal Omega, Algorithm 1 of the paper needs none of its products, because
A^H Omega = Qbar R0 gives A Qbar = Omega R0^H::

    A^H Omega = Qbar R0      R0^H = Q1 R1      R1^H = P1 R2
    Q = Omega Q1             L = R2^H          P = Qbar P1

Each power iteration is two more such steps.
"""

import dataclasses

import numpy as np

from randqlp._backends.implicit import Implicit, diagonal_signs, identity
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import (
    arrays,
    cholesky_step,
    householder,
    lapack,
    random_orthogonal,
    scheduler,
    subnormals,
    tiling,
)
from randqlp._kernels.householder import Transform
from randqlp._qlp import early_stop
from randqlp._qlp.factorization import Factorization
from randqlp._support import progress
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

# Householder QR keeps the accuracy of small rows if the large ones come first. Unsorted, column
# norms within a factor of 16 cost the smallest column only 4 bits.
_SPREAD_WORTH_SORTING = 16.0


def qlp(
    a: NDArray,
    dtype: DType,
    norms: NDArray,
    power_iterations: int,
    rng: np.random.Generator,
    *,
    disposable: bool,
) -> Factorization:
    """For a matrix that is far from overflow and underflow, whose columns have these `norms`.

    It is worked in `dtype`, and in its own memory if it is `disposable`.
    """
    first = _first_step(a, dtype, norms, rng, disposable=disposable)
    return _triangular_steps(first, power_iterations + 1)


def _first_step(
    a: NDArray, dtype: DType, norms: NDArray, rng: np.random.Generator, *, disposable: bool
) -> Factorization:
    """A = Omega R0^H Qbar^H, for a well-scaled A whose columns have these `norms`."""
    m, n = a.shape
    r = min(a.shape)
    left: list[Transform] = []
    right: list[Transform] = []
    ones = np.ones(r, np.finfo(dtype).dtype)
    qr = None
    with subnormals.flushed(a.size, widens=a.dtype != dtype):
        if m > n:
            progress.step("reducing to square")
            a = a if disposable and lapack.is_column_major(a) else arrays.column_major(a, dtype)
            Q = Implicit(m, [householder.qr(a)], ones, dtype)
            R = a[:n]
            qr = Factorization(NUMPY, Q, R, identity(n, dtype))
            a = _positive_triangle(Q, R, left)
            disposable = True
        in_place = disposable and lapack.is_column_major(a.T)
        work = a.T if in_place else arrays.workspace(n, r, dtype)
        if norms.max() > _SPREAD_WORTH_SORTING * norms.min():
            order = np.argsort(-norms, kind="stable")
            right.append(random_orthogonal.Shuffle(order, np.ones(n, ones.dtype)))
            a = _with_columns_in_order(a, order, work.T)
        first = early_stop.qlp(a, work, rng)
        progress.step("copies and signs")
        L = arrays.lower_triangle(first.L)
    Q = Implicit(m, left + first.omega.transforms, ones, dtype)
    P = Implicit(n, right + first.Q.transforms, ones, dtype)
    return Factorization(NUMPY, Q, L, P, complete=True, qr=qr)


def _triangular_steps(f: Factorization, pairs: int) -> Factorization:
    """Take pairs of triangular steps on what `_first_step` gave. Its L is overwritten."""
    assert isinstance(f.left, Implicit)
    assert isinstance(f.right, Implicit)
    m, n = f.shape
    L = f.T
    left = [*f.left.transforms]
    right = [*f.right.transforms]
    # Each step's reflectors take the signs as they fall. The signs that would have made
    # every diagonal positive multiply up, and are put on Q and P at the end.
    p_signs = diagonal_signs(L)
    with subnormals.flushed(L.size):
        for _ in range(pairs):
            progress.step("triangular steps")
            left.append(householder.step(L))
            q_signs = p_signs * diagonal_signs(L)
            progress.step("second triangular step")
            quick = cholesky_step.step(L) if len(L) >= tuning.cholesky_step_order else None
            right.append(quick or householder.step(L))
            p_signs = q_signs * diagonal_signs(L)
        progress.step("copies and signs")
        _apply_signs(L, q_signs, p_signs)
    Q = Implicit(m, left, q_signs, L.dtype)
    P = Implicit(n, right, p_signs, L.dtype)
    return dataclasses.replace(f, left=Q, right=P)


def _positive_triangle(Q: Implicit, packed: NDArray, left: list[Transform]) -> NDArray:
    """A copy of R with a positive diagonal, which does not depend on the blocking."""
    signs = diagonal_signs(packed)
    left += [*Q.transforms, random_orthogonal.Shuffle(np.arange(len(signs)), signs)]
    R = arrays.copy_into(np.empty(packed.shape, packed.dtype), packed)
    R *= signs[:, None]
    R[np.tri(len(R), k=-1, dtype=bool)] = 0
    return R


def _with_columns_in_order(a: NDArray, order: NDArray, out: NDArray) -> NDArray:
    """``a[:, order]``, written into the row-major `out`, which may be `a` itself."""
    source = a if lapack.is_column_major(a.T) else arrays.copy_into(out, a)

    def task(rows: slice) -> None:
        out[rows] = source[rows].take(order, axis=1)

    parts = tiling.by_width(len(a), tuning.cached_entries // 4 // a.shape[1] + 1)
    scheduler.run(task, parts, flops=tuning.flops_per_copy * a.size, uses_blas=False)
    return out


def _apply_signs(L: NDArray, q_signs: NDArray, p_signs: NDArray) -> None:
    """Replace L by diag(q_signs) L diag(p_signs)."""

    def task(columns: slice) -> None:
        part = L[columns.start :, columns]
        part *= q_signs[columns.start :, None]
        part *= p_signs[columns]
        L[columns, columns] += 0  # clears the sign of a zero

    parts = tiling.by_width(len(L), tuning.copy_tile // 2)
    scheduler.run(task, parts, flops=tuning.flops_per_copy * L.size, uses_blas=False)
