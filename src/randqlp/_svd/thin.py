"""The whole SVD of a dense matrix: shrink it, and give LAPACK only what is left.

B is the tall one of A and A^T. A long B is reduced to its R. Any other of low numerical rank is
reduced by the stopped QLP. What neither can shrink goes to LAPACK as it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY, numpys_svd, reflected
from randqlp._kernels import arrays, band, lapack, subnormals, tiling
from randqlp._qlp import early_stop
from randqlp._qlp.early_stop import Stopped
from randqlp._reduction import tall_skinny
from randqlp._scaling import heavy_rows
from randqlp._support import checks, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

#: The first k singular vectors of one side, as columns. It may be called only once.
Vectors = Callable[[int], NDArray]


class SVD(NamedTuple):
    """All min(m, n) values, and the means to form only the vectors that are wanted."""

    s: NDArray
    U: Vectors

    #: The conjugates of the right vectors, so that the transpose is Vh.
    conjugate_V: Vectors

    #: U^H b for the values that are not rounding, if that can be had without forming U. b has the
    #: type of U.
    project: Callable[[NDArray], NDArray] | None = None

    def Vh(self, k: int) -> NDArray:
        return self.conjugate_V(k).T


def may_shrink(m: int, n: int) -> bool:
    """Whether a matrix of this shape is large enough for anything but LAPACK to be tried."""
    return (
        tall_skinny.pays(m, n)
        or min(m, n) >= tuning.stopped_svd_order
        or band.gains_from_our_qr(m, n)
    )


def svd(a: NDArray, rng: np.random.Generator) -> SVD:
    """In double precision, for a matrix of a LAPACK type that is not empty. It is checked here."""
    return shrunk(a, rng) or _oriented(a, _by_lapack(_tall(a), _checked_norm(a)))


def shrunk(a: NDArray, rng: np.random.Generator) -> SVD | None:
    """The SVD by one of the two reductions, or None if neither serves."""
    B, dtype = _tall(a), NUMPY.double(a.dtype)
    if tall_skinny.pays(*B.shape) and (reduced := tall_skinny.qr(B, dtype, rng)):
        return _oriented(a, _of_reduced(reduced, overwrite=reduced.Y is not B))
    return _oriented(a, _of_stopped(f)) if (f := _stopped(B, dtype, rng)) else None


def _tall(a: NDArray) -> NDArray:
    return a if a.shape[0] >= a.shape[1] else a.T


def _oriented(a: NDArray, of_tall: SVD) -> SVD:
    s = with_small_values(of_tall.s, a)
    return of_tall._replace(s=s) if len(a) >= a.shape[1] else SVD(s, of_tall.conjugate_V, of_tall.U)


def of_triangle(B: NDArray, dtype: DType, rng: np.random.Generator) -> SVD:
    """The SVD of the R of a tall B, worked in `dtype`. It has the same values and right vectors."""
    reduced = tall_skinny.qr(B, dtype, rng, basis=False) if tall_skinny.pays(*B.shape) else None
    if reduced is not None:
        return svd(np.pad(reduced.projection(), ((0, B.shape[1] - len(reduced.R)), (0, 0))), rng)
    checks.representable(_checked_norm(B), dtype)
    return svd(reflected(B, dtype)[1], rng)


def values(a: NDArray, dtype: DType, rng: np.random.Generator) -> NDArray:
    """The singular values alone, worked in `dtype`."""
    if (s := shrunk_values(a, dtype, rng)) is not None:
        return s
    norm, a = _checked_norm(a), a.astype(dtype, copy=False)
    if norm < float(np.finfo(dtype).max):
        return NUMPY.library_svdvals(a)
    return lapack.svd("gesdd", a, False, False)  # which scales it by its largest entry


def shrunk_values(a: NDArray, dtype: DType, rng: np.random.Generator) -> NDArray | None:
    B = _tall(a)
    if tall_skinny.pays(*B.shape) and (reduced := tall_skinny.qr(B, dtype, rng, basis=False)):
        return with_small_values(NUMPY.library_svdvals(_padded_if_graded(reduced.projection())), B)
    if f := _stopped(B, dtype, rng):
        return with_small_values(NUMPY.library_svdvals(arrays.lower_triangle(f.L)), B)
    return None


def with_small_values(s: NDArray, a: NDArray) -> NDArray:
    """All min(m, n) values of `a`, from the leading ones `s`.

    Programs divide by the values and take their logarithms, so those that were dropped as
    rounding, or came out as zero, are made positive. Empty rows and columns give exact zeros.
    """
    n, eps = min(a.shape), checks.EPS[s.dtype.char]
    if len(s) == n and not s.item(-1) <= checks.ROUNDING * eps * s.item(0) < math.inf:
        return s
    if len(s) == n and s.item(-1) > 0 and np.count_nonzero(a) == a.size:
        return s
    values = positive(s, n)
    values[most_rank(a) :] = 0
    return values


def positive(s: NDArray, n: int) -> NDArray:
    """n values, of which those that are zero or missing in `s` are made tiny, unless all are."""
    values = np.zeros(n, s.dtype)
    nonzero = s[s > 0]
    if len(nonzero):
        limits = np.finfo(s.dtype)
        values[:] = max(min(nonzero[-1], s[0] * limits.eps / 2), limits.smallest_subnormal)
        values[: len(nonzero)] = nonzero
    return values


def rounded(s: NDArray, dtype: DType) -> NDArray:
    """In the precision of `dtype`, where a value that is positive stays so."""
    limits = np.finfo(dtype)
    if s.dtype == limits.dtype:
        return s
    with np.errstate(over="ignore", under="ignore"):
        return np.where(s > 0, np.maximum(s, limits.smallest_subnormal), s).astype(limits.dtype)


def most_rank(a: NDArray) -> int:
    """The rows or the columns that are not empty, whichever are fewer. A sample mostly tells."""
    B = _tall(a)
    sample = B[:: max(len(B) // (4 * B.shape[1]), 1)] != 0
    if sample.any(axis=0).all() and np.count_nonzero(sample.any(axis=1)) >= B.shape[1]:
        return B.shape[1]
    return int(min(np.count_nonzero(B.any(axis=axis)) for axis in (0, 1)))


def _checked_norm(a: NDArray) -> float:
    if not math.isfinite(norm := arrays.norm(a)):
        checks.finite(a)
    return norm


def _padded_if_graded(R: NDArray) -> NDArray:
    """R, with rows of zeros to make it square if its columns are in unlike units.

    That is the triangle that LAPACK would have had, so the small values keep the same digits.
    """
    w, n = R.shape
    is_graded = w < n and NUMPY.is_uneven(arrays.column_norms(R), heavy_rows.RATIO)
    return np.pad(R, ((0, n - w), (0, 0))) if is_graded else R


def _of_reduced(reduced: tall_skinny.Reduced, overwrite: bool) -> SVD:
    progress.step("SVD of the triangle")
    w = len(reduced.R)
    R = _padded_if_graded(reduced.projection())
    U, s, Vh = NUMPY.library_svd(R, full=True)
    if len(U) > w:  # its vectors for the rows of zeros are of no use
        U, s = NUMPY.qr(U[:w, :w])[0], s[:w]
    elif reduced.shift is not None:
        s = _unlifted(s, R)
    return SVD(
        s,
        lambda k: reduced.completed(U, k, overwrite=overwrite),
        lambda k: Vh[:k].T,
        lambda b: arrays.adjoint_matmul(U, reduced.project(b)),
    )


def _unlifted(s: NDArray, R: NDArray) -> NDArray:
    """Divide and conquer lifts the values of R that are below roundoff to 2 or 3 eps sigma_1.

    Programs cut at eps, so they are lowered towards those of an SVD without vectors. Programs also
    divide by them, so none is lowered by more than a factor of 16.
    """
    is_roundoff = s <= checks.ROUNDING * NUMPY.eps(s.dtype) * s[0]
    if not is_roundoff.any():
        return s
    return np.where(is_roundoff, np.clip(NUMPY.library_svdvals(R), s / 16, s), s)


def _stopped(B: NDArray, dtype: DType, rng: np.random.Generator) -> Stopped | None:
    """The QLP of B^T, if that reaches rounding early, and loses no digit that LAPACK would keep."""
    (m, n), eps = B.shape, NUMPY.eps(dtype)
    most = int(tuning.most_stopped_width * n)
    if n < tuning.stopped_svd_order or m >= 2 * tiling.leaf_rows(n):
        return None
    if not arrays.is_safe(norm := arrays.norm(B), eps):
        return None
    with subnormals.flushed(widens=B.dtype != dtype):
        if not early_stop.may_pay(B, dtype):
            return None
        if any(heavy_rows.are_fewer(arrays.column_norms(each), n) for each in (B, B.T)):
            return None
        negligible = early_stop.ROUNDING * eps * norm
        f = early_stop.qlp(B.T, arrays.workspace(m, n, dtype), rng, negligible=negligible)
    return f if f.width <= most and f.trailing_norm <= 2 * negligible else None


def _of_stopped(f: Stopped) -> SVD:
    """From B^T = Omega L Q^H and L = Z R. The reflectors complete both bases."""
    progress.step("SVD of the triangle")
    Z, R = NUMPY.complete_qr(arrays.lower_triangle(f.L))
    U, s, Vh = NUMPY.library_svd(R, full=False)
    left, right = f.omega.rotated(((Z, 0), (U, 0))), f.Q.rotated(((Vh.conj().T, 0),))
    return SVD(
        s, lambda k: arrays.adjoint_in_place(right.columns(0, k)).T, lambda k: left.columns(0, k)
    )


def _by_lapack(B: NDArray, norm: float) -> SVD:
    dtype = NUMPY.double(B.dtype)
    if not (band.gains_from_our_qr(*B.shape) and arrays.is_safe(norm, NUMPY.eps(dtype))):
        U, s, Vh = numpys_svd(B.astype(dtype, copy=False), False)
        return SVD(s, lambda k: U[:, :k], lambda k: Vh[:k].T)
    progress.step("reducing to square")
    Q, R = reflected(B, dtype)
    U, s, Vh = NUMPY.library_svd(R, full=False)
    return SVD(
        s,
        lambda k: Q.apply(U[:, :k]),
        lambda k: Vh[:k].T,
        lambda b: arrays.adjoint_matmul(U, Q.project(b)),
    )
