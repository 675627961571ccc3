"""A matrix or a stack of full rank whose rows and columns may have any sizes."""

import numpy as np

from randqlp._backends.base import Backend
from randqlp._scaling import heavy_rows
from randqlp._solvers.base import Solver
from randqlp._solvers.problem import Problem
from randqlp._support.types import Array


class SortedQR(Solver):
    """B W = Q R, for the tall one B of `a` and its adjoint. W scales, and permutes or rotates.

    In a stack, only the columns `kept` of B need be independent, and the others must be zero.
    With `even`, the columns of B are left unscaled, as those that come from a basis can be.
    """

    refinements = 0

    def __init__(
        self,
        backend: Backend,
        a: Array,
        kept: Array | None = None,
        *,
        tall: bool,
        even: bool = False,
    ) -> None:
        super().__init__(backend, min(a.shape[-2:]))
        self._a = a
        self._tall = tall
        xp = backend.xp
        B = a if tall else backend.adjoint(a)
        rows = B.shape[-2]
        if kept is not None:  # a further row for each unused column holds its unknown at zero
            size = backend.largest(backend.column_norms(B))
            size = xp.where(kept, 0 * size, xp.where(size > 0, size, 1 + size))
            eye = backend.constant(np.eye(B.shape[-1]), B.dtype)
            B = xp.concat([B, eye * size[..., None, :]], axis=-2)
        scales = (
            backend.constant(np.ones(B.shape[-1]), B.dtype) if even else _units(backend, B, tall)
        )[..., None]
        Q, self._R, W = backend.pivoted_qr(B * backend.transposed(scales))
        self._W = scales * W
        self.Q = Q[..., :rows, :]

    def solve(self, b: Array) -> Array:
        """The solution, refined once."""
        x = self._solve(b)
        return x + self._solve(b - self.backend.matmul(self._a, x))

    def _solve(self, b: Array) -> Array:
        backend = self.backend
        Q = self.Q
        R = self._R
        W = self._W
        if self._tall:
            return W @ backend.substitute(
                R, backend.adjoint_matmul(Q, b), lower=False, adjoint=False
            )
        return backend.matmul(
            Q, backend.substitute(R, backend.adjoint_matmul(W, b), lower=False, adjoint=True)
        )

    def _identity(self) -> Array:
        return self.backend.constant(np.eye(self.rank), self._R.dtype)

    def column_space(self) -> Array:
        return self.Q if self._tall else self._identity()

    def row_space(self) -> Array:
        return self._identity() if self._tall else self.Q

    def inverse_factor(self) -> Array:
        R = self._R
        eye = self._identity()
        if self._tall:
            return self._W @ self.backend.substitute(R, eye, lower=False, adjoint=False)
        return self._solve(eye)


class OnSubspace(Solver):
    """The same for A on the span of V, where it has full rank."""

    refinements = 0

    def __init__(self, A: Problem, V: Array, kept: Array | None) -> None:
        super().__init__(A.backend, V.shape[-1])
        self._V = V
        self._qr = SortedQR(A.backend, A.multiply(V), kept, tall=True, even=True)

    def solve(self, b: Array) -> Array:
        return self._V @ self._qr.solve(b)

    def column_space(self) -> Array:
        return self._qr.Q

    def row_space(self) -> Array:
        return self._V

    def inverse_factor(self) -> Array:
        return self._V @ self._qr.inverse_factor()


def _units(backend: Backend, B: Array, tall: bool) -> Array:
    """Weights that bring the columns of B to one size, once any heavy rows of A are scaled down."""
    rows = heavy_rows.weights(backend, backend.row_norms(B), 0.0) if tall else None
    norms = backend.column_norms(B if rows is None else B * backend.cast(rows, B.dtype)[..., None])
    ratios = backend.largest(norms) / backend.xp.where(norms > 0, norms, 1.0)
    return backend.cast(2.0 ** backend.xp.round(backend.xp.log2(ratios)), B.dtype)
