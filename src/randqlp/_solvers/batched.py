"""A stack of small matrices, nearly all of which have full rank by a wide margin.

A QR certifies that, because 1 / ||R^-1||_F <= sigma_min and sigma_1 <= ||R||_F. Each function
answers for a piece of the stack, and says for which matrices its answer stands. The others take the
SVD.
"""

from collections.abc import Callable, Sequence

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import stacks
from randqlp._scaling import column_scaling, heavy_rows
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers.cutoff import Cutoff
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# A product with R^-1 leaves a residual of cond eps, and one refinement makes that (cond eps)^2.
# Up to cond = 1e7, that is roundoff.
_MOST_CONDITION = 1e7

# Between these, no square that matters has overflowed or underflowed.
_LEAST_SQUARE = 1e-200
_MOST_SQUARE = 1e200

# The bounds must clear the cutoff by a factor of 2, which is far more than their roundoff.
_MARGIN = 2


class _QR:
    """B = Q W^-1, where B is the tall one of each A and A^H."""

    def __init__(self, a: NDArray, *, basis: bool = True) -> None:
        self.A = stacks.arranged(a)
        self.is_tall = a.shape[1] >= a.shape[2]
        self.Q, self.W = stacks.qr(self.A if self.is_tall else self.A.conj().mT, basis=basis)
        self.columns = stacks.column_squares(self.A)
        self.inverse_rows = stacks.column_squares(self.W.mT)
        self.square = self.columns.sum(axis=1)
        self.is_safe = (self.square > _LEAST_SQUARE) & (self.square < _MOST_SQUARE)

    def is_full(self, atol: NDArray | float, rtol: NDArray | float) -> NDArray:
        """Whether every singular value is above the cutoff."""
        largest = np.sqrt(self.square)
        least = self.inverse_rows.sum(axis=1) ** -0.5
        level = np.maximum(_MARGIN * (atol + rtol * largest), largest / _MOST_CONDITION)
        return self.is_safe & (least > level)

    def condition(self) -> NDArray:
        """A bound for A with its columns scaled to one size, if it is tall, and else as it is."""
        if not self.is_tall:
            return np.sqrt(self.square * self.inverse_rows.sum(axis=1))
        return np.sqrt(self.A.shape[2] * (self.columns * self.inverse_rows).sum(axis=1))

    def factors(self) -> tuple[NDArray, NDArray]:
        """The two whose product is the pseudoinverse."""
        assert self.Q is not None
        if self.is_tall:
            return (self.W, self.Q.conj().mT)
        return (self.Q, self.W.conj().mT)


def rank(a: NDArray, atol: NDArray, rtol: NDArray) -> list[NDArray]:
    """Here and in `pinv`, each matrix has its own two levels, as 1 x 1 matrices."""
    return [_QR(a, basis=False).is_full(atol[:, 0, 0], rtol[:, 0, 0])]


def pinv(a: NDArray, atol: NDArray, rtol: NDArray) -> list[NDArray]:
    f = _QR(a)
    X = stacks.matmul(*f.factors()).astype(a.dtype, copy=False)
    return [f.is_full(atol[:, 0, 0], rtol[:, 0, 0]), X]


def solve(a: NDArray, b: NDArray, cutoff: Cutoff | None) -> list[NDArray]:
    """Without a cutoff, it follows the default rule. A QR does not mind the columns' units."""
    f = _QR(a)
    shape = (a.shape[1], a.shape[2])
    eps = NUMPY.eps(a.dtype)
    left, right = f.factors()
    condition = f.condition()
    b = np.asarray(b, NUMPY.double(b.dtype), order="F" if f.A.flags.f_contiguous else "K")
    x = stacks.matmul(left, stacks.matmul(right, b))
    x += stacks.matmul(left, stacks.matmul(right, b - stacks.matmul(f.A, x)))
    if cutoff is not None:
        certified = f.is_full(*cutoff)
    else:  # no column may be so small that the rule could take it as zero
        rtol = cutoffs.for_least_squares(shape, NUMPY.eps(x.dtype), eps).rtol
        floor = _MARGIN * cutoffs.for_columns(shape, eps)
        certified = f.is_safe & (
            condition < min(_MOST_CONDITION, 1 / (_MARGIN * column_scaling.EVEN_COLUMNS * rtol))
        )
        certified &= (f.columns > floor**2 * f.square[:, None]).all(axis=1)
    squares = stacks.column_squares(b)
    certified &= ((squares > _LEAST_SQUARE) & (squares < _MOST_SQUARE) | ~b.any(axis=1)).all(axis=1)
    # Heavy rows can cost the others digits only as far as they raise the condition number.
    doubtful = np.flatnonzero(certified & (condition > heavy_rows.RATIO))
    if len(doubtful):
        weights = heavy_rows.of_matrix(NUMPY, f.A[doubtful])
        if weights is not None:
            certified[doubtful] = (weights == 1).all(axis=1)
    return [certified, x]


def answered(
    by_qr: Callable[..., Sequence[NDArray]],
    by_svd: Callable[..., tuple[NDArray, NDArray]],
    *arrays: NDArray,
) -> tuple[NDArray | None, NDArray]:
    """The answers, if `by_qr` gives any, and the ranks. The first of `arrays` is A."""
    with np.errstate(all="ignore"):
        certified, *parts = stacks.mapped(by_qr, *arrays)
    m, n = arrays[0].shape[-2:]
    batch = certified.shape
    ranks = np.full(batch, min(m, n), np.intp)
    rest = np.flatnonzero(~certified)
    # They go in lots of several pieces, from this thread, so that a warning can name the caller.
    lot = max(tuning.stack_lot_entries // (m * n), 1)
    for start in range(0, len(rest), lot):
        places = rest[start : start + lot]
        index = np.unravel_index(places, batch)
        answers, ranks[index] = by_svd(*(stacks.take(a, batch, places) for a in arrays))
        for each in parts:
            each[index] = answers
    return parts[0] if parts else None, ranks
