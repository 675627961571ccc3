"""The rule by which least squares decides the rank, and the matrix to which it is applied.

A regression's columns come in unrelated units, which do not change the rank. So by default it is
decided with the columns scaled to one size. A cutoff that the caller gives applies to A itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from randqlp._backends.base import Backend
from randqlp._scaling import column_scaling
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers.base import Solver
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.problem import Problem
from randqlp._support.types import Array


class Rule(NamedTuple):
    cutoff: Cutoff
    dtype: Any  #: of the arithmetic
    result_dtype: Any  #: to which the caller will round the solution
    seed: int

    #: The arguments of `scaling.column_weights`. With no `floor`, the columns are not scaled.
    floor: float | None = None
    spread: float = column_scaling.EVEN_COLUMNS
    integer_columns: Callable[[], Array] | None = None

    #: The lower cutoff of double precision, if `cutoff` allows for roundoff in single precision.
    finer: Cutoff | None = None

    #: Whether the heavy rows are known to come from weights. The light rows are then as accurate.
    is_weighted: bool = False

    #: Whether more will be asked of the factors than the solution for the given right-hand sides.
    keeps_factors: bool = False


def rule_for(
    backend: Backend,
    a: Array,
    cutoff: Cutoff | None,
    result_dtype: Any,
    seed: int,
    *,
    data_dtype: Any = None,
    integer_columns: Callable[[], Array] | None = None,
) -> Rule:
    """The caller's cutoff, or else the default. As in NumPy, the work is in double precision.

    If `a` was made from the data, their type and their columns of integers are given too.
    """
    shape = a.shape[-2:]
    dtype = backend.double(a.dtype)
    if cutoff is not None:
        return Rule(cutoff, dtype, result_dtype, seed)
    eps = backend.eps(dtype)
    data_eps = backend.eps(a.dtype if data_dtype is None else data_dtype)
    integers = functools.cache(integer_columns or functools.partial(backend.integer_columns, a))
    finer = cutoffs.for_least_squares(shape, eps, eps)
    coarser = cutoffs.for_least_squares(shape, eps, data_eps)
    rule = Rule(finer, dtype, result_dtype, seed, cutoffs.for_columns(shape, data_eps))
    rule = rule._replace(integer_columns=integers)
    if coarser == finer:
        return rule
    rounded = ~backend.xp.all(
        integers(), axis=-1
    )  # integers carry no roundoff, whatever their type
    if not backend.anywhere(rounded):
        return rule
    if a.ndim > 2 or not backend.is_known(rounded):
        rtol = backend.cast(rounded, backend.real_dtype(dtype)) * (coarser.rtol - finer.rtol)
        coarser = Cutoff(0.0, finer.rtol + rtol)
    return rule._replace(cutoff=coarser, finer=finer)


def column_weights(backend: Backend, norms: Array, rule: Rule) -> Array | None:
    if rule.floor is None:
        return None
    return column_scaling.column_weights(
        backend, norms, rule.floor, rule.spread, rule.integer_columns
    )


class Equilibrated(Problem):
    """The matrix `given`, with its rows times `row_weights` and then its columns scaled."""

    def __init__(
        self,
        backend: Backend,
        given: Array,
        rule: Rule,
        b: Array = None,
        row_weights: Array | None = None,
    ) -> None:
        self.given = given
        self.rule = rule
        self.row_weights = row_weights
        a = given
        if row_weights is not None:
            a = backend.cast(given, rule.dtype) * row_weights[..., None]
        norms = None if rule.floor is None else backend.column_norms(a)
        self.column_weights = weights = column_weights(backend, norms, rule)
        #: Which columns are not zero but are taken as zero, unless none can be.
        self.zeroed = None if weights is None else (weights == 0) & (norms != 0)
        super().__init__(backend, a, rule.cutoff, rule.seed, rule.dtype, weights, norms, b)
        self.result_eps = backend.eps(rule.result_dtype)


class Factors(NamedTuple):
    """`solver` has certified the rank of A."""

    A: Equilibrated
    solver: Solver

    @property
    def is_deficient(self) -> bool:
        return self.A.backend.anywhere(self.solver.rank < min(self.A.shape))


class Solution(NamedTuple):
    x: Array
    rank: Any
    zeroed: Array | None  #: as in `Equilibrated`

    #: What decided the rank. It is None for a stack whose matrices were solved in two ways.
    factors: Factors | None = None

    #: The matrix with its rows as they were given, its solver, and the weights of its columns.
    solved: tuple[Problem, Solver, Array | None] | None = None

    #: For each matrix, whether the cutoff of single precision has cost part of the fit.
    is_underfit: Array | None = None
