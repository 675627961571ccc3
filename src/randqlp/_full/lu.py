"""Settling a square matrix by LU: full rank, or a small null space.

LU's pivots do not reveal the rank and its error can grow, so nothing is taken on trust.
The factors are only a candidate inverse X, which probes test against A itself:
if ``||I - A X|| <= miss < 1``, then ``sigma_min(A) >= (1 - miss) / ||X||``.
"""

import math
from typing import NamedTuple

import numpy as np

from randqlp._algebras.numpy import NUMPY
from randqlp._factors import proof
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.proof import Judge, Norm
from randqlp._factors.solver import Solver
from randqlp._full.dense import LARGE, Dense
from randqlp._kernels import arrays, lapack
from randqlp._support.types import NDArray

# A candidate that misses by more than this is not refined, but handed on.
_MOST_MISS = 0.25

# Beyond this share of the size, a null space is cheaper by QR.
_MOST_NULLITY = 0.2

# From this size an LU costs under a tenth of the SVD. Below it, one is not tried for a
# relative cutoff this high, which few square matrices clear.
_CHEAP, _HIGH_CUTOFF = 1500, 0.003

_PROBES_OVERSTATE = math.sqrt(proof.PROBES) / proof.LEAST_LENGTH

_MOST_REFINEMENTS = 8
_NULL_REFINEMENTS = 3


class LU(NamedTuple):
    packed: NDArray
    order: NDArray

    @property
    def pivots(self) -> NDArray:
        return np.abs(self.packed.diagonal())

    def solve(self, b: NDArray) -> NDArray:
        return lapack.wrapped("getrs", b.dtype)(self.packed, self.order, b)[0]

    def adjoint_solve(self, b: NDArray) -> NDArray:
        return lapack.wrapped("getrs", b.dtype)(self.packed, self.order, b, 2)[0]


def factor(a: NDArray) -> LU:
    """The LU of the column-major `a`, in its memory."""
    packed, order, _ = lapack.wrapped("getrf", a.dtype)(a, 1)
    return LU(packed, order)


class Eliminated(Solver):
    """A, by an LU that inverts it on its range. M and N span its left and right null spaces."""

    def __init__(
        self, A: Dense, lu: LU, miss: float, null: tuple[NDArray, NDArray] | None = None
    ) -> None:
        self._A, self._lu, self._miss, self._null = A, lu, miss, null

    @property
    def is_accurate(self) -> bool:
        return self._null is None

    @property
    def rank(self) -> int:
        return self._A.shape[0] - (self._null[0].shape[1] if self._null else 0)

    def solve(self, b: NDArray) -> NDArray:
        # Each step multiplies the error by `miss` or less, and the first makes LU stable.
        steps = 1
        if self._miss > (root := math.sqrt(self._A.eps)):
            steps = min(math.ceil(math.log(root, self._miss)), _MOST_REFINEMENTS)
        x = self._solve(b)
        for _ in range(steps):
            x += self._solve(b - self._A.multiply(x))
        return x

    def _solve(self, b: NDArray) -> NDArray:
        if self._null is None:
            return self._lu.solve(b)
        M, N = self._null
        return _without(N, self._lu.solve(_without(M, b)))

    def pinv(self) -> NDArray:
        """It is made in the memory of the LU, and so is the last thing to ask for."""
        A, (packed, order) = self._A, self._lu
        with A.threads():
            if self._null is not None:
                # The LU at hand can be far worse conditioned than A. That of A + s M N^H is not.
                (M, N), s = self._null, A.norm() / math.sqrt(self.rank)
                packed, order = factor(_plus_product(arrays.copy_into(packed, A.a), s, M, N))
            X = lapack.wrapped("getri", A.dtype)(packed, order, _GETRI_BLOCK * len(order), 1)[0]
            if self._null is not None:
                X = _plus_product(X, -1, N, arrays.inner(X, N))
                X = _plus_product(X, -1, arrays.matmul(X, M), M)
        return X

    def column_space(self) -> NDArray:
        return self._beside(0)

    def row_space(self) -> NDArray:
        return self._beside(1)

    def _beside(self, side: int) -> NDArray:
        n = self._A.shape[0]
        if self._null is None:
            return np.eye(n, dtype=self._A.dtype)
        return NUMPY.complement(self._null[side], n - self.rank, n)

    def null_space(self) -> NDArray:
        return self._null[1] if self._null else np.empty((self.rank, 0), self._A.dtype)


# The block size that LAPACK's getri asks for.
_GETRI_BLOCK = 64


def _without(basis: NDArray, x: NDArray) -> NDArray:
    return x - arrays.matmul(basis, arrays.inner(basis, x))


def _plus_product(c: NDArray, s: float, u: NDArray, v: NDArray) -> NDArray:
    """c + s u v^H, in the memory of the column-major `c`."""
    return lapack.wrapped("gemm", c.dtype)(s, u, v, 1, c, trans_b=2, overwrite_c=True)


def has_a_chance(A: Dense, cutoff: Cutoff) -> bool:
    """Whether the cutoff leaves room for a proof, or an LU costs too little to matter."""
    n = A.shape[0]
    if n < LARGE:  # the first bound overstates the condition number by at least this much
        return cutoff.at(A.norm()) * n * _PROBES_OVERSTATE < A.norm()
    return n >= _CHEAP or cutoff.at(A.norm()) < A.norm() * _HIGH_CUTOFF


def settle(A: Dense, lu: LU, cutoff: Cutoff, *, bases: bool) -> Eliminated | None:
    """Prove the rank from the LU of A, which may be changed. `bases`: both null spaces too."""
    n, norm, pivots = A.shape[0], A.norm(), lu.pivots
    if n >= LARGE:
        # Rounding leaves pivots of thousands of eps ||A|| where there should be zeros.
        tiny = np.flatnonzero(pivots <= A.eps**0.55 * norm)
        if 0 < len(tiny) <= _MOST_NULLITY * n:
            saved = lu.packed[tiny, tiny]
            if solver := _deflated(A, lu, tiny, A.judge(cutoff), bases):
                return solver
            lu.packed[tiny, tiny] = saved
    smallest = float(pivots[pivots.argmin()])
    if smallest <= A.eps * norm or smallest <= cutoff.at(norm / math.sqrt(n)):
        return None
    probes = proof.probes(n, A.dtype)
    image = lu.solve(probes)
    size = arrays.norm(image) / proof.LEAST_LENGTH
    if not size * A.eps * norm < n:  # where even the test could overflow
        return None
    miss = arrays.norm(A.multiply(image) - probes) / proof.LEAST_LENGTH
    if not _is_stable(A, miss, size):
        return None
    if size * cutoff.at(norm) < 1 - miss or (
        n >= LARGE and A.judge(cutoff).keeps(_inverse_norm(A, lu, miss, size))
    ):
        return Eliminated(A, lu, miss)
    return None


def _is_stable(A: Dense, miss: float, size: float) -> bool:
    """Whether the LU has the backward error of a matrix without growth, and inverts A."""
    return miss <= min(_MOST_MISS, (8 + A.shape[0] / 16) * A.eps * A.norm() * size)


def _inverse_norm(A: Dense, lu: LU, miss: float, size: float) -> Norm:
    maps = lambda x: lu.solve(x) / (1 - miss), lambda x: lu.adjoint_solve(x) / (1 - miss)
    return Norm(NUMPY, maps, A.shape[0], A.dtype, (0.0, size / (1 - miss)))


def _deflated(A: Dense, lu: LU, tiny: NDArray, judge: Judge, bases: bool) -> Eliminated | None:
    """Prove that the null space has one direction for each tiny pivot.

    Raising those d pivots by s gives the LU of B = A + s F E^H, where E holds those columns
    of the identity, and F those of the lower factor. A change of rank d leaves
    sigma_(n-d)(A) >= sigma_min(B), and the null spaces lie in B^-1 F and B^-H E.
    """
    n, d, s = A.shape[0], len(tiny), A.norm() / math.sqrt(A.shape[0])
    lu.packed[tiny, tiny] += s
    E = np.zeros((n, d), A.dtype, order="F")
    E[tiny, np.arange(d)] = 1
    F = np.where(np.arange(n)[:, None] > tiny, lu.packed[:, tiny], E)
    F = lapack.wrapped("laswp", A.dtype)(F, lu.order, inc=-1)

    probes = proof.probes(n, A.dtype)
    image = lu.solve(probes)
    size = arrays.norm(image) / proof.LEAST_LENGTH
    if not size * A.eps * A.norm() < n:
        return None
    miss = arrays.norm(A.multiply(image) + s * arrays.matmul(F, image[tiny]) - probes)
    miss /= proof.LEAST_LENGTH
    if not (_is_stable(A, miss, size) and judge.keeps(inverse := _inverse_norm(A, lu, miss, size))):
        return None

    kept = 1 / inverse.upper
    null = [
        NUMPY.qr(lu.adjoint_solve(E))[0],
        NUMPY.qr(arrays.solve_triangular(lu.packed, E, lower=False))[0],
    ]
    sides = [(1, A.multiply, lu.solve), (0, A.adjoint_multiply, lu.adjoint_solve)]
    for side, multiply, solve in sides if bases else sides[:1]:
        for attempt in range(_NULL_REFINEMENTS):
            image = multiply(null[side])
            rest = proof.of_matrix(NUMPY, image)
            converged = rest.upper <= math.sqrt(d) * judge.negligible(kept, A.eps)
            if (converged or not bases) and judge.drops(rest, kept):
                break
            if attempt == _NULL_REFINEMENTS - 1:
                return None
            null[side] = NUMPY.qr(null[side] - solve(_without(null[1 - side], image)))[0]
    return Eliminated(A, lu, miss, (null[0], null[1]))
