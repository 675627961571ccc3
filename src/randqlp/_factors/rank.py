"""Proving the rank of a lower triangular L in n^2 flops.

For a split after column k, sigma_k >= sigma_min(L11) and sigma_(k+1) <= ||L22||. If the
cutoff lies between those two, the rank is k.
"""

from typing import NamedTuple

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._factors import proof
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.proof import Judge, Map, Norm
from randqlp._support.types import Array, NDArray

# After a single QR, up to this many diagonal entries past the rank can be above the cutoff.
_LATE = 8

# Products that bring the lower bound on sigma_1 within about a fifth of it.
_ROUGH_PRODUCTS = 4


class Proof(NamedTuple):
    rank: int
    negligible: float  #: the coupling across the split that can be ignored


def prove(algebra: Algebra, L: Array, cutoff: Cutoff) -> Proof | None:
    """The rank, if the diagonal suggests one that can be proved."""
    eps, diagonal = (
        algebra.eps(L.dtype),
        algebra.host(algebra.xp.abs(algebra.xp.linalg.diagonal(L))),
    )
    largest = proof.of_matrix(algebra, L, float(diagonal.max(initial=0)))
    if largest.upper <= cutoff.at(largest.lower):
        return Proof(0, 0.0)
    if not proof.is_safe(largest.upper, eps):
        return None
    for _ in range(_ROUGH_PRODUCTS):
        doubtful = (diagonal > cutoff.at(largest.lower)) & (diagonal <= cutoff.at(largest.upper))
        if doubtful.any() and not largest.is_final:
            largest.tighten()
    judge = Judge(cutoff, largest)
    for k in _candidates(diagonal, cutoff.at(largest.lower)):
        if (gap := _gap(algebra, L, k, judge)) is not None:
            return Proof(k, judge.negligible(gap, eps))
    return None


def _candidates(diagonal: NDArray, cutoff: float) -> list[int]:
    """Where the diagonal first meets the cutoff, and its steepest fall just before that."""
    last = int(np.argmin(np.append(diagonal > cutoff, False)))
    first = max(last - _LATE, 0)
    near = diagonal[first : last + 1]
    if len(near) < 2:
        return [last]
    steepest = first + 1 + int(np.argmin(near[1:] / near[:-1]))
    return [last] if steepest == last else [last, steepest]


def _gap(algebra: Algebra, L: Array, k: int, judge: Judge) -> float | None:
    """A lower bound on sigma_k - sigma_(k+1), if the cutoff is proved to lie between them."""
    if k == 0:
        return 0.0 if judge.drops(judge.largest, 0.0) else None
    L11, L21, L22 = L[:k, :k], L[k:, :k], L[k:, k:]

    def solve(x: Array) -> Array:
        return algebra.solve_triangular(L11, x, lower=True)

    def adjoint_solve(x: Array) -> Array:
        return algebra.conj(algebra.solve_triangular(L11.T, algebra.conj(x), lower=False))

    inverse = Norm(algebra, (solve, adjoint_solve), k, L.dtype)
    if not judge.keeps(inverse):
        return None
    kept = 1 / inverse.upper
    if k == L.shape[0]:
        return kept
    rest = proof.of_matrix(algebra, L22)
    if not judge.drops(rest, kept):
        W = (
            lambda x: algebra.matmul(L21, solve(x)),
            lambda y: adjoint_solve(algebra.inner(L21, y)),
        )
        if not judge.drops(rest := _deflated(algebra, L22, W, k), kept):
            return None
    return kept - rest.upper


def _deflated(algebra: Algebra, L22: Array, W: tuple[Map, Map], k: int) -> Norm:
    """A sharper bound on sigma_(k+1), for an L22 that is far too large in a few directions.

    With W = L21 L11^-1, the row y^H [-W, I] takes L to [0, y^H L22]. Its squared length is
    at least ||y||^2 + ||F^H y||^2, where F = W Z for any orthonormal Z. So the norm of
    (I + F F^H)^(-1/2) L22 is a bound too, and Z is aimed at those directions.
    """
    xp, d = algebra.xp, L22.shape[0]
    aim = algebra.random(
        d, min(proof.PROBES, k), L22.dtype, np.random.default_rng(0), gaussian=True
    )
    aim = algebra.matmul(L22, aim)
    U, s, _ = algebra.svd(W[0](algebra.qr(W[1](aim))[0]))
    shares = algebra.cast(1 - 1 / xp.sqrt(1 + s * s), L22.dtype)[:, None]

    def shrunk(y: Array) -> Array:
        return y - algebra.matmul(U, shares * algebra.inner(U, y))

    maps = lambda x: shrunk(algebra.matmul(L22, x)), lambda y: algebra.inner(L22, shrunk(y))
    return Norm(algebra, maps, d, L22.dtype)
