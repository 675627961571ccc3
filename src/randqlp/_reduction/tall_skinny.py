"""The QR of a long matrix B of any condition, at a cost that follows its rank.

If B is well conditioned, one pass of CholeskyQR is enough. Otherwise a sketch makes it so::

    Z = S B                  twice as many rows as B has columns; D holds its column norms
    Z D^-1 = Q0 T P^H        a QLP that stops at rounding, after w steps
    Y = B D^-1 P T^-1        m x w, with a condition number below 6 as a rule
    Y = Q C                  CholeskyQR
    B = Q (C T P^H D)

At a high rank there is little to drop, so a plain QR takes the place of the QLP, and P = I. Either
way, the error is rounding beside each column, whatever their units.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, cholesky_qr, lapack, scheduler, sparse_sign, subnormals, tiling
from randqlp._qlp import early_stop
from randqlp._scaling import heavy_rows
from randqlp._support import progress
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray
from randqlp._svd import truncation

# Q is orthonormal to cond(Y)^2 eps at the worst. The sketch gives (1 + 0.71) / (1 - 0.71) = 5.8 at
# full rank, and we accept 10.
_MOST_CONDITION = 10.0

# Eight probes estimate the norm of B - Q R to 1 / sqrt(2 * 8) = 25%.
_PROBES = 8

# The cut and the rounding leave about 10 eps ||B||_F. Above 64, the sketch has missed something.
_MOST_ERROR = 64

# The sketch has errors of 2 or 3 eps in each column, so a shift of 4 eps stands above them.
_SHIFT = 4


class Reduced(NamedTuple):
    """B = Q R + E, where Q = Y W has w orthonormal columns."""

    Y: NDArray | None  #: m x w, unless only R was asked for. It may be B itself.
    W: NDArray
    R: NDArray  #: w x n, and upper trapezoidal

    #: An estimate of ||E||_2 / max_j ||B_j||, from above.
    error: float = 0.0

    #: Q^H Delta, if it was B + Delta that was factored.
    shift: NDArray | None = None

    def projection(self) -> NDArray:
        """Q^H B, which is R without the shift. It has a zero singular value where B has one."""
        return self.R if self.shift is None else self.R - self.shift

    def apply(self, x: NDArray, out: NDArray | None = None) -> NDArray:
        """Q x."""
        assert self.Y is not None
        with subnormals.flushed(widens=self.Y.dtype != self.W.dtype):
            return arrays.matmul(self.Y, arrays.matmul(self.W, x), out)

    def project(self, b: NDArray) -> NDArray:
        """Q^H b."""
        assert self.Y is not None
        return arrays.adjoint_matmul(self.W, arrays.adjoint_matmul(self.Y, b))

    def completed(self, U: NDArray, k: int, *, overwrite: bool = False) -> NDArray:
        """Q U for a unitary U, cut or completed to k <= n orthonormal columns, in the layout of Y.

        Those beyond w are orthogonal to the first n rows of Q, and zero below them. So they cost
        nothing that grows with m. With `overwrite`, the result may take the place of Y.
        """
        assert self.Y is not None
        Y, (w, n) = self.Y, self.R.shape
        if overwrite and k == w and Y.flags.owndata:
            with subnormals.flushed():
                return arrays.multiply_in_place(Y, arrays.matmul(self.W, U))
        found = (np.zeros if k > w else np.empty)((len(Y), k), self.R.dtype, _order(Y))
        self.apply(U[:, :k], found[:, :w])
        if k > w:
            found[:n, w:] = NUMPY.complement(found[:n, :w], w, k)
        return found


def _order(B: NDArray) -> Literal["C", "F"]:
    return "F" if abs(B.strides[0]) < abs(B.strides[1]) else "C"


def pays(m: int, n: int) -> bool:
    """Whether an m x n matrix or its transpose is long."""
    return max(m, n) >= tuning.long_ratio * min(m, n) and m * n >= tuning.long_entries


def qr(B: NDArray, dtype: DType, rng: np.random.Generator, *, basis: bool = True) -> Reduced | None:
    """B is tall, and is worked in `dtype`. Without `basis`, nothing as large as B is stored.

    None leaves it to reflectors: they would be as quick; B is not finite, is near overflow or
    underflow, or has its weight in a few rows; or the sketch was unlucky.
    """
    progress.step("reducing to square")
    with np.errstate(all="ignore"), subnormals.flushed(widens=B.dtype != dtype):
        return _by_gram(B, dtype) or _by_sketch(B, dtype, rng, basis)


def sampled_condition(B: NDArray, dtype: DType) -> float:
    """That of a small part of B, with its columns scaled. Most ill-conditioned matrices show it."""
    width = tuning.long_sample_columns
    factor = cholesky_qr.factor(NUMPY.gram(B[:: len(B) // (8 * width) + 1, :width], dtype))
    return math.inf if factor is None else factor.condition


def _by_gram(B: NDArray, dtype: DType) -> Reduced | None:
    if not sampled_condition(B, dtype) <= 2 * _MOST_CONDITION:
        return None
    factor = cholesky_qr.factor(NUMPY.gram(B, dtype))
    if factor is None or not factor.condition <= _MOST_CONDITION:
        return None
    return Reduced(B, factor.inverse, factor.R)


def _by_sketch(B: NDArray, dtype: DType, rng: np.random.Generator, basis: bool) -> Reduced | None:
    (m, n), limits = B.shape, np.finfo(dtype)
    if n < tuning.long_sketch_order or m * n * n < tuning.long_sketch_flops:
        return None
    Z = sparse_sign.sketch(B, dtype, rng)
    D = arrays.column_norms(Z).astype(limits.dtype)
    if not (arrays.is_safe(D.max(), limits.eps) and D[D > 0].min() > limits.tiny / limits.eps**2):
        return None
    if not D.all() and arrays.column_norms(B)[D == 0].any():  # its entries have cancelled
        return None
    units = np.where(D > 0, D, D.max())
    Z /= units
    if early_stop.may_pay(Z, dtype):
        return _at_low_rank(B, Z, D, units, rng, basis)
    if basis or m >= tuning.long_values_ratio * n:
        return _at_full_rank(B, Z, D, units, rng, basis)
    return None


def _at_full_rank(
    B: NDArray, Z: NDArray, D: NDArray, units: NDArray, rng: np.random.Generator, basis: bool
) -> Reduced | None:
    """Y = B T^-1, by a triangular solve, which is backward stable whatever T is.

    A singular B would give a singular Y. So its diagonal, and that of Z, are moved by rounding:
    what is factored is B + Delta, for a diagonal Delta.
    """
    n, dtype = len(D), Z.dtype
    shifts = _SHIFT * NUMPY.eps(dtype) * np.copysign(1, rng.random(n) - 0.5).astype(D.dtype)
    Z[np.arange(n), np.arange(n)] += shifts
    T = NUMPY.basis(Z)[1]
    divisor = np.asfortranarray(T * units)
    probes = NUMPY.random(n, _PROBES, dtype, rng, gaussian=True) / units[:, None]
    Y_top = np.empty((n, n), dtype)

    def precondition(rows: slice, out: NDArray) -> NDArray:
        image, diagonal = B[rows] @ probes, np.arange(n)[rows]
        out[:] = B[rows]
        out[diagonal - rows.start, diagonal] += (shifts * units)[diagonal]
        if _order(B) == "F":
            lapack.triangle_times(
                divisor, out, lower=False, adjoint=False, inverse=True, left=False
            )
        else:
            lapack.trsm(divisor.T, out.T, lower=True)
        Y_top[diagonal] = out[: len(diagonal)]
        return image

    Y, G, image = _pass(B, n, dtype, precondition, basis)
    C = cholesky_qr.factor(G)
    if C is None or not C.condition <= _MOST_CONDITION or _has_few_heavy_rows(image, n):
        return None
    shift = arrays.matmul(Y_top, C.inverse).conj().T * (shifts * D)
    return Reduced(Y, C.inverse, arrays.matmul(C.R, T) * D, _SHIFT * NUMPY.eps(dtype), shift)


def _at_low_rank(
    B: NDArray, Z: NDArray, D: NDArray, units: NDArray, rng: np.random.Generator, basis: bool
) -> Reduced | None:
    """Y = B P T^-1, by one product. Probes X check it, since B X = Y (T P^H X) must hold."""
    (T, P), (n, dtype) = _row_space(Z, rng), (len(D), Z.dtype)
    rows, X = arrays.matmul(T, P.conj().T), NUMPY.random(n, _PROBES, dtype, rng, gaussian=True)
    W = arrays.solve_triangular(T.T, P.T, lower=True).T * (D > 0)[:, None]
    both, V = np.hstack([W, X]) / units[:, None], arrays.matmul(rows, X)

    def precondition(rows: slice, out: NDArray) -> NDArray:
        out[:], image = np.hsplit((both.T @ B[rows].T).T, [len(T)])  # a quarter faster than B both
        return np.hstack([image, image - out @ V])

    Y, G, images = _pass(B, len(T), dtype, precondition, basis)
    tails, rounding = truncation.tails(NUMPY.row_norms(rows), 0.0), NUMPY.eps(dtype) * n**0.5
    if (C := _leading_factor(G, tails / rounding)) is None:
        return None
    w, (image, residual) = len(C.R), np.hsplit(images, 2)
    error = math.hypot(arrays.norm(residual) * math.sqrt(n / _PROBES), tails[w])
    if not error <= _MOST_ERROR * rounding or _has_few_heavy_rows(image, min(w + 1, n)):
        return None
    M = arrays.matmul(np.hstack([C.R, arrays.adjoint_matmul(C.inverse, G[:w, w:])]), rows) * D
    U, R = NUMPY.basis(M[:, :w])
    R, W = np.hstack([R, U.project(M[:, w:])]), U.project(C.inverse.conj().T).conj().T
    return Reduced(None if Y is None else Y[:, :w], W, R, error)


def _has_few_heavy_rows(image: NDArray, count: int) -> bool:
    """The rows of B X are about as long as those of B. A few heavy ones would hide the others."""
    return heavy_rows.are_fewer(NUMPY.row_norms(image), count)


def _row_space(Z: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """T and P of Z = Q0 T P^H, without the directions that hold only rounding.

    T is the upper triangle after a third QR. Each step brings it nearer to a diagonal, and the
    error in B is eps |T^-1| |T|. The third lowers that from 40 eps to LAPACK's 15.
    """
    negligible = early_stop.ROUNDING * NUMPY.eps(Z.dtype) * arrays.norm(Z)
    work = arrays.workspace(len(Z), Z.shape[1], Z.dtype)
    f = early_stop.qlp(Z, work, rng, adjoint=True, negligible=negligible)
    first = arrays.lower_triangle(f.L)
    tails = truncation.tails(arrays.column_norms(first), f.trailing_norm)
    P, Lh = NUMPY.basis(first[:, : truncation.first_within(tails, negligible)])
    return NUMPY.basis(Lh.conj().T)[1], f.omega.apply(P.matrix())


def _leading_factor(G: NDArray, tails: NDArray) -> cholesky_qr.Factor | None:
    """The factor of G, or of a leading part. `tails` are what each part drops, in eps ||Z||_F.

    If the cut has kept directions that are only rounding in Z, the last columns of Y depend on the
    others. They are dropped too, a few at a time.
    """
    levels = 0, _MOST_ERROR / 8, _MOST_ERROR / 4, _MOST_ERROR / 2
    for w in sorted({int(np.count_nonzero(tails > level)) for level in levels}, reverse=True):
        if w and (factor := cholesky_qr.factor(G[:w, :w])) and factor.condition <= _MOST_CONDITION:
            return factor
    return None


def _pass(
    B: NDArray,
    width: int,
    dtype: DType,
    precondition: Callable[[slice, NDArray], NDArray],
    basis: bool,
) -> tuple[NDArray | None, NDArray, NDArray]:
    """Y, Y^H Y, and what `precondition` returns as it writes each block of Y's rows.

    Each block joins the Gram matrix while it is still in cache.
    """
    (m, n), Y = B.shape, np.empty((len(B), width), dtype, _order(B)) if basis else None
    height = max(tuning.cached_entries // 2 // n, tuning.gram_rows // 2)

    def task(part: slice) -> tuple[NDArray, NDArray]:
        G, images = np.zeros((width, width), NUMPY.double(dtype)), []
        buffer = np.empty((height, width), dtype, _order(B))
        for rows in tiling.by_width(part.stop, height, part.start):
            scheduler.checkpoint()
            block = buffer[: rows.stop - rows.start] if Y is None else Y[rows]
            images.append(precondition(rows, block))
            G += block.conj().T @ block
        return G, np.vstack(images)

    found = scheduler.run(task, tiling.evenly(m, scheduler.limit()), flops=3 * B.size * width)
    return Y, arrays.total(G for G, _ in found).astype(dtype), np.vstack([x for _, x in found])
