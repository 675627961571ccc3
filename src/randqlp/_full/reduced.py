"""A tall or wide matrix, through the triangle of its QR."""

from collections.abc import Callable

import numpy as np

from randqlp._algebras.implicit import Implicit
from randqlp._factors.solver import Solver
from randqlp._full.dense import Dense
from randqlp._kernels import householder, subnormals
from randqlp._support.types import NDArray


class Reduced(Solver):
    """A = Q R if A is tall, and A = R^H Q^H if it is wide. `settle` takes on the triangle."""

    def __init__(self, A: Dense, settle: Callable[[Dense], Solver]) -> None:
        self._tall = A.shape[0] > A.shape[1]
        work = A.copy("F") if self._tall else A.copy("C").T
        if not self._tall and work.dtype.kind == "c":
            np.conjugate(work, out=work)
        long, short = work.shape
        with subnormals.flushed():
            transform = householder.factor(work)
        self._Q = Implicit(long, [transform], np.ones(short, work.real.dtype), A.dtype)
        R = np.triu(work[:short])
        self._inner = settle(Dense(R if self._tall else R.conj().T, norm=A.norm()))

    @property
    def rank(self) -> int:
        return self._inner.rank

    def solve(self, b: NDArray) -> NDArray:
        if self._tall:
            return self._inner.solve(self._Q.project(b))
        return self._Q.apply(self._inner.solve(b))

    def pinv(self) -> NDArray:
        X = self._inner.pinv()
        if not self._tall:
            return self._Q.apply(X)
        X = self._Q.apply(X.conj().T)
        return (np.conjugate(X, out=X) if X.dtype.kind == "c" else X).T

    def column_space(self) -> NDArray:
        basis = self._inner.column_space()
        return self._Q.apply(basis) if self._tall else basis

    def row_space(self) -> NDArray:
        basis = self._inner.row_space()
        return basis if self._tall else self._Q.apply(basis)

    def null_space(self) -> NDArray:
        basis, Q = self._inner.null_space(), self._Q
        if self._tall:
            return basis
        whole = np.zeros((Q.rows, Q.rows - self.rank), Q.dtype, order="F")
        whole[: Q.width, : basis.shape[1]] = basis
        np.fill_diagonal(whole[Q.width :, basis.shape[1] :], 1)
        Q.transforms[0].apply(whole)
        return whole
