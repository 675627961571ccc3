"""A factorization split at its rank: the subspaces, least squares and the pseudoinverse."""

import functools
import math
from typing import NamedTuple

import numpy as np

from randqlp._algebras.base import Algebra, Basis, Explicit, Product
from randqlp._factors import rank as ranks
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.pivoted import PivotedQR
from randqlp._factors.record import Factorization
from randqlp._factors.solver import Solver
from randqlp._support.types import Array, NDArray

# Each step costs a QR, and this many cost less than half of an SVD with its vectors.
_MOST_STEPS = 7


class _Core(NamedTuple):
    """The truncated SVD is the first k columns of `left`, times T, times those of `right`."""

    left: Basis
    T: Array
    right: Basis
    lower: bool = True


class Split(Solver):
    """The rank is proved if there is a gap at the cutoff. If not, the SVD of T decides."""

    def __init__(self, f: Factorization, cutoff: Cutoff, proof: ranks.Proof | None = None) -> None:
        self._f, self._algebra, self._cutoff = f, f.algebra, cutoff
        self._proof = proof or ranks.prove(f.algebra, f.local_T, cutoff)

    @functools.cached_property
    def rank(self) -> int:
        if self._proof is not None:
            return self._proof.rank
        return self._cutoff.count(self._algebra.host(self._algebra.exact_values(self._f.local_T)))

    @functools.cached_property
    def _core(self) -> _Core:
        f, algebra, k = self._f, self._algebra, self.rank
        if k in (0, f.right.width):
            return _Core(f.left, f.local_T[:k, :k], f.right)
        if self._proof is not None and (core := _decoupled(f, self._proof)):
            return core
        U, s, Vh = algebra.svd(f.local_T)
        T = algebra.cast(algebra.constant(np.eye(k), s.dtype) * s[:k], U.dtype)
        V = Explicit(algebra, algebra.adjoint(Vh))
        return _Core(
            Product(algebra, f.left, Explicit(algebra, U)), T, Product(algebra, f.right, V)
        )

    def column_space(self) -> Array:
        return self._core.left.columns(0, self.rank)

    def row_space(self) -> Array:
        return self._core.right.columns(0, self.rank)

    def null_space(self) -> Array:
        return self._core.right.columns(self.rank, self._f.shape[1])

    def left_null_space(self) -> Array:
        return self._core.left.columns(self.rank, self._f.shape[0])

    @functools.cached_property
    def _pivoted(self) -> PivotedQR:
        assert self._f.matrix is not None
        return PivotedQR(self._f.matrix)

    def solve(self, b: Array) -> Array:
        f = self._f
        # At full rank, a plain QR spares small rows and coefficients the mixing's rounding.
        if self.rank == min(f.shape) and f.matrix is not None:
            return self._pivoted.solve(b)
        if self.rank == min(f.shape) and f.qr is not None:
            return f.algebra.solve_triangular(f.qr.T, f.qr.left.project(b), lower=False)
        return self._back_substitute(self._core.left.project(b)[: self.rank, :])

    def pinv(self) -> Array:
        algebra = self._algebra
        Qh = algebra.adjoint(self.column_space())
        if self._f.shape[0] <= 2 * self.rank:
            return self._back_substitute(Qh)
        # For a long Q it is cheaper to invert the short side, and multiply once.
        identity = algebra.constant(np.eye(self.rank), self._f.T.dtype)
        return algebra.matmul(self._back_substitute(identity), Qh)

    def _back_substitute(self, c: Array) -> Array:
        _, T, right, lower = self._core
        return right.apply(self._algebra.solve_triangular(T, c, lower=lower))

    def independent_columns(self) -> NDArray:
        # A square block of an orthogonal matrix is as well conditioned as the block
        # opposite, so pivoting on the smaller of the two bases gives the same guarantee.
        n, algebra = self._f.shape[1], self._algebra
        if 2 * self.rank <= n:
            return np.sort(algebra.pivots(algebra.local(self.row_space())))
        return np.setdiff1d(np.arange(n), algebra.pivots(algebra.local(self.null_space())))


def _decoupled(f: Factorization, proof: ranks.Proof) -> _Core | None:
    """Take triangular steps on the first k columns, until the block below T11 is negligible.

    A step multiplies that block by about sigma_(k+1) / sigma_k, and moves it across the
    diagonal, so the work goes on with the adjoint. None means that it shrinks too slowly.
    """
    algebra, k = f.algebra, proof.rank
    lead, T22, bases, before = f.local_T[:, :k], f.local_T[k:, k:], [f.left, f.right], math.inf
    for step in range(_MOST_STEPS + 1):
        coupling, T11 = algebra.number(algebra.norm(lead[k:, :])), lead[:k, :]
        if coupling <= proof.negligible:
            return _Core(
                bases[0], algebra.adjoint(T11) if step % 2 else T11, bases[1], step % 2 == 0
            )
        if step > 1 and coupling * (coupling / before) ** (_MOST_STEPS - step) > proof.negligible:
            break
        Z, R = algebra.basis(lead)
        Z = Z.completed()
        above = algebra.constant(np.zeros((k, T22.shape[0])), T22.dtype)
        rest = algebra.adjoint(Z.project(_stacked(algebra, above, T22)))
        lead, T22, before = (
            _stacked(algebra, algebra.adjoint(R), rest[:, :k]),
            rest[:, k:],
            coupling,
        )
        bases[step % 2] = Product(algebra, bases[step % 2], Z)
    return None


def _stacked(algebra: Algebra, top: Array, bottom: Array) -> Array:
    return algebra.xp.concat([top, bottom], axis=0)
