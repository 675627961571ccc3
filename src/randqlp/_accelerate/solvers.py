"""The solver behind the originals' `pinv`, `orth` and `null_space` of one matrix."""

from typing import TYPE_CHECKING

from randqlp._accelerate import conditions
from randqlp._backends.numpy import NUMPY
from randqlp._reduction import plan
from randqlp._solvers.cutoff import Cutoff
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

if TYPE_CHECKING:
    from randqlp._solvers.base import Solver

_UNCERTIFIED = "single precision, with values near or below the cutoff"


def solver(a: NDArray, cutoff: Cutoff) -> "Solver":
    """For an original that works in the precision of `a`.

    Our SVDs are in double precision, so beside one in single their gain is `single_share`. That of
    the QLP's window is no gain either, unless the rank is low. So we fall back in place of those.
    """
    # They are much of our code, and a tall SVD needs none of them.
    from randqlp._solvers import dispatch
    from randqlp._solvers.problem import Problem

    A = Problem(NUMPY, a, cutoff, checks.seed(0))
    if a.dtype == NUMPY.double(a.dtype) or plan.is_clear(tuning.single_share):
        return dispatch.solver(A)
    if conditions.may_have_low_rank(a, a.dtype):
        suitable = {dispatch.SKETCH, dispatch.EARLY_STOP}
    else:
        suitable = {dispatch.SKETCH, dispatch.LU, dispatch.CHOLESKY, dispatch.REDUCTION}
    certified = dispatch.solver_among(A, suitable)
    if certified is None:
        conditions.require_safe(a)
        raise conditions.FallBack(_UNCERTIFIED)
    return certified
