"""Solving with a QLP that stopped after w steps, and inverting it in its own memory.

In `f`, the wide one of A and A^H is ``left [L, E] right^H``. L has w columns, and E is zero above
the rest S. `K` is the truncated SVD of L alone. If A is `tall`, it is the adjoint of all that.
"""

from typing import cast

import numpy as np

from randqlp._backends.implicit import Implicit
from randqlp._kernels import arrays, scheduler, tiling
from randqlp._kernels.householder import Reflectors
from randqlp._qlp.record import Factorization
from randqlp._solvers.base import Solver
from randqlp._solvers.triangular import Triangular
from randqlp._support.types import NDArray

# A pseudoinverse is written in this many parts for each thread, so that the temporary arrays stay
# small. Narrower parts than this would slow the products down.
_PARTS, _LEAST_PART = 12, 64


class Corrected(Solver):
    """For a rest that is small beside the cutoff, but not negligible.

    The left vectors of L are those of [L, E] to second order in ||S|| / cutoff. The right vectors
    lack the rows ``E^H U / sigma``, which are added here.
    """

    refinements = 0  # it is as stable as LAPACK's solver, whose place it takes

    def __init__(self, f: Factorization, K: Triangular, tall: bool) -> None:
        super().__init__(K.rank)
        self._left, self._right, self._w = f.left, f.right.completed(), f.right.width
        self._S, self._K, self._tall = f.T[self._w :, self._w :], K, tall

    def solve(self, b: NDArray) -> NDArray:
        K, S, w = self._K, self._S, self._w
        if self._tall:
            c = self._right.project(b)
            image = np.pad(arrays.matmul(S, c[w:]), ((w, 0), (0, 0)))
            return self._left.apply(K.adjoint_solve(c[:w] + K.solve(image)))
        y = K.solve(self._left.project(b))
        return self._right.apply(np.vstack([y, arrays.adjoint_matmul(S, K.adjoint_solve(y)[w:])]))


class Inverted(Solver):
    """For a negligible rest. ``right K^+ left^H`` takes the place of the QR, which is destroyed."""

    def __init__(self, f: Factorization, K: Triangular, tall: bool) -> None:
        super().__init__(K.rank)
        (omega,), (Q,) = (cast(Implicit, basis).transforms for basis in (f.left, f.right))
        X, w = f.T.T, f.right.width
        in_place = 3 * K.rank > len(f.T) and isinstance(Q, Reflectors)
        if in_place:
            # At a high rank the two factors would take nearly as much memory as A, or more.
            K.T = arrays.column_major(K.T) if np.may_share_memory(K.T, X) else K.T
            cast(Reflectors, Q).overwrite_with_columns()
        else:
            Z, U = K.pinv_factors()
            omega.apply(U)
            Z, Uh = f.right.apply(Z), arrays.adjoint_in_place(U)

        def task(rows: slice) -> None:
            if in_place:
                omega.apply(adjoint := K.adjoint_solve(X[rows, :w].conj().T))
                arrays.copy_into(X[rows], arrays.adjoint_in_place(adjoint))
            else:
                np.matmul(Uh.T, Z[rows].T, out=X[rows].T)

        height = max(len(X) // ((_PARTS if in_place else 1) * scheduler.limit()), _LEAST_PART)
        scheduler.run(task, tiling.by_width(len(X), height), flops=2 * X.size * max(K.rank, 1))
        self._X = arrays.adjoint_in_place(X) if tall else X

    def pinv(self) -> NDArray:
        return self._X
