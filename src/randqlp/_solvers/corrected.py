"""Solving with a QLP that stopped after w steps.

`f` factors the wide one B of A and A^H, and `K` is the truncated SVD of its L alone. If A is
`tall`, B is A^H.
"""

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, scheduler, tiling
from randqlp._kernels.householder import Reflectors
from randqlp._qlp.early_stop import Stopped
from randqlp._solvers.base import Solver, TallSolver
from randqlp._solvers.triangular import Triangular
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# A pseudoinverse is written in 12 parts for each thread, so that each temporary array is 1 / 12.
_PARTS = 12


class Corrected(TallSolver):
    """For B^H, and a trailing block S that is small beside the cutoff, but not negligible.

    The left vectors U of L are those of [L, E] to second order in ||S|| / cutoff. The right vectors
    lack the rows ``E^H U / sigma``, which are added here.
    """

    refinements = 0  # it is as stable as LAPACK's solver, whose place it takes

    def __init__(self, qlp: Stopped, K: Triangular) -> None:
        super().__init__(NUMPY, K.rank)
        self._qlp = qlp
        self._K = K

    def solve(self, b: NDArray) -> NDArray:
        qlp = self._qlp
        w = qlp.width
        c = qlp.Q.completed().project(b)
        image = np.pad(arrays.matmul(qlp.S, c[w:]), ((w, 0), (0, 0)))
        return qlp.omega.apply(self._K.adjoint_solve(c[:w] + self._K.solve(image)))

    def adjoint_solve(self, b: NDArray) -> NDArray:
        return self._extended(self._K.solve(self._qlp.omega.project(b)))

    def _extended(self, y: NDArray) -> NDArray:
        """From vectors in the row space of K to those in the row space of B."""
        qlp = self._qlp
        below = arrays.adjoint_matmul(qlp.S, self._K.adjoint_solve(y)[qlp.width :])
        return qlp.Q.completed().apply(np.vstack([y, below]))

    def column_space(self) -> NDArray:
        return NUMPY.qr(self._extended(self._K.row_space()))[0]

    def row_space(self) -> NDArray:
        return self._qlp.omega.apply(self._K.column_space())


class Uncorrected(Solver):
    """For a negligible S. `whole` is K between Omega and Q, and does all but `pinv` in place."""

    def __init__(self, f: Stopped, K: Triangular, tall: bool, whole: Triangular) -> None:
        super().__init__(NUMPY, K.rank)
        self._f = f
        self._K = K
        self._tall = tall
        self._whole = whole

    def solve(self, b: NDArray) -> NDArray:
        return self._whole.solve(b)

    def column_space(self) -> NDArray:
        return self._whole.column_space()

    def row_space(self) -> NDArray:
        return self._whole.row_space()

    def null_space(self) -> NDArray:
        return self._whole.null_space()

    def inverse_factor(self) -> NDArray:
        return self._whole.inverse_factor()

    def pinv(self, *, overwrite: bool = False) -> NDArray:
        """With `overwrite`, B^+ = Q K^+ Omega^H takes the place of the QR."""
        if not overwrite:
            return self._whole.pinv()
        del self._whole
        f = self._f
        K = self._K
        (omega,) = f.omega.transforms
        (Q,) = f.Q.transforms
        X = f.packed.T
        w = f.width
        # At a high rank, the factors Z and U would take nearly as much memory as A, or more.
        in_place = False
        if 3 * K.rank > len(f.packed) and isinstance(Q, Reflectors):
            in_place = True
            if np.may_share_memory(K.T, X):
                K.T = arrays.column_major(K.T)
            Q.overwrite_with_columns()
        else:
            Z = K.inverse_factor()
            U = K.column_space()
            omega.apply(U)
            Z = f.Q.apply(Z)
            Uh = arrays.adjoint_in_place(U)

        def task(rows: slice) -> None:
            if in_place:
                adjoint = K.adjoint_solve(X[rows, :w].conj().T)
                omega.apply(adjoint)
                arrays.copy_into(X[rows], arrays.adjoint_in_place(adjoint))
            else:
                np.matmul(Uh.T, Z[rows].T, out=X[rows].T)

        count = (_PARTS if in_place else 1) * scheduler.limit()
        parts = tiling.by_width(len(X), max(len(X) // count, tuning.least_tile))
        scheduler.run(task, parts, flops=2 * X.size * max(K.rank, 1))
        return arrays.adjoint_in_place(X) if self._tall else X
