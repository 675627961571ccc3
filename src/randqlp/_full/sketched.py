"""Settling a matrix of low rank by Algorithm 1 at a small width."""

import math

import numpy as np

from randqlp._algebras.numpy import NUMPY
from randqlp._factors import proof, record
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.proof import Norm
from randqlp._factors.rank import Proof
from randqlp._factors.split import Split
from randqlp._full import lu
from randqlp._full.dense import Dense
from randqlp._kernels import arrays, blas
from randqlp._sketching import algorithm1
from randqlp._support.types import NDArray

# A strip of this share of the matrix is looked at, for 1% of the flops of a product.
_STRIP = 8

# Columns beyond the rank: with these, the residual is within a few times the least possible.
_SPARE = 20

_MOST_ROUNDS = 3


def strip_pivots(A: Dense) -> NDArray:
    """The pivots of some rows and columns. They hint at a low rank, and prove nothing."""
    m, n = A.shape
    size = min(m, n) // _STRIP
    # All of the short side, so that a sparse matrix does not look deficient.
    index = np.s_[:: m // size, :] if m >= n else np.s_[:, :: n // size]
    if m == n and A.a.strides[0] < A.a.strides[1]:
        index = np.s_[:, :: n // size]
    strip = A.a[index] if A.units is None else A.a[index] / A.units[index[1]]
    strip = strip if strip.shape[0] > strip.shape[1] else strip.T
    with blas.serial():
        return lu.factor(np.array(strip[:, :size], A.dtype, order="F")).pivots


def settle(
    A: Dense, guess: int, cutoff: Cutoff, rng: np.random.Generator, *, bases: bool
) -> Split | None:
    """Prove a rank of about `guess`.

    The singular values of L = Q^H A P are below those of A, and what its first k left
    singular vectors leave of A is above sigma_(k+1).
    """
    Y = A.adjoint_multiply(A.random(guess + _SPARE, rng, gaussian=False))
    f = algorithm1.from_sketch(A, Y, 0, orthonormal=True)
    for _ in range(_MOST_ROUNDS):
        Q, L, P = f.formed()
        U, s, Vh = NUMPY.svd(L)
        if (k := cutoff.count(s)) > len(s) - _SPARE // 2:
            return None
        left, right = arrays.matmul(Q, U[:, :k]), arrays.matmul(P, Vh[:k].conj().T)
        rest = _beyond(A, left)
        judge = A.judge(cutoff, float(s[0]))
        kept = float(s[k - 1]) if k else 0.0
        if not judge.drops(rest, kept):
            return None
        if k and kept * proof.SLACK <= cutoff.at(math.hypot(s[0], rest.upper)):
            return None
        coupling = arrays.norm(A.multiply(right) - left * s[:k]) if bases else 0.0
        if coupling <= math.sqrt(k) * judge.negligible(kept - rest.upper, A.eps):
            T = np.diag(s[:k]).astype(A.dtype)
            return Split(record.explicit(NUMPY, left, T, right), cutoff, Proof(k, 0.0))
        f = algorithm1.from_basis(A, P)
    return None


def _beyond(A: Dense, U: NDArray) -> Norm:
    """The norm of A less its part in the span of U, which bounds the next singular value."""

    def outside(y: NDArray) -> NDArray:
        for _ in range(2):
            y = y - arrays.matmul(U, arrays.inner(U, y))
        return y

    maps = lambda x: outside(A.multiply(x)), lambda y: A.adjoint_multiply(outside(y))
    wide = A.shape[0] < A.shape[1]
    return Norm(NUMPY, maps[::-1] if wide else maps, min(A.shape), A.dtype)
