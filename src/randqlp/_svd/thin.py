"""The thin SVD of a dense matrix: reduce it, and give the small factor to LAPACK.

B is the tall one of A and A^T::

    B = Q R P^H        R = U_R diag(s) V_R^H        U = Q U_R        V = P V_R

A matrix that cannot be reduced goes to LAPACK as it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY, numpys_svd
from randqlp._kernels import arrays, lapack
from randqlp._reduction.plan import Job, Plan, plan
from randqlp._reduction.reduce import Reduction, reduce
from randqlp._scaling import heavy_rows
from randqlp._support import checks, progress
from randqlp._support.types import DType, NDArray
from randqlp._svd import zeros

#: The first k singular vectors of one side, as columns. It may be called only once.
Vectors = Callable[[int], NDArray]


class SVD(NamedTuple):
    """All min(m, n) values, and the means to form only the vectors that are wanted."""

    s: NDArray
    U: Vectors

    #: The conjugates of the right vectors, so that the transpose is Vh.
    conjugate_V: Vectors

    #: U^H b for the values that are not roundoff, if that can be had without forming U. b has the
    #: type of U.
    project: Callable[[NDArray], NDArray] | None = None

    def Vh(self, k: int) -> NDArray:
        return self.conjugate_V(k).T


def svd(a: NDArray, rng: np.random.Generator) -> SVD:
    """In double precision, for a matrix of a LAPACK type that is not empty. It is checked here."""
    reduced = reduced_svd(a, plan(a.shape, Job.VECTORS), rng)
    if reduced is not None:
        return reduced
    _checked_norm(a)
    U, s, Vh = numpys_svd(_tall(a).astype(NUMPY.double(a.dtype), copy=False), False)
    return _oriented(a, SVD(s, lambda k: U[:, :k], lambda k: Vh[:k].T))


def reduced_svd(a: NDArray, plan: Plan, rng: np.random.Generator) -> SVD | None:
    """The same, or None if no reduction of the plan succeeds."""
    reduction = reduce(_tall(a), NUMPY.double(a.dtype), plan, rng)
    if reduction is None:
        return None
    return _oriented(a, _of_reduction(reduction))


def right_svd(B: NDArray, rng: np.random.Generator, dtype: DType) -> SVD:
    """The values and the right vectors of a tall B, which is reduced in `dtype`.

    They are those of its R. The left vectors of the result are not B's.
    """
    reduction = reduce(B, dtype, plan(B.shape, Job.RIGHT_VECTORS), rng)
    if reduction is None:
        return svd(B.astype(dtype, copy=False), rng)
    return svd(_padded(reduction.projection()), rng)


def values(a: NDArray, dtype: DType, rng: np.random.Generator) -> NDArray:
    """The singular values alone, worked in `dtype`."""
    s = reduced_values(a, dtype, plan(a.shape, Job.VALUES), rng)
    if s is not None:
        return s
    norm = _checked_norm(a)
    a = a.astype(dtype, copy=False)
    if norm < float(np.finfo(dtype).max):
        return NUMPY.library_svdvals(a)
    return lapack.svd("gesdd", a, False, False)  # which scales it by its largest entry


def reduced_values(
    a: NDArray, dtype: DType, plan: Plan, rng: np.random.Generator
) -> NDArray | None:
    """The same, or None if no reduction of the plan succeeds."""
    reduction = reduce(_tall(a), dtype, plan, rng)
    if reduction is None:
        return None
    s = NUMPY.library_svdvals(_padded_if_graded(reduction.projection()))
    return zeros.completed(s, a)


def _tall(a: NDArray) -> NDArray:
    return a if a.shape[0] >= a.shape[1] else a.T


def _oriented(a: NDArray, of_tall: SVD) -> SVD:
    s = zeros.completed(of_tall.s, a)
    if a.shape[0] >= a.shape[1]:
        return of_tall._replace(s=s)
    return SVD(s, of_tall.conjugate_V, of_tall.U)


def _checked_norm(a: NDArray) -> float:
    norm = arrays.norm(a)
    if not math.isfinite(norm):
        checks.finite(a)
    return norm


def _padded(R: NDArray) -> NDArray:
    """R, with rows of zeros to make it square."""
    w, n = R.shape
    return np.pad(R, ((0, n - w), (0, 0)))


def _padded_if_graded(R: NDArray) -> NDArray:
    """If its columns are badly scaled, R is padded to the triangle that LAPACK would have had.

    The small values then keep the same digits.
    """
    w, n = R.shape
    if w < n and NUMPY.is_uneven(arrays.column_norms(R), heavy_rows.RATIO):
        return _padded(R)
    return R


def _of_reduction(reduction: Reduction) -> SVD:
    progress.step("SVD of the triangle")
    Q = reduction.Q
    P = reduction.P
    w = len(reduction.R)
    R = _padded_if_graded(reduction.projection())
    U_R, s, Vh_R = NUMPY.library_svd(R, full=True)
    if len(R) > w:  # the vectors for the rows of zeros are of no use
        U_R = NUMPY.qr(U_R[:w, :w])[0]
        s = s[:w]
    elif reduction.shift is not None:
        s = _unlifted(s, R)

    def U(k: int) -> NDArray:
        return Q.rotated(((U_R, 0),)).columns(0, k)

    def conjugate_V(k: int) -> NDArray:
        if P is None:
            return Vh_R[:k].T
        V = P.rotated(((Vh_R.conj().T, 0),)).columns(0, k)
        return arrays.adjoint_in_place(V).T

    def project(b: NDArray) -> NDArray:
        return arrays.adjoint_matmul(U_R, Q.project(b))

    return SVD(s, U, conjugate_V, project)


def _unlifted(s: NDArray, R: NDArray) -> NDArray:
    """Divide and conquer lifts the values of R that are below roundoff to 2 or 3 eps sigma_1.

    Programs cut at eps, so they are lowered towards those of an SVD without vectors. Programs also
    divide by them, so none is lowered by more than a factor of 16.
    """
    is_roundoff = s <= checks.ROUNDOFF * NUMPY.eps(s.dtype) * s[0]
    if not is_roundoff.any():
        return s
    lowered = np.clip(NUMPY.library_svdvals(R), s / 16, s)
    return np.where(is_roundoff, lowered, s)
