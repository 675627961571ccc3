"""Cutting a factorization down: where to cut, and the factors that are left."""

import os
import sys
import warnings
from collections.abc import Callable

import numpy as np

from randqlp._backends.algebra import Algebra, Basis, Explicit
from randqlp._support import checks
from randqlp._support.types import Array, NDArray

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ToleranceWarning(UserWarning, RuntimeWarning):
    """A requested tolerance was not met."""


def warn_unmet(tol: float, reached: float, rank: int, reason: str) -> None:
    """Warn from the first frame outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(
        f"tol={tol:g} was not met: the relative error reached is {reached:.3g}, "
        f"at rank {rank}. {reason}",
        ToleranceWarning,
        stacklevel=level,
    )


def first_within(errors: NDArray, target: float) -> int | None:
    """The smallest rank whose error is at most `target`."""
    return int(np.argmax(errors <= target)) if errors[-1] <= target else None


def chosen_rank(
    width: int, errors: Callable[[], NDArray], rank: int | None, tol: float | None
) -> int:
    """The rank that `QLP.truncate` keeps."""
    if rank is None and tol is None:
        raise ValueError("truncate needs rank=, tol= or both.")
    limit = width if rank is None else checks.count("rank", rank)
    if limit > width:
        raise ValueError(f"rank must be between 0 and {width}, the size of L; got {limit}.")
    if tol is None:
        return limit
    tol, values = checks.tolerance("tol", tol), errors()
    k = first_within(values[: limit + 1], tol * values[0])
    if k is None:
        reason = "Raise rank=." if limit < width else "Factor A again with this tol=."
        warn_unmet(tol, values[limit] / values[0], limit, reason)
    return limit if k is None else k


def triangularized(algebra: Algebra, Q: Basis, M: Array) -> tuple[Basis, Array]:
    """Q' and a square lower triangular L' with Q' L' = Q M, by a QL factorization of M."""
    xp = algebra.xp
    if M.shape[0] == M.shape[1]:
        return Q, M
    Z, R = algebra.qr(xp.flip(M, axis=1))
    L = algebra.join([xp.flip(R, axis=(0, 1))])
    return Explicit(algebra, Q.apply(algebra.join([xp.flip(Z, axis=1)]))), L


def small_svd(algebra: Algebra, L: Array) -> tuple[Array, Array, Array]:
    """U, s and V of L, with phases that do not depend on the LAPACK in use."""
    U, s, Vh = algebra.svd(L)
    V, phases = algebra.rephased(algebra.adjoint(Vh))
    return U / phases, s, V
