"""Which factorizations are tried on each kind of matrix, and in which order.

Each either proves the rank or declines. The sketch, Cholesky and LU are shortcuts for matrices
with a gap at the cutoff, and give up early on any other. A long matrix is reduced to a small one,
which comes back here. The QLP is the general solver. LAPACK's SVD never declines.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from randqlp._backends.base import Kind
from randqlp._kernels import arrays
from randqlp._reduction import tall_skinny
from randqlp._solvers import cholesky, general, lu, reduced, sketch, svd
from randqlp._solvers.base import Solver
from randqlp._solvers.problem import Problem
from randqlp._solvers.sparse import deflated
from randqlp._support.tuning import tuning


class Method(NamedTuple):
    #: The rank alone, which takes less work than a solver does. None declines.
    rank: Callable[[Problem], Any]

    solver: Callable[[Problem], Solver | None]

    #: Whether it can work on a matrix at all.
    accepts: Callable[[Problem], bool] = lambda A: True

    #: Whether an m x n matrix is large enough for it to beat the SVD.
    pays: Callable[[int, int], bool] = lambda m, n: True


def _can_be_squared(A: Problem) -> bool:
    """LAPACK's SVD scales any other matrix by itself."""
    return arrays.is_safe(A.norm(), A.eps)


def _can_be_mixed(A: Problem) -> bool:
    """A cutoff below eps sigma_1 asks about exact zeros, which mixing turns into rounding."""
    return _can_be_squared(A) and A.cutoff.at(A.norm()) >= A.eps * A.norm()


def _can_be_mixed_on_a_device(A: Problem) -> bool:
    if not (A.a.ndim == 2 and all(A.backend.is_known(x) for x in (A.a, *A.cutoff))):
        return False
    norm = 1.0 if A.cutoff.rtol >= A.eps else A.backend.number(A.backend.norm(A.a))
    return bool(A.cutoff.at(norm) >= A.eps * norm)


def _methods(A: Problem) -> Iterator[Method]:
    return (each for each in METHODS[A.kind].values() if each.pays(*A.shape) and each.accepts(A))


def rank(A: Problem) -> Any:
    """The rank of a matrix that is not empty, or that of each in a stack."""
    return next(found for method in _methods(A) if (found := method.rank(A)) is not None)


def solver(A: Problem) -> Solver:
    """A solver for the same."""
    return next(found for method in _methods(A) if (found := method.solver(A)) is not None)


_SVD = Method(svd.rank, svd.SVD)

METHODS: dict[Kind, dict[str, Method]] = {
    Kind.DENSE: {
        "sketch": Method(
            sketch.rank,
            sketch.solver,
            _can_be_mixed,
            lambda m, n: min(m, n) >= tuning.sketch_order and not tall_skinny.pays(m, n),
        ),
        "cholesky": Method(
            cholesky.rank,
            cholesky.solver,
            _can_be_squared,
            lambda m, n: m != n and m * n * min(m, n) > tuning.cholesky_flops,
        ),
        "lu": Method(
            lu.rank,
            lu.solver,
            lambda A: A.shape[0] == A.shape[1] and _can_be_squared(A),
            lambda m, n: n >= tuning.lu_order,
        ),
        "long": Method(
            functools.partial(reduced.rank, of_small=rank),
            functools.partial(reduced.solver, of_small=solver),
            lambda A: A.shape[0] != A.shape[1] and _can_be_mixed(A),
            lambda m, n: (
                tall_skinny.pays(m, n) and max(m, n) >= tuning.long_values_ratio * min(m, n)
            ),
        ),
        "qlp": Method(general.rank, general.solver, _can_be_mixed, general.pays),
        "gelsd": Method(svd.rank, svd.gelsd, lambda A: A.b is not None),
        "svd": _SVD,
    },
    Kind.STACK: {"svd": _SVD},
    Kind.SPARSE: {"deflated": Method(deflated.rank, deflated.solver)},
    Kind.DEVICE: {
        "full qlp": Method(
            general.rank_by_products,
            general.solver_by_products,
            _can_be_mixed_on_a_device,
            lambda m, n: min(m, n) > tuning.device_qlp_order,
        ),
        "svd": _SVD,
    },
    Kind.CLUSTER: {"full qlp": Method(general.rank_by_products, general.solver_by_products)},
}
