"""A tall-skinny matrix of any condition, or its transpose: reduce it, and solve with the small R.

If A = Q R, then A^+ = R^+ Q^H. If A = R Q^H, then A^+ = Q R^+.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from randqlp._backends.base import Basis, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._reduction.jobs import Job
from randqlp._reduction.plan import plan
from randqlp._reduction.reduce import reduce, to_square
from randqlp._reduction.tall_skinny import TallBasis
from randqlp._solvers import general
from randqlp._solvers.base import Solver, refined
from randqlp._solvers.problem import Problem
from randqlp._support import checks
from randqlp._support.types import Array


class _Factors(NamedTuple):
    Q: TallBasis | Basis
    R: Problem


class _Reduced(Solver):
    """`small` is the solver for R.

    It may be one that has no adjoint, such as LAPACK's. So a wide A cannot go by `base.Adjoint`.
    """

    def __init__(self, factors: _Factors, small: Solver) -> None:
        super().__init__(small.backend, small.rank)
        self._Q, self._R = factors
        self._small = small


class Tall(_Reduced):
    """A = Q R."""

    def solve(self, b: Array) -> Array:
        return refined(self._R, self._small, self._Q.project(b))

    def column_space(self) -> Array:
        return self._Q.apply(self._small.column_space())

    def row_space(self) -> Array:
        return self._small.row_space()

    def null_space(self) -> Array:
        return self._small.null_space()

    def inverse_factor(self) -> Array:
        return self._small.inverse_factor()

    def pinv(self, *, overwrite: bool = False) -> Array:
        X = self._small.pinv(overwrite=overwrite)
        adjoint = arrays.adjoint_in_place if self.backend.uses_host_memory else self.backend.adjoint
        return adjoint(self._Q.apply(self.backend.adjoint(X)))


class Wide(_Reduced):
    """A = R Q^H."""

    def solve(self, b: Array) -> Array:
        return self._Q.apply(refined(self._R, self._small, b))

    def column_space(self) -> Array:
        return self._small.column_space()

    def row_space(self) -> Array:
        return self._Q.apply(self._small.row_space())

    def inverse_factor(self) -> Array:
        return self._Q.apply(self._small.inverse_factor())

    def pinv(self, *, overwrite: bool = False) -> Array:
        return self._Q.apply(self._small.pinv(overwrite=overwrite))


def rank(A: Problem, of_small: Callable[[Problem], Any]) -> Any:
    factors = _factors(A, Job.RANK)
    return None if factors is None else of_small(factors.R)


def solver(A: Problem, of_small: Callable[[Problem], Solver]) -> Solver | None:
    factors = _factors(A, Job.SOLVE)
    if factors is None:
        return None
    kind = Tall if A.shape[0] > A.shape[1] else Wide
    return kind(factors, of_small(factors.R))


def _factors(A: Problem, job: Job) -> _Factors | None:
    """None also if the cutoff is so near roundoff that what the reduction drops could matter."""
    if A.kind is Kind.DEVICE:
        return _factors_on_device(A, job)
    is_tall = A.shape[0] > A.shape[1]
    if is_tall:
        B = A.a  # the weights of its columns go into R
    elif A.weights is None:
        B = A.a.T
    else:
        B = A.array().T
    reduction = reduce(NUMPY, B, A.dtype, plan(B.shape, A.dtype, job), checks.generator(A.seed))
    if reduction is None:
        return None
    Q = reduction.Q
    R = reduction.R
    assert isinstance(Q, TallBasis)
    if is_tall and A.weights is not None:
        R = R * A.weights.astype(R.real.dtype)
    largest_column = float(arrays.column_norms(R).max())
    if not is_tall:  # that was the QR of A^T
        Q = Q.conjugate()
        R = R.T
    small = Problem(NUMPY, R, A.cutoff, A.seed)
    cutoff = small.threshold(max(largest_column, general.power_steps(small))).lower
    if not reduction.error * largest_column <= general.FOR_RANK * cutoff:
        return None
    return _Factors(Q, small)


def _factors_on_device(A: Problem, job: Job) -> _Factors | None:
    reduced = to_square(A.backend, A.a, A.dtype, job, checks.generator(A.seed))
    if reduced is None:
        return None
    Q, S = reduced
    return _Factors(Q, Problem(A.backend, S, A.cutoff, A.seed))
