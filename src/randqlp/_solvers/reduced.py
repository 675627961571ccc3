"""A long matrix of any condition, by a solver for the small R that `_reduction/tall_skinny.py` reduces it to."""

from collections.abc import Callable
from typing import Any

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._reduction import tall_skinny
from randqlp._solvers import general
from randqlp._solvers.base import Solver, refined
from randqlp._solvers.problem import Problem
from randqlp._support import checks
from randqlp._support.types import NDArray


class Reduced(Solver):
    """A = Q R if A is `tall`, and otherwise A = R Q^H. `small` is the solver for R."""

    def __init__(self, f: tall_skinny.Reduced, R: Problem, small: Solver, tall: bool) -> None:
        super().__init__(NUMPY, small.rank)
        self._f, self._R, self._small, self._tall = f, R, small, tall

    def solve(self, b: NDArray) -> NDArray:
        if self._tall:
            return refined(self._R, self._small, self._f.project(b))
        return self._f.apply(refined(self._R, self._small, b))

    def column_space(self) -> NDArray:
        basis = self._small.column_space()
        return self._f.apply(basis) if self._tall else basis

    def row_space(self) -> NDArray:
        basis = self._small.row_space()
        return basis if self._tall else self._f.apply(basis)

    def null_space(self) -> NDArray:
        return self._small.null_space() if self._tall else super().null_space()

    def inverse_factor(self) -> NDArray:
        Z = self._small.inverse_factor()
        return Z if self._tall else self._f.apply(Z)

    def pinv(self, *, overwrite: bool = False) -> NDArray:
        X = self._small.pinv(overwrite=overwrite)
        return (
            arrays.adjoint_in_place(self._f.apply(X.conj().T)) if self._tall else self._f.apply(X)
        )


def _reduced(A: Problem, basis: bool) -> tuple[tall_skinny.Reduced, Problem] | None:
    """None also if the cutoff is so near rounding that what was dropped could matter."""
    tall = A.shape[0] > A.shape[1]
    B = A.a if tall else A.a.T if A.weights is None else A.array().T
    if (f := tall_skinny.qr(B, A.dtype, checks.generator(A.seed), basis=basis)) is None:
        return None
    R = f.R * A.weights.astype(f.R.real.dtype) if tall and A.weights is not None else f.R
    largest = float(arrays.column_norms(R).max())
    if not tall:  # that was the QR of A^T
        R, f = R.T, f._replace(Y=None if f.Y is None else f.Y.conj(), W=f.W.conj())
    small = Problem(NUMPY, R, A.cutoff, A.seed)
    cutoff = small.threshold(max(largest, general.power_steps(small))).lower
    return (f, small) if f.error * largest <= general.FOR_RANK * cutoff else None


def rank(A: Problem, of_small: Callable[[Problem], Any]) -> Any:
    return None if (found := _reduced(A, False)) is None else of_small(found[1])


def solver(A: Problem, of_small: Callable[[Problem], Solver]) -> Reduced | None:
    if (found := _reduced(A, True)) is None:
        return None
    return Reduced(*found, of_small(found[1]), A.shape[0] > A.shape[1])
