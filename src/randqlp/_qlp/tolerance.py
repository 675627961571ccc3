"""The stopping rule for a tolerance: widen the basis, then cut it back.

New columns join the ones already found, so the products that bring them in are further
power iterations for the rest.
"""

import math

import numpy as np

from randqlp._operators.base import Operator, Residual
from randqlp._qlp import convergence, record, truncation, widths
from randqlp._qlp.convergence import ROUNDING, tails
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import Request
from randqlp._qlp.subspace import Rule
from randqlp._support import progress
from randqlp._support.types import NDArray

# Products narrower than this are bound by memory, and hardly cheaper.
_FIRST_WIDTH = 48

# The decay seen so far predicts the rank, but is trusted only this far past the width.
_MOST_GROWTH = 2.5

# A round that widens adds at least this share, and is spared if the basis already holds
# this share of the spare columns that it should have.
_LEAST_GROWTH, _ENOUGH_SPARE = 0.25, 0.5

# An error that a wider basis leaves above this share of the last one has stalled.
_STALLED = 0.9

# Once the tolerance is met, iteration stops when it could save only this share of the rank,
# and may leave this many times the usual gain.
SAVING, _MET_SLACK = 0.02, 2

# A diagonal entry of L this many times the target is clear of it.
_GAP = 10

# In units of eps ||A||: the most that rounding has been seen to add (in the SVD of L), and
# the tolerance below which that could matter.
_MOST_ROUNDING = 1000
_DOUBTFUL = 100_000

# How often a cut that misses the tolerance through rounding is moved, and with what margin.
_RETRIES, _MARGIN = 3, 1.05


class Tolerance(Rule):
    """Iterate until the basis holds the answer with columns to spare, and has settled."""

    def __init__(self, A: Operator, tol: float, request: Request) -> None:
        super().__init__(A, request)
        self.tol, self.eps, self.last_error = tol, A.backend.eps(A.dtype), math.inf
        self.limit = min(A.shape) if request.rank is None else request.rank
        A.require_room(1)
        self.width = _FIRST_WIDTH
        self.widest = min(max(widths.width_for(A, self.limit, request), 1), self.sketch.limit)
        self.width = min(self.width, self.widest)

    def judge(self, f: Factorization) -> Factorization | int:
        s = self.history.record(f)
        rest = self._error(f, s)
        width = self._next_width(s, rest)
        return self.cut(f, rest) if width is None else width

    def cut(self, f: Factorization, rest: Residual | None = None) -> Factorization:
        f = _cut_back(self.A, f, rest or Residual(0.0, 0.0), self.tol, self.limit)
        errors = f.backend.host(f.errors)
        if errors[-1] > self.tol * errors[0]:
            k, reached = len(errors) - 1, errors[-1] / errors[0]
            reason = "The sketch has no more columns."
            if k == self.limit:
                reason = "Raise rank= to go further."
            if reached <= _MOST_ROUNDING * self.eps:
                reason = f"That is the limit of {self.A.dtype}."
            truncation.warn_unmet(self.tol, reached, k, reason)
        return f

    def _error(self, f: Factorization, s: NDArray) -> Residual | None:
        """The error of the whole basis; None if it is not worth a pass, as more must come."""
        target = self.tol * (self.A.norm() if self.A.costs.norm_is_exact else tails(s, 0.0)[0])
        measure = len(s) >= self.widest or s[-1] <= max(target, ROUNDING * self.eps * s[0])
        rest = convergence.outside(self.A, f, s, target, measure=measure)
        return rest if measure or rest.bound > 0 else None

    def _next_width(self, s: NDArray, rest: Residual | None) -> int | None:
        """The width of the next round, or None if there need be none."""
        width, error = len(s), rest.value if rest else 0.0
        norm = tails(s, error)[0]
        k = None
        if rest is not None:
            k = truncation.first_within(tails(s, rest.bound), aim(self.tol, self.eps) * norm)
            if k is None and self._only_rounding_is_left(s[-1] / norm, error / norm):
                return None
        rank = min(_predicted(s, error, self.tol * norm) if k is None else k, self.limit)
        wanted = min(widths.width_for(self.A, rank, self.request), self.widest)
        if width < self.widest and (k is None or width < rank + _ENOUGH_SPARE * (wanted - rank)):
            return min(max(wanted, width + int(_LEAST_GROWTH * width) + 1), self.widest)
        if width == min(self.A.shape) or self._settled(s, error, min(rank, width), k == rank):
            return None
        return min(wanted, width)

    def _only_rounding_is_left(self, smallest: float, error: float) -> bool:
        stalled, self.last_error = error > _STALLED * self.last_error, error
        return smallest <= ROUNDING * self.eps and (stalled or error <= ROUNDING * self.eps)

    def _settled(self, s: NDArray, error: float, k: int, met: bool) -> bool:
        """Whether further iteration could take no more than a few columns off the rank."""
        rounds = self.history.rounds
        if self.request.power_iterations is not None or rounds >= convergence.MOST_ROUNDS or k == 0:
            return True
        allowed = convergence.allowance(self.A, s, error, k, rounds)
        if met:
            allowed = min(_MET_SLACK * allowed, math.sqrt(SAVING * k + 1) * s[k - 1])
        return self.history.remaining(k) <= allowed


def aim(tol: float, eps: float) -> float:
    """The relative error to aim at, so that ordinary rounding cannot carry it past `tol`."""
    return max(tol - ROUNDING / 2 * eps, tol / 2, eps)


def _predicted(s: NDArray, rest: float, target: float) -> int:
    """The rank at which the error should reach `target`, if it goes on as a power law."""
    width, growth = len(s), _MOST_GROWTH
    near, far = (tails(s, rest)[i] for i in (width // 4, width // 2))
    if near > far > target > 0:
        doublings = math.log(far / target) / math.log(near / far)
        growth = 2 ** min(doublings - 1, math.log2(_MOST_GROWTH))
    return math.ceil(width * max(growth, 1))


def _needs_measuring(A: Operator, wide: Factorization, tol: float, error: float) -> bool:
    """Whether the relative error that was worked out for the result could be wrong."""
    eps = A.backend.eps(A.dtype)
    if not A.costs.norm_is_exact:  # probes are too coarse to see rounding in a larger error
        return tol < _MOST_ROUNDING * eps
    subtracted = not wide.complete and convergence.resolves(tol, eps)
    return tol < _DOUBTFUL * eps or (subtracted and not convergence.resolves(error, eps))


def _cut_back(
    A: Operator, wide: Factorization, rest: Residual, tol: float, limit: int
) -> Factorization:
    """The smallest part of `wide` that meets `tol`, or else the best that can be had."""
    backend, eps, L = A.backend, A.backend.eps(A.dtype), wide.local_T
    values = backend.host(backend.column_norms(L))
    norm = tails(values, rest.value)[0]
    target = aim(tol, eps) * norm

    def smallest(values: NDArray, rest: float) -> int:
        k = truncation.first_within(tails(values, rest), target)
        if k is None:  # then all is kept but what is lost in rounding anyway
            k = truncation.first_within(tails(values, 0.0), min(rest, ROUNDING * eps * norm))
        return min(k or 0, limit)

    # Where L's own columns end in a gap, they are already the best, and its SVD is spared.
    k = smallest(values, rest.bound)
    diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
    svd = None
    if not (
        wide.complete and tails(values, 0.0)[k] <= target < diagonal[:k].min(initial=np.inf) / _GAP
    ):
        svd = truncation.small_svd(backend, L)
        values = backend.host(svd[1])
        k = smallest(values, rest.bound)

    for _ in range(_RETRIES):
        f = truncation.best(wide, k, rest.value, svd) if svd else truncation.leading(wide, k)
        error = f.residual
        if not _needs_measuring(A, wide, tol, backend.number(error) / (norm or 1.0)):
            break
        progress.step("measuring the error")
        error = backend.number(A.error_of(f).value)
        if error <= tol * norm:
            break
        rounding = error * math.sqrt(max(1 - (tails(values, 0.0)[k] / error) ** 2, 0.0))
        if (further := smallest(values, _MARGIN * rounding)) <= k:
            break
        k = further
    return record.explicit(backend, *f.formed(), error)
