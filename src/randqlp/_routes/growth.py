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
from randqlp._routes.convergence import tails
from randqlp._routes.request import Request
from randqlp._support import progress
from randqlp._support.types import Array, NDArray

# Products narrower than this are bound by memory, and hardly cheaper.
_FIRST_WIDTH = 48

# The decay seen so far predicts the rank, but is trusted only this far past the width.
_MOST_GROWTH = 2.5

# In units of eps ||A||: an error that is surely all rounding, the most that rounding has
# been seen to add (in the SVD of L), and the tolerance below which that could matter.
_FLOOR = 16
_MOST_ROUNDING = 1000
_DOUBTFUL = 100_000

# How often a cut that misses the tolerance through rounding is moved.
_RETRIES = 3


def factor(A: Operand, tol: float, request: Request) -> QLP:
    """The approximation of the smallest rank found that meets `tol`."""
    limit = min(A.shape) if request.rank is None else request.rank
    if tol >= 1 or min(A.shape) == 0:
        return full.empty(A, low_rank.norm_of(A))
    wide, rest = _Growth(A, tol, limit, request).run()
    f = _cut_back(A, wide, rest, tol, limit)
    errors = A.algebra.host(f._errors)
    if errors[-1] > tol * errors[0]:
        k, reached = len(errors) - 1, errors[-1] / errors[0]
        reason = "Raise rank= to go further." if k == limit else "The sketch has no more columns."
        if reached <= _MOST_ROUNDING * A.algebra.eps(A.dtype):
            reason = f"That is the limit of {A.dtype}."
        truncation.warn_unmet(tol, reached, k, reason)
    return f


class _Growth:
    """Iterates until the basis holds the answer with columns to spare, and has settled."""

    def __init__(self, A: Operand, tol: float, limit: int, request: Request) -> None:
        self.A, self.tol, self.limit, self.request = A, tol, limit, request
        self.eps = A.algebra.eps(A.dtype)
        A.require_room(1)
        self.sketch = low_rank.open_sketch(A, _FIRST_WIDTH, request, 1)
        self.widest = min(max(low_rank.width_for(A, limit, request), 1), self.sketch.limit)
        self.history = convergence.History(A)
        self.last_error = math.inf

    def run(self) -> tuple[QLP, Residual]:
        """A factorization that holds the answer, and its error."""
        A, algebra, request = self.A, self.A.algebra, self.request
        Qbar, width, wanted = None, 0, min(_FIRST_WIDTH, self.widest)
        while True:
            if wanted <= width:
                factors = products.from_basis(A, Qbar)
            elif not low_rank.nearly_full(A, wanted, request):
                factors = self._widened(Qbar, wanted - width)
            elif A.is_dense:
                return full.factor(A, request), Residual(0.0, 0.0)
            else:
                factors = self._widened(Qbar, min(A.shape) - width)
            width, s = factors.L.shape[0], self.history.record(factors)
            rest = self._error(factors, s)
            if (next_width := self._next_width(s, rest)) is None:
                return explicit(algebra, factors.Q, factors.L, factors.P), rest or Residual(
                    0.0, 0.0
                )
            Qbar, wanted = factors.P, next_width
            if wanted < width:
                V = truncation.small_svd(algebra, algebra.local(factors.L))[2]
                Qbar, width = algebra.matmul(Qbar, V[:, :wanted]), wanted
            del factors  # so that only one long block is held at a time

    def _widened(self, Qbar: Array | None, count: int) -> products.Factors:
        A = self.A
        A.require_room(count + (0 if Qbar is None else Qbar.shape[1]))
        Y = self.sketch.take(count)
        Y = Y if Qbar is None else A.algebra.join([Qbar, Y])
        self.history = convergence.History(A)
        return products.from_sketch(A, Y, self.request.power_iterations or 0, orthonormal=True)

    def _error(self, factors: products.Factors, s: NDArray) -> Residual | None:
        """The error of the whole basis; None if it is not worth a pass, as more must come."""
        target = self.tol * (self.A.norm() or tails(s, 0.0)[0])
        measure = len(s) >= self.widest or s[-1] <= max(target, _FLOOR * self.eps * s[0])
        rest = convergence.outside(self.A, factors, s, target, measure=measure)
        return rest if measure or rest.bound > 0 else None

    def _next_width(self, s: NDArray, rest: Residual | None) -> int | None:
        """The width of the next round, or None if there need be none."""
        width, error = len(s), rest.value if rest else 0.0
        norm = tails(s, error)[0]
        k = None
        if rest is not None:
            k = truncation.first_within(tails(s, rest.bound), _aim(self.tol, self.eps) * norm)
            if k is None and self._only_rounding_is_left(s[-1] / norm, error / norm):
                return None
        rank = min(_predicted(s, error, self.tol * norm) if k is None else k, self.limit)
        wanted = min(low_rank.width_for(self.A, rank, self.request), self.widest)
        # Half the extra columns will do, rather than a round for the sake of a few more.
        if width < self.widest and (k is None or width < (rank + wanted) / 2):
            return min(max(wanted, width + width // 4 + 1), self.widest)
        if width == min(self.A.shape) or self._settled(s, error, min(rank, width), k == rank):
            return None
        return min(wanted, width)

    def _only_rounding_is_left(self, smallest: float, error: float) -> bool:
        stalled, self.last_error = error > 0.9 * self.last_error, error
        return smallest <= _FLOOR * self.eps and (stalled or error <= _FLOOR * self.eps)

    def _settled(self, s: NDArray, error: float, k: int, met: bool) -> bool:
        """Whether further iteration could take no more than a few columns off the rank."""
        rounds = self.history.rounds
        if self.request.power_iterations is not None or rounds >= low_rank.MOST_ROUNDS or k == 0:
            return True
        allowed = low_rank.allowance(self.A, s, error, k, rounds, self.request)
        if met:
            allowed = min(2 * allowed, math.sqrt(0.02 * k + 1) * s[k - 1])
        return self.history.remaining(k) <= allowed


def _aim(tol: float, eps: float) -> float:
    """The relative error to aim at, so that ordinary rounding cannot carry it past `tol`."""
    return max(tol - _FLOOR / 2 * eps, tol / 2, eps)


def _predicted(s: NDArray, rest: float, target: float) -> int:
    """The rank at which the error should reach `target`, if it goes on as a power law."""
    width, growth = len(s), _MOST_GROWTH
    near, far = (tails(s, rest)[i] for i in (width // 4, width // 2))
    if near > far > target > 0:
        doublings = math.log(far / target) / math.log(near / far)
        growth = 2 ** min(doublings - 1, math.log2(_MOST_GROWTH))
    return math.ceil(width * max(growth, 1))


def _needs_measuring(A: Operand, wide: QLP, tol: float, error: float) -> bool:
    """Whether the relative error that was worked out for the result could be wrong."""
    eps = A.algebra.eps(A.dtype)
    if A.norm() is None:  # probes are too coarse to see rounding in a larger error
        return tol < _MOST_ROUNDING * eps
    subtracted = not wide._complete and convergence.resolves(tol, eps)
    return tol < _DOUBTFUL * eps or (subtracted and not convergence.resolves(error, eps))


def _cut_back(A: Operand, wide: QLP, rest: Residual, tol: float, limit: int) -> QLP:
    """The smallest part of `wide` that meets `tol`, or else the best that can be had."""
    algebra, eps, L = A.algebra, A.algebra.eps(A.dtype), wide._local_L
    values = algebra.host(algebra.column_norms(L))
    norm = tails(values, rest.value)[0]
    target = _aim(tol, eps) * norm

    def smallest(values: NDArray, rest: float) -> int:
        k = truncation.first_within(tails(values, rest), target)
        if k is None:  # then all is kept but what is lost in rounding anyway
            k = truncation.first_within(tails(values, 0.0), min(rest, _FLOOR * eps * norm))
        return min(k or 0, limit)

    # Where L's own columns end in a gap, they are already the best, and its SVD is spared.
    k = smallest(values, rest.bound)
    diagonal = algebra.host(algebra.xp.abs(algebra.xp.linalg.diagonal(L)))
    svd = None
    if not (
        wide._complete and tails(values, 0.0)[k] <= target < diagonal[:k].min(initial=np.inf) / 10
    ):
        svd = truncation.small_svd(algebra, L)
        values = algebra.host(svd[1])
        k = smallest(values, rest.bound)

    for _ in range(_RETRIES):
        f = wide.truncate(rank=k) if svd is None else low_rank.cut(wide, k, rest.value, svd)
        Q, L, P, error = f._Q.matrix(), f._L, f._P.matrix(), f._residual
        if not _needs_measuring(A, wide, tol, algebra.scalar(error) / (norm or 1.0)):
            break
        progress.step("measuring the error")
        error = algebra.scalar(A.error_of(Q, L, P).value)
        if error <= tol * norm:
            break
        rounding = error * math.sqrt(max(1 - (tails(values, 0.0)[k] / error) ** 2, 0.0))
        if (further := smallest(values, 1.05 * rounding)) <= k:
            break
        k = further
    return explicit(algebra, Q, L, P, error)
