"""A factorization of a traced matrix: a constant record, and formulas for all that it gives."""

import functools
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from randqlp._algebras.differentiable import Differentiable
from randqlp._factors import record, spectrum, truncation
from randqlp._factors.record import Factorization
from randqlp._gradients import inverse, subspace
from randqlp._gradients.subspace import LEAST_GAP, NO_GAP, Leading
from randqlp._solvers.base import Solver
from randqlp._support.types import Array

_SINGULAR = (
    "the factors of a singular matrix are not differentiable past its rank. Differentiate "
    "solve, pinv, a subspace, or qlp(a, rank=k) instead."
)
_REPEATED = (
    "singular values that are repeated or zero do not determine their vectors. Differentiate "
    "to_array(), a subspace, or a symmetric function of the values instead."
)

# A diagonal entry of L, or a singular value, below this many eps ||A|| is rounding error.
ROUNDING = 4


class Tracked(ABC):
    """`constant` holds the values."""

    def __init__(self, algebra: Differentiable, constant: Factorization) -> None:
        self.algebra, self.constant = algebra, constant
        self._leading = functools.lru_cache(1)(self._find_leading)

    @abstractmethod
    def matrix(self) -> Array:
        """Q L P^H."""

    @abstractmethod
    def factors(self) -> tuple[Array, Array, Array]: ...

    @abstractmethod
    def svd(self) -> tuple[Array, Array, Array]:
        """U, s and V, with phases as they fall."""

    @abstractmethod
    def _column_norms(self) -> Array:
        """Those of L."""

    @abstractmethod
    def _squared_norm(self, scale: Array) -> Array:
        """That of A / scale."""

    def singular_values(self) -> Array:
        if spectrum.is_exact(self.constant.right.width):
            return self.svd()[1]
        return spectrum.singular_values(self.algebra, self.factors()[1])

    def errors(self, value: Array) -> Array:
        """The squares are ||A||^2 less the columns of L, whatever becomes of the later ones."""
        algebra, xp, norms = self.algebra, self.algebra.xp, self._column_norms()
        known = algebra.cast(value, norms.dtype)
        scale = xp.where(known[0] > 0, known[0], 1.0)
        taken = xp.cumulative_sum((norms / scale) ** 2, include_initial=True)
        squares = algebra.attach((known / scale) ** 2, self._squared_norm(scale) - taken)
        # Like any norm, an error that is zero gets the derivative zero.
        zero = known <= ROUNDING * self.constant.eps * scale
        return algebra.attach(
            value, xp.where(zero, 0.0, scale * xp.where(zero, 1.0, squares) ** 0.5)
        )

    def rephased_svd(self) -> tuple[Array, Array, Array]:
        U, s, V = self.svd()
        V, phases = truncation.rephased(self.algebra, V)
        return U / phases, s, self.algebra.adjoint(V)

    def truncated(self, k: int, errors: Array) -> Factorization:
        """`truncation.leading`, from the first k columns of P alone."""
        algebra, xp, P = self.algebra, self.algebra.xp, self.factors()[2][:, :k]
        Z, R = algebra.qr(xp.flip(self.matrix() @ P, axis=1))
        parts = xp.flip(Z, axis=1), xp.flip(R, axis=(0, 1)), P
        cut = truncation.leading(self.constant, k)
        Q, L, P = (algebra.attach(x, y) for x, y in zip(cut.formed(), parts, strict=True))
        return record.explicit(algebra, Q, L, P, errors[k], cut.complete)

    def _find_leading(self, solver: Solver) -> Leading:
        return subspace.of_solver(self.algebra, self.matrix(), solver, self.algebra.publish)

    def solve(self, solver: Solver, b: Array) -> Array:
        A, x = self.matrix(), solver.solve(self.algebra.detached(b))
        b, wide = self.algebra.cast(b, A.dtype), self.algebra.cast(x, A.dtype)
        return self.algebra.attach(x, inverse.solution(self._leading(solver), A, b, wide))

    def pinv(self, solver: Solver) -> Array:
        return inverse.pinv(self._leading(solver), self.matrix())

    def coefficients(self, columns: Array) -> Array:
        """Those of all the columns, in terms of these."""
        A = self.matrix()
        Q, R = self.algebra.qr(A[:, columns])
        return self.algebra.solve_triangular(R, self.algebra.inner(Q, A), lower=False)

    def subspace(self, solver: Solver, name: str, basis: Array) -> Array:
        return inverse.subspace(self._leading(solver), self.matrix(), name, basis)


class Taped(Tracked):
    """The factors have derivatives of their own. `a` is the matrix, if it is factored in full."""

    def __init__(self, f: Factorization, dtype: Any, a: Array = None) -> None:
        algebra = f.algebra
        assert isinstance(algebra, Differentiable)
        Q, L, P = (algebra.cast(algebra.detached(x), dtype) for x in f.formed())
        super().__init__(
            algebra, record.explicit(algebra, Q, L, P, algebra.detached(f.residual), f.complete)
        )
        self._taped, self._a = f, a

    def matrix(self) -> Array:
        if self._a is not None:
            return self._a
        Q, L, P = self._taped.formed()
        return Q @ (L @ self.algebra.adjoint(P))

    def _lost(self) -> Array:
        """The columns past the rank. A QR's derivative is right up to the first of them."""
        algebra, xp, L = self.algebra, self.algebra.xp, self.constant.T
        tiny = abs(xp.linalg.diagonal(L)) <= ROUNDING * self.constant.eps * algebra.norm(L)
        return xp.cumulative_sum(xp.astype(tiny, xp.int32)) > 0

    def factors(self) -> tuple[Array, Array, Array]:
        (Q, L, P), lost, watch = self._taped.formed(), self._lost(), self.algebra.watch
        return (
            watch(Q, lost, _SINGULAR),
            watch(L, lost[:, None], _SINGULAR),
            watch(P, lost, _SINGULAR),
        )

    def svd(self) -> tuple[Array, Array, Array]:
        if self._a is not None:
            return _svd(self.algebra, self._a, self.constant.eps)
        Q, L, P = self._taped.formed()
        U, s, V = _svd(self.algebra, L, self.constant.eps)
        return Q @ U, s, P @ V

    def subspace(self, solver: Solver, name: str, basis: Array) -> Array:
        if solver.rank < self.constant.right.width or "null" in name:
            return super().subspace(solver, name, basis)
        return self.algebra.attach(basis, self.factors()[0 if name == "column_space" else 2])

    def _column_norms(self) -> Array:
        if self._a is None:
            return self.algebra.column_norms(self._taped.T)
        P = self.algebra.xp.where(self._lost(), 0.0, self._taped.right.matrix())
        return self.algebra.column_norms(self._a @ P)

    def _squared_norm(self, scale: Array) -> Array:
        whole = self._taped.T if self._a is None else self._a
        return _square(self.algebra, whole / scale) + (self._taped.residual / scale) ** 2


class Truncated(Tracked):
    """The truncated SVD of `source`, which is `a` or a projection of it."""

    def __init__(
        self, algebra: Differentiable, constant: Factorization, a: Array, source: Array
    ) -> None:
        super().__init__(algebra, constant)
        self._a, self._source, xp = a, source, algebra.xp
        V0, L = (algebra.cast(x, a.dtype) for x in (constant.right.matrix(), constant.T))
        s = xp.real(xp.linalg.diagonal(L))
        noise = ROUNDING * constant.eps * algebra.norm(s[:, None])
        self._zero = s <= noise
        inverses = 1 / xp.where(self._zero, xp.where(noise > 0, noise, 1.0), s)
        W = algebra.constant(np.eye(len(s)), a.dtype) * inverses
        self._subspace = Leading(algebra, source, V0, W)

    def _basis(self) -> Array:
        V = self.algebra.watch(self._subspace.basis(self._source), self._zero, NO_GAP)
        return inverse.orthonormal(self.algebra, V)

    def matrix(self) -> Array:
        V = self._basis()
        return (self._source @ V) @ self.algebra.adjoint(V)

    def svd(self) -> tuple[Array, Array, Array]:
        V = self._basis()
        U, s, turn = _svd(self.algebra, self._source @ V, self.constant.eps)
        return U, s, V @ turn

    def factors(self) -> tuple[Array, Array, Array]:
        algebra, (U, s, Vh) = self.algebra, self.rephased_svd()
        return U, algebra.constant(np.eye(len(s)), U.dtype) * s, algebra.adjoint(Vh)

    def singular_values(self) -> Array:
        return _values(self.algebra, self._source @ self._basis(), self.constant.eps)[0]

    _column_norms = singular_values

    def _squared_norm(self, scale: Array) -> Array:
        return _square(self.algebra, self._a / scale)


def _square(algebra: Differentiable, x: Array) -> Array:
    return algebra.xp.sum(algebra.xp.real(algebra.conj(x) * x))


def _values(algebra: Differentiable, B: Array, eps: float) -> tuple[Array, Array]:
    """The singular values, and which of them are as good as equal to the next, or to zero."""
    xp, s = algebra.xp, algebra.library_svdvals(B)
    known = algebra.detached(s)
    tied = known - xp.concat([known[1:], 0 * known[:1]]) <= LEAST_GAP**0.5 * eps * known[:1]

    def differs(derivative: Array) -> Array:
        here, after = derivative[:-1], derivative[1:]
        return abs(here - after) > eps**0.5 * (abs(here) + abs(after))

    return algebra.watch(s, tied[:-1], _REPEATED, differs), tied


def _svd(algebra: Differentiable, B: Array, eps: float) -> tuple[Array, Array, Array]:
    """The library's SVD, with a warning wherever its derivative would be nonsense."""
    (U, _, Vh), (s, tied) = algebra.library_svd(B, full=False), _values(algebra, B, eps)
    doubtful = algebra.xp.any(tied)  # its formulas spread a division by zero to every vector
    U, V = (algebra.watch(x, doubtful, _REPEATED) for x in (U, algebra.adjoint(Vh)))
    return U, s, V


def of_record(f: Factorization) -> Tracked | None:
    """For factors that come with derivatives, as they do out of a compiled function."""
    if not isinstance(f.algebra, Differentiable):
        return None
    traced = any(map(f.algebra.is_traced, (*f.formed(), f.residual)))
    return Taped(f, f.T.dtype) if traced else None
