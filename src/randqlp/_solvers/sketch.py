"""A matrix of low rank with a gap at the cutoff, by Algorithm 1 at a small width.

The singular values of L = Q^H A P are below those of A, and what its first k left singular
vectors leave of A is above sigma_(k+1). If the cutoff lies between the two, the rank is k.
"""

import math

import numpy as np

from randqlp._backends.base import Explicit
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, lapack, subnormals
from randqlp._qlp import algorithm1
from randqlp._solvers import norm_bounds
from randqlp._solvers.problem import Problem
from randqlp._solvers.triangular import Triangular
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# Each round costs as much as the first, and after three the stopped QLP would have been quicker.
_MOST_ROUNDS = 3


def rank(A: Problem) -> int | None:
    certified = _certified(A, vectors=False)
    return certified.rank if certified else None


def solver(A: Problem) -> Triangular | None:
    return _certified(A, vectors=True)


def _certified(A: Problem, *, vectors: bool) -> Triangular | None:
    """With `vectors`, power iterations go on until the singular vectors are accurate too."""
    guess = _guess(A)
    if guess is None:
        return None
    omega = A.random(guess + tuning.sketch_spare, checks.generator(A.seed), gaussian=False)
    f = algorithm1.from_sketch(A, A.adjoint_multiply(omega), 0, orthonormal=True)
    for _ in range(_MOST_ROUNDS):
        Q, L, P = f.formed()
        U, s, Vh = NUMPY.svd(L)
        threshold = A.threshold(float(s[0]))
        k = threshold.count(s)
        if k > len(s) - tuning.sketch_spare // 2:
            return None
        left = arrays.matmul(Q, U[:, :k])
        right = arrays.matmul(P, Vh[:k].conj().T)
        beyond = _beyond(A, left)
        if not threshold.drops(beyond):
            return None
        coupling = arrays.norm(A.multiply(right) - left * s[:k]) if vectors else 0.0
        if not k or coupling <= math.sqrt(k) * threshold.negligible(s[k - 1] - beyond.upper, A.eps):
            T = np.diag(s[:k]).astype(A.dtype)
            return Triangular(NUMPY, Explicit(NUMPY, left), T, Explicit(NUMPY, right))
        f = algorithm1.from_basis(A, P)
    return None


def _guess(A: Problem) -> int | None:
    """The rank, if the pivots of a strip of A show a gap, and end below the cutoff."""
    m, n = A.shape
    size = max(min(m, n) // tuning.sketch_strip, 1)
    # The strip spans the short side, so that a sparse matrix does not look deficient.
    by_rows = m > n or (m == n and A.a.strides[0] >= A.a.strides[1])
    rows, columns = np.s_[:: m // size, :] if by_rows else np.s_[:, :: n // size]
    if A.weights is None:
        strip = A.a[rows, columns]
    else:
        strip = A.a[rows, columns] * A.weights[columns]
    strip = (strip.T if by_rows else strip)[:, :size]
    norms = arrays.column_norms(strip)  # lines that are nearly zero say nothing of the rank
    strip = np.array(strip[:, norms >= math.sqrt(A.eps) * norms.max()], A.dtype, order="F")
    with subnormals.flushed():
        lapack.getrf(strip)
    pivots = np.sort(abs(strip.diagonal()))[::-1]
    guess = int(np.count_nonzero(pivots > A.cutoff.at(A.norm())))
    if guess + tuning.gap_pivots + 2 > len(pivots) or guess + tuning.sketch_spare > min(m, n):
        return None
    pivots = np.maximum(pivots, A.eps * A.norm())
    before, after, later = (
        pivots[start : start + guess] for start in (0, 2, 2 + tuning.gap_pivots)
    )
    if ((before > tuning.gap_fall * after) & (after < tuning.gap_fall * later)).any():
        return guess
    return None


def _beyond(A: Problem, U: NDArray) -> norm_bounds.NormBounds:
    """The norm of A less its part in the span of U, which bounds the next singular value."""

    def project_out(y: NDArray) -> NDArray:
        return arrays.project_out(U, arrays.project_out(U, y))

    def multiply(x: NDArray) -> NDArray:
        return project_out(A.multiply(x))

    def adjoint_multiply(y: NDArray) -> NDArray:
        return A.adjoint_multiply(project_out(y))

    m, n = A.shape
    maps = (multiply, adjoint_multiply) if m >= n else (adjoint_multiply, multiply)
    return norm_bounds.NormBounds(NUMPY, maps, min(m, n), A.dtype, A.seed)
