"""A truncated SVD that is held as a triangle between two orthonormal bases."""

import numpy as np

from randqlp._backends.base import Backend, Basis
from randqlp._kernels import arrays, scheduler, tiling
from randqlp._solvers.base import Solver
from randqlp._support.types import Array

# A large pseudoinverse is formed in this many parts, so that the temporary arrays stay small.
_PARTS, _LEAST_PART = 16, 128


class Triangular(Solver):
    """``left[:, :k] K right[:, :k]^H``, or its adjoint, for the k x k triangle K.

    K is T, or ``[[T, 0], [B, diag(s)]]`` if a `border` (B, s) is given. Only the lower or the
    upper triangle of T is read.
    """

    def __init__(
        self,
        backend: Backend,
        left: Basis,
        T: Array,
        right: Basis,
        *,
        lower: bool = True,
        border: tuple[Array, Array] | None = None,
        adjoint: bool = False,
    ) -> None:
        super().__init__(T.shape[0] + (border[1].shape[0] if border else 0))
        self._backend, self._T, self._lower, self._border = backend, T, lower, border
        self._adjoint = adjoint
        self._left, self._right = (right, left) if adjoint else (left, right)

    def column_space(self) -> Array:
        return self._left.columns(0, self.rank)

    def row_space(self) -> Array:
        return self._right.columns(0, self.rank)

    def null_space(self) -> Array:
        return self._right.columns(self.rank, self._right.rows)

    def left_null_space(self) -> Array:
        return self._left.columns(self.rank, self._left.rows)

    def solve(self, b: Array) -> Array:
        c = self._backend.local(self._left.project(b))[: self.rank, :]
        return self._right.apply(self._divided(c, self._adjoint))

    def adjoint_solve(self, b: Array) -> Array:
        """The same for the adjoint of the matrix."""
        c = self._backend.local(self._right.project(b))[: self.rank, :]
        return self._left.apply(self._divided(c, not self._adjoint))

    def _divided(self, c: Array, adjoint: bool) -> Array:
        """K^-1 c, or K^-H c."""
        backend, n = self._backend, self._T.shape[0]
        if not self._border:
            return backend.divided(self._T, c, lower=self._lower, adjoint=adjoint)
        (B, s), top, bottom = self._border, c[:n, :], c[n:, :]
        if adjoint:
            bottom = bottom / s[:, None]
            top = backend.divided(
                self._T, top - backend.inner(B, bottom), lower=self._lower, adjoint=True
            )
        else:
            top = backend.divided(self._T, top, lower=self._lower, adjoint=False)
            bottom = (bottom - backend.matmul(B, top)) / s[:, None]
        return backend.xp.concat([top, bottom], axis=0)

    def _inverse_columns(self, part: slice) -> Array:
        """These columns of ``right K^-1``."""
        unit = np.eye(self.rank, part.stop - part.start, -part.start)
        c = self._backend.constant(unit, self._T.dtype)
        return self._right.apply(self._divided(c, self._adjoint))

    def pinv(self) -> Array:
        backend, k, m, n = self._backend, self.rank, self._left.rows, self._right.rows
        if 2 * k <= m or not backend.uses_host_memory:
            Z = self._inverse_columns(slice(0, k))
            return backend.matmul(Z, backend.adjoint(self.column_space()))
        # At a high rank, applying the left basis costs less than forming it and multiplying.
        adjoint, width = arrays.workspace(m, n, self._T.dtype), max(n // _PARTS, _LEAST_PART)

        def divide(part: slice) -> None:
            arrays.copy_into(adjoint[part], arrays.adjoint_in_place(self._inverse_columns(part)))

        def rotate(part: slice) -> None:
            adjoint[:, part] = self._left.apply(adjoint[:k, part])

        for task, count in (divide, k), (rotate, n):
            scheduler.run(task, tiling.by_width(count, width), flops=2 * m * k * count)
        return arrays.adjoint_in_place(adjoint)
