"""Small, well-scaled matrices, which go straight to LAPACK: any layer above it would take longer.

The matrix must be a NumPy array of a LAPACK type, whose squares can be formed. Where the
scales of its columns or rows could matter, it must be well scaled. Each function gives
None for any other call. The general code then gives the same answer, or the error.
"""

import math
from typing import Any

import numpy as np

from randqlp._backends.numpy import NUMPY, UNDIVIDED, checked_svd, numpys_svd
from randqlp._kernels import arrays, blas, lapack
from randqlp._operators import select
from randqlp._reduction import shapes
from randqlp._reduction.jobs import Job
from randqlp._scaling import column_scaling, heavy_rows
from randqlp._solvers import cutoff as cutoffs
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._svd import zeros


def is_small(a: Any, *, to_solve: bool = False) -> bool:
    """Whether `a` is a NumPy matrix on which nothing would beat LAPACK."""
    job = Job.SOLVE if to_solve else Job.VECTORS
    return select.is_numpy(a) and a.ndim == 2 and shapes.is_small(a.shape, job)


def _in_double_if_small(a: Any, *, to_solve: bool = False) -> NDArray | None:
    """NumPy works in double precision too."""
    return _in_range(a) if is_small(a, to_solve=to_solve) else None


def _in_range(a: NDArray) -> NDArray | None:
    if not checks.is_lapack_type(a.dtype):
        return None
    wide = a.astype(NUMPY.double(a.dtype), copy=False)
    if arrays.is_safe(arrays.norm(wide), checks.EPS[a.dtype.char]):
        return wide
    return None


def _is_level(value: Any) -> bool:
    return value is None or (type(value) is float and 0 <= value < math.inf)


def _spreads(a: NDArray) -> tuple[NDArray, float, float]:
    """The squared norms of the columns; and the longest column, and row, over the shortest."""
    conjugate = a.conj()
    columns = np.einsum("ij,ij->j", conjugate, a).real
    rows = np.einsum("ij,ij->i", conjugate, a).real
    return columns, _spread(columns, a, 0), _spread(rows, a, 1)


def _spread(squares: NDArray, a: NDArray, axis: int) -> float:
    """Lines of zeros do not count, but those whose squares have underflowed do."""
    least = squares.item(squares.argmin()) or float(squares[a.any(axis)].min())
    if least:
        return math.sqrt(squares.item(squares.argmax()) / least)
    return math.inf


def _svd(wide: NDArray, full: bool) -> tuple[NDArray, NDArray, NDArray]:
    with blas.serial_if_small(min(wide.shape)):
        return checked_svd(wide, full)


def svd(a: Any, full: bool) -> tuple[NDArray, NDArray, NDArray] | None:
    wide = _in_double_if_small(a)
    if wide is None:
        return None
    if full and (shapes.has_square_factor(a.shape) or max(a.shape) ** 2 > tuning.small_flops):
        return None
    if min(a.shape) > UNDIVIDED:  # the two builds of LAPACK may divide with different signs
        with blas.serial_if_small(min(a.shape)):
            U, s, Vh = numpys_svd(wide, full)
    else:
        U, s, Vh = _svd(wide, full)
    s = zeros.completed(s, a)
    if wide is a:
        return U, s, Vh
    return U.astype(a.dtype), zeros.rounded(s, a.dtype), Vh.astype(a.dtype)


def _values(a: Any) -> NDArray | None:
    """The singular values, in double precision."""
    wide = _in_double_if_small(a)
    if wide is None:
        return None
    try:
        with blas.serial_if_small(min(a.shape)):
            return lapack.svd("gesdd", wide, False, False)
    except np.linalg.LinAlgError:
        return None


def values(a: Any) -> NDArray | None:
    s = _values(a)
    if s is None:
        return None
    return zeros.rounded(zeros.completed(s, a), a.dtype)


def _count(s: NDArray, a: NDArray, atol: float | None, rtol: float | None) -> int:
    if rtol is None:
        rtol = cutoffs.default_rtol(a.shape, checks.EPS[a.dtype.char])
    return cutoffs.Cutoff(atol or 0.0, rtol).count(s)


def rank(a: Any, atol: Any, rtol: Any) -> int | None:
    if not (_is_level(atol) and _is_level(rtol)):
        return None
    s = _values(a)
    if s is None:
        return None
    return _count(s, a, atol, rtol)


def pinv(a: Any, atol: Any, rtol: Any) -> tuple[NDArray, int] | None:
    wide = _in_double_if_small(a, to_solve=True)
    if wide is None or not (_is_level(atol) and _is_level(rtol)):
        return None
    U, s, Vh = _svd(wide, False)
    k = _count(s, a, atol, rtol)
    if k < len(s) and rtol is None and not atol:  # its scaling may have cost a direction
        _, columns, rows = _spreads(wide)
        if columns > cutoffs.harmless_spread(checks.EPS[a.dtype.char]) or rows > heavy_rows.RATIO:
            return None
    return ((U[:, :k] / s[:k]) @ Vh[:k]).conj().T.astype(a.dtype, copy=False), k


def lstsq(a: Any, b: Any, rtol: Any) -> tuple[NDArray, Any, int, None] | None:
    """What `linalg.lstsq` returns. Without `rtol`, it follows the default rule."""
    wide = _in_double_if_small(a, to_solve=True)
    fits = wide is not None and select.is_numpy(b) and b.dtype == a.dtype and 0 < b.ndim < 3
    if not (fits and len(b) == len(a) and b.size < tuning.tall_entries):
        return None
    if not (rtol is None or (type(rtol) is float and 0 < rtol < 1)):
        return None
    B = _in_range(b)
    if B is None:
        return None
    assert wide is not None
    solved = _solved(wide, B.reshape(len(b), -1), rtol, checks.EPS[a.dtype.char])
    if solved is None:
        return None
    m, n = a.shape
    x, k = solved
    solution = (x[:n, 0] if b.ndim == 1 else x[:n]).astype(a.dtype)
    if k < n or m == n:
        return solution, np.empty(0, a.dtype), k, None
    residues = np.einsum("ij,ij->j", x[n:].conj(), x[n:]).real.astype(a.real.dtype)
    return solution, residues[0] if b.ndim == 1 else residues, k, None


def _solved(a: NDArray, b: NDArray, rtol: float | None, eps: float) -> tuple[NDArray, int] | None:
    """The solution above what is left of `b`, and the rank. `eps` is that of the data."""
    m, n = a.shape
    squares, columns, rows = _spreads(a)
    is_scaled = rtol is None and columns > column_scaling.EVEN_COLUMNS
    # Below full rank, the least norm needs the caller's units, and single precision may warn.
    must_be_full = is_scaled or (rtol is None and eps > checks.EPS["d"])
    if rtol is None:
        rtol = cutoffs.for_least_squares((m, n), checks.EPS["d"], eps).rtol
    if rows > heavy_rows.RATIO or (
        is_scaled
        and not (columns * cutoffs.for_columns((m, n), eps) < 1 and m >= n and squares.all())
    ):
        return None
    # These are the weights of the rule. As powers of two, they add no roundoff.
    weights = 2 ** np.round(np.log2(squares.max() / squares) / 2) if is_scaled else None
    with blas.serial_if_small(min(m, n)):
        answer = lapack.gelsd(a if weights is None else a * weights, b, rtol)
    if answer is None or (must_be_full and answer[2] < min(m, n)):
        return None
    if weights is not None:
        answer[0][:n] *= weights[:, None]
    return answer[0], answer[2]
