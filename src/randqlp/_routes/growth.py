"""A low-rank approximation to a tolerance: widen the basis, then cut it back.

New columns join the ones already found, so the products that bring them in are further
power iterations for the rest.
"""

import math

import numpy as np

from randqlp._backends.operand import Operand, Residual
from randqlp._result import truncation
from randqlp._result.qlp import QLP, explicit
from randqlp._routes import convergence, full, low_rank, products
from randqlp._routes.request import Request
from randqlp._support.types import NDArray

# Products narrower than this are bound by memory, and hardly cheaper.
_FIRST_WIDTH = 48

# The decay seen so far predicts the rank; it is trusted within these factors of the width.
_LEAST_GROWTH = 1.5
_MOST_GROWTH = 4

# In units of eps ||A||: the error that forming the factors adds, the error that is surely
# all rounding, and the tolerance below which the result is checked against A itself.
_ROUNDING = 3
_FLOOR = 16
_DOUBTFUL = 300


def factor(A: Operand, tol: float, request: Request) -> QLP:
    """The approximation of the smallest rank found that meets `tol`."""
    limit = min(A.shape) if request.rank is None else request.rank
    if tol >= 1 or min(A.shape) == 0:
        return full.empty(A, low_rank.norm_of(A))
    wide, rest = _grow(A, tol, limit, request)
    f = _cut_back(A, wide, rest, tol, limit)
    errors = A.algebra.host(f._errors)
    if errors[-1] > tol * errors[0]:
        k = len(errors) - 1
        reason = f"That is the limit of {A.dtype}."
        if errors[-1] > _DOUBTFUL * A.algebra.eps(A.dtype) * errors[0]:
            reason = "Raise rank= to go further." if k == limit else "The sketch has no more columns."
        truncation.warn_unmet(tol, errors[-1] / errors[0], k, reason)
    return f


def _grow(A: Operand, tol: float, limit: int, request: Request) -> tuple[QLP, Residual]:
    """A factorization that holds the answer, and its error."""
    algebra, size, eps = A.algebra, min(A.shape), A.algebra.eps(A.dtype)
    widest = max(low_rank.width_for(A, limit, request), 1)
    wanted = min(_FIRST_WIDTH, widest)
    sketch = low_rank.open_sketch(A, wanted, request, 1)
    history = convergence.History(A)
    Qbar, width, previous = None, 0, math.inf
    while True:
        if wanted > width:
            if low_rank.nearly_full(A, wanted, request):
                if A.is_dense:
                    return full.factor(A, request), Residual(0.0, 0.0)
                wanted = size
            wanted = min(wanted, sketch.limit)
            A.require_room(wanted)
            Y = sketch.take(wanted - width)
            Y = Y if Qbar is None else algebra.join([Qbar, Y])
            factors = products.from_sketch(A, Y, request.power_iterations or 0, orthonormal=True)
            history = convergence.History(A)
        else:
            factors = products.from_basis(A, Qbar)
        width, s = factors.L.shape[0], history.record(factors)

        # While the smallest value is above the target, the error is too, and goes unmeasured.
        known = A.norm() or convergence.tails(s, 0.0)[0]
        last = width >= min(widest, sketch.limit)
        measure = last or s[-1] <= max(tol, _FLOOR * eps) * known
        rest = convergence.outside(A, factors, s, tol * known, measure=measure)
        norm = convergence.tails(s, rest.value)[0]
        k = None
        if measure or rest.bound > 0:
            k = truncation.first_within(convergence.tails(s, rest.bound), _target(tol, eps) * norm)
        if k is None and measure and s[-1] <= _FLOOR * eps * norm:
            if rest.value <= _FLOOR * eps * norm or rest.value > 0.9 * previous:
                break  # only rounding error is left
            previous = rest.value

        aim = min(_predicted(s, rest.value, tol * norm) if k is None else k, limit)
        wanted = min(low_rank.width_for(A, aim, request), sketch.limit)
        # Half the extra columns will do, rather than a round for the sake of a few more.
        if not last and (k is None or width < (aim + wanted) / 2):
            wanted = min(max(wanted, width + 1), widest)
        elif width == size or _settled(history, s, rest.value, min(aim, width), k, request):
            break
        else:
            wanted = min(wanted, width)
        Qbar = factors.P
        if wanted < width:
            Qbar = algebra.matmul(Qbar, truncation.small_svd(algebra, algebra.local(factors.L))[2][:, :wanted])
            width = wanted
        del factors
    if not measure and rest.bound == 0:
        rest = convergence.outside(A, factors, s, tol * known, measure=True)
    return explicit(algebra, factors.Q, factors.L, factors.P), rest


def _target(tol: float, eps: float) -> float:
    """The relative error to aim at, so that rounding cannot carry it past `tol`."""
    return math.sqrt(max(tol**2 - (_ROUNDING * eps) ** 2, 0.0)) * (1 - 16 * eps)


def _predicted(s: NDArray, rest: float, target: float) -> int:
    """The rank at which the error should reach `target`, if it goes on as a power law."""
    width = len(s)
    near, far = (convergence.tails(s, rest)[i] for i in (width // 4, width // 2))
    growth = float(_MOST_GROWTH)
    if near > far > target > 0:
        doublings = math.log(far / target) / math.log(near / far)
        growth = 2 ** min(doublings - 1, math.log2(_MOST_GROWTH))
    return math.ceil(width * max(growth / _LEAST_GROWTH if growth == _MOST_GROWTH else growth, 1))


def _settled(
    history: convergence.History, s: NDArray, rest: float, aim: int, k: int | None, request: Request
) -> bool:
    """Whether further iteration could take no more than a few columns off the rank."""
    if request.power_iterations is not None or history.rounds >= low_rank.MOST_ROUNDS or aim == 0:
        return True
    allowed = low_rank.allowance(s, rest, aim, history.rounds, request)
    if k is not None and k == aim:
        allowed = min(2 * allowed, math.sqrt(0.02 * k + 1) * s[k - 1])
    return history.remaining(aim) <= allowed


def _cut_back(A: Operand, wide: QLP, rest: Residual, tol: float, limit: int) -> QLP:
    """The smallest part of `wide` that meets `tol`, or else the best that can be had."""
    algebra, eps = A.algebra, A.algebra.eps(A.dtype)

    def smallest(values: NDArray) -> tuple[int, float]:
        norm = convergence.tails(values, rest.value)[0]
        # Columns that hold less than the rounding error are not worth keeping.
        target = max(_target(tol, eps), eps) * norm
        k = truncation.first_within(convergence.tails(values, rest.bound), target)
        if k is None:
            noise = min(rest.value, _FLOOR * eps * norm)
            k = truncation.first_within(convergence.tails(values, 0.0), noise)
        return min(len(values) if k is None else k, limit), target

    # Where L's own columns end in a gap, they are already the best, and its SVD is spared.
    L = wide._local_L
    k, target = smallest(algebra.host(algebra.column_norms(L)))
    diagonal = algebra.host(algebra.xp.abs(algebra.xp.linalg.diagonal(L)))
    if wide._complete and k < limit + (k == len(diagonal)) and np.all(diagonal[:k] > 10 * target):
        f = wide.truncate(rank=k)
    else:
        svd = truncation.small_svd(algebra, L)
        f = low_rank.cut(wide, smallest(algebra.host(svd[1]))[0], rest.value, svd)

    error = f._residual
    Q, L, P = f._Q.matrix(), f._L, f._P.matrix()
    if tol < _DOUBTFUL * eps:
        error = A.residual(Q, algebra.matmul(P, algebra.adjoint(L))).value
    return explicit(algebra, Q, L, P, error)
