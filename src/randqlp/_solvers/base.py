"""What every factorization provides once it has found the rank."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from randqlp._backends.base import Backend
from randqlp._kernels import arrays, tiling
from randqlp._solvers.problem import Problem
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray


class NeedsDenseCopy(Exception):
    """A sparse matrix cannot be kept so. The message completes the words "because ..."."""


class Solver(ABC):
    """The truncated SVD of a matrix or a stack, without the singular vectors themselves.

    Every method may be called, in any order and any number of times.
    """

    #: Whether the part of A that is kept is so well conditioned, or is factored so exactly,
    #: that refinement gives an accurate solution however much its rows differ in size.
    tolerates_heavy_rows = False

    #: Whether a sparse solver's solution is to be taken although some rows are heavy.
    refines_each_row = False

    #: The steps of iterative refinement that `solve` needs after it.
    refinements = 1

    def __init__(self, backend: Backend, rank: Any) -> None:
        self.backend = backend
        self.rank = rank

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """The least-squares solution of least norm, for each column of `b`."""

    @abstractmethod
    def column_space(self) -> Array: ...

    @abstractmethod
    def row_space(self) -> Array: ...

    def null_space(self) -> Array:
        return self.complement(self.row_space())

    def complement(self, basis: Array) -> Array:
        """An orthonormal basis of all that is orthogonal to `basis`."""
        return self.backend.complement(basis, basis.shape[-1], basis.shape[-2])

    def pinv(self, *, overwrite: bool = False) -> Array:
        """With `overwrite`, it may take the memory of the factors, whose last use that is."""
        U = self.column_space()
        return self.backend.matmul(self.solve(U), self.backend.adjoint(U))

    def inverse_factor(self) -> Array:
        """The pseudoinverse, but for any orthonormal factor on its right."""
        return self.solve(self.column_space())

    def inverse_row_norms(self, rows: NDArray) -> NDArray:
        """The norms of the rows of the pseudoinverse that this mask selects."""
        return arrays.column_norms(self.inverse_factor()[rows].T)

    def inverse_rows(self, rows: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """These rows of the pseudoinverse, in blocks: their indices, and their transposes."""
        X = self.pinv()
        for part in tiling.by_width(len(rows), max(len(rows) // 4, tuning.copy_tile // 8)):
            yield rows[part], X[rows[part]].T

    def padded_row_space(self) -> tuple[Array, Array | None]:
        """For a stack whose ranks differ: the bases padded with zeros, and the columns in use."""
        return self.row_space(), None


class TallSolver(Solver):
    """A solver for a tall matrix B, which can also serve the wide B^H, through `Adjoint`."""

    @abstractmethod
    def adjoint_solve(self, b: Array) -> Array:
        """(B^H)^+ b."""


class Adjoint(Solver):
    """The solver for a wide A = B^H, from that for B."""

    def __init__(self, tall: TallSolver) -> None:
        super().__init__(tall.backend, tall.rank)
        self._tall = tall
        self.tolerates_heavy_rows = tall.tolerates_heavy_rows
        self.refinements = tall.refinements

    def solve(self, b: Array) -> Array:
        return self._tall.adjoint_solve(b)

    def column_space(self) -> Array:
        return self._tall.row_space()

    def row_space(self) -> Array:
        return self._tall.column_space()

    def pinv(self, *, overwrite: bool = False) -> Array:
        return arrays.adjoint_in_place(self._tall.pinv(overwrite=overwrite))

    def inverse_factor(self) -> Array:
        return self.pinv()


def oriented(tall: TallSolver, is_tall: bool) -> Solver:
    """The solver for A, from that for the tall one of A and A^H."""
    return tall if is_tall else Adjoint(tall)


def refined(A: Problem, solver: Solver, b: Array) -> Array:
    """The solver's solution, after the steps of iterative refinement that it asks for."""
    y = solver.solve(b)
    for _ in range(solver.refinements):
        y = y + solver.solve(b - A.multiply(y))
    return y
