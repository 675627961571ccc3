"""The units of a matrix's columns, which a cutoff on the matrix itself takes for sizes."""

import math
from typing import NamedTuple

import numpy as np

from randqlp._factors import cutoff as cutoffs
from randqlp._factors.record import Factorization
from randqlp._full import stages
from randqlp._full.dense import Dense
from randqlp._kernels import arrays
from randqlp._support import checks
from randqlp._support.types import NDArray
from randqlp._support.warn import warn

#: Columns whose norms are within this factor are left as they are.
EVEN = 8.0

# Where the factors are accurate only beside sigma_1, their error in a column, in eps sigma_1.
_NOISE = 8


class Units(NamedTuple):
    """Powers of two near the columns' norms, and which columns are large enough to count."""

    sizes: NDArray
    counted: NDArray


class UnitsWarning(UserWarning):
    """The default cutoff dropped a direction because of the units of the columns."""


def of(norms: NDArray, eps: float, even: float = EVEN) -> Units | None:
    """The units of columns with these norms, or None if they are alike or zero."""
    values = norms.tolist()
    largest = max(values, default=0.0)
    if largest / even <= min(filter(None, values), default=0.0):
        return None
    counted = norms >= eps * largest
    return Units(np.ldexp(0.5, np.frexp(np.where(counted, norms, largest))[1]), counted)


def harmless(eps: float) -> float:
    """Norms within this factor cost a cutoff only a fifth of its digits."""
    return float(eps**-0.2)


def scaled(a: NDArray, norms: NDArray, units: Units, dtype: np.dtype) -> Dense:
    """The columns that count, each with a norm between one and two."""
    sizes, counted = units
    if not counted.all():
        a, norms, sizes = a[:, counted], norms[counted], sizes[counted]
    return Dense(a, dtype, sizes, math.hypot(*(norms / sizes).tolist()))


def check_matrix(a: NDArray, rank: int, remedy: str, shape: tuple[int, int] | None = None) -> None:
    """Warn if the default cutoff gives `a` a higher rank once its columns are scaled."""
    eps, norms = checks.EPS[a.dtype.char], arrays.column_norms(a)
    if (units := of(norms, eps, harmless(eps))) is None or rank >= min(len(a), units.counted.sum()):
        return
    cutoff = cutoffs.given(shape or a.shape, eps, None, None)
    higher = stages.settle(scaled(a, norms, units, a.dtype), cutoff, 0, bases=False).rank
    if higher > rank:
        warn_dropped(rank, higher, remedy)


def check(f: Factorization, rank: int, remedy: str) -> None:
    """The same for a factorization."""
    if rank == min(f.shape) or not f.complete:
        return
    if f.column_norms is not None and of(f.column_norms, f.eps, harmless(f.eps)) is None:
        return
    if f.matrix is not None:
        return check_matrix(f.matrix, rank, remedy)
    if f.qr is not None:
        return check_matrix(np.triu(f.qr.T), rank, remedy, f.shape)
    algebra, exact = f.algebra, f.column_norms is not None
    rows = algebra.adjoint(algebra.local(f.right.apply(algebra.adjoint(f.local_T))))
    norms = algebra.host(algebra.column_norms(rows))
    noise = 0.0 if exact else _NOISE * f.eps * math.hypot(*norms)
    if (units := of(np.where(norms > noise, norms, 0), f.eps, harmless(f.eps))) is None:
        return
    weights = np.where(units.counted, 1 / units.sizes, 0)
    s = algebra.svdvals([rows * algebra.constant(weights, rows.dtype)])[0]
    higher = cutoffs.given(f.shape, f.eps, noise * weights.max(), None).count(algebra.host(s))
    if higher > rank:
        warn_dropped(rank, higher, remedy)


def needed(f: Factorization) -> NDArray | None:
    """A itself, if Q, L and P alone would solve less accurately than `f` does."""
    if (
        f.matrix is None
        and f.qr is not None
        and f.column_norms is not None
        and of(f.column_norms, f.eps)
    ):
        return f.qr.left.apply(np.triu(f.qr.T))
    return f.matrix


def warn_dropped(rank: int, higher: int, remedy: str) -> None:
    warn(
        f"The default cutoff gives rank {rank}, but with the columns scaled to one size it is "
        f"{higher}: a direction was dropped only because of their units. {remedy}",
        UnitsWarning,
    )
