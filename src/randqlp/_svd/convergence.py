"""When a low-rank iteration may stop, and how many values it must keep.

Both iterations hand the rule their Ritz pairs of the Gram matrix. The values here are therefore
squared singular values, as shares of ||A||^2, and the residuals are in the same units.
"""

import dataclasses
import math
from typing import Literal

import numpy as np

from randqlp._operators.base import Operator
from randqlp._qlp.request import Accuracy, Request
from randqlp._support.checks import ROUNDOFF
from randqlp._support.types import NDArray

# The estimated excess in the squared error at which an iteration stops. That is about 0.1% in
# the error, which leaves a wide margin for the estimate itself.
_EXCESS = 0.0025

# On a flat spectrum the error converges long before the singular values do. So the excess must
# also be below 5 * 0.0025 of the squared norm that is kept, which is 0.6% in the values.
_VALUES_SLACK = 5

# With a tolerance, an iteration stops once it could save only 2% of the rank.
_SAVING = 0.02

# A sum of squares is good to 100 eps, and one value to 100 eps times the largest.
_NOISE = 100

# By the recurrence, an exact triplet has a residual of at most 8 eps sigma_1.
RESIDUAL = 8

# Roundoff adds about 2 eps sigma_1^2 / sigma to that. Deflating at this ratio of the squares
# keeps the sum below 100 eps sigma_1.
_EXACT_DEPTH = 1e-3

# A randomized SVD's squared angles are rarely below a tenth of their expected value.
_MARGIN_ON_ANGLES = 10

# Its excess in the squared error is estimated only to a factor of 2.
_MARGIN_ON_ERROR = 2

# At 1e-4 of our usual excess, two errors agree to seven digits, so no less is asked for.
_LEAST_EXCESS = 1e-4

# Ritz values closer than 2 residuals may stand for any number of singular values.
_UNRESOLVED = 2

# Values within 0.1% would take longer to tell apart than a wider block takes.
_TIGHT = 1e-3

# A singular value within 0.5% of a threshold may fall on either side of it.
_UNDECIDED = 1.01

# A random vector holds about 1 / sqrt(n) of any direction. We allow for 1000 times less.
UNLUCKY = 1000


@dataclasses.dataclass(frozen=True)
class StoppingRule(Accuracy):
    """At most `rank` values; with `tol`, only as many as leave a share tol^2.

    The `atol` of a `threshold` is here a share of ||A||. The first value below it is counted too,
    because finding it shows that none above it is missing.
    """

    rank: int
    eps: float

    #: Whether the values are true shares. An operator's norm is only estimated.
    knows_total: bool = True

    #: Whether the error of the approximation matters, or only the values and vectors do.
    approximates: bool = True

    #: The longer side of A, if the values come from the Gram matrix itself. See `depth`.
    length: int = 0

    @classmethod
    def of(cls, A: Operator, request: Request) -> "StoppingRule":
        threshold = request.threshold
        if threshold is not None:
            atol, rtol = threshold
            threshold = (min(atol / (A.norm() or 1.0), 1e10), rtol)
        return cls(
            rank=min(A.shape) if request.rank is None else request.rank,
            eps=A.backend.eps(A.dtype),
            knows_total=A.costs.norm_is_exact,
            tol=request.tol,
            exact=request.exact,
            match_vectors=request.match_vectors,
            match_error=request.match_error if threshold is None else None,
            threshold=threshold,
        )

    def level(self, values: NDArray) -> float:
        """The values up to this are not wanted."""
        atol, rtol = self.threshold or (0.0, 0.0)
        return (atol + min(rtol, 2.0) * math.sqrt(values[0])) ** 2

    def is_below(self, value: float, residual: float, level: float, degree: float, n: int) -> bool:
        """Whether Lanczos would by now have found any value clearly above `level` beside this one.

        A Chebyshev polynomial of that `degree` lifts it from 1 / sqrt(n) of the start to all of it.
        """
        ratio = level / max(value + residual, level * self.eps, 1e-300)
        growth = math.acosh(2 * max(ratio, _UNDECIDED) - 1)
        return value <= level and (degree - 1) * growth >= math.log(UNLUCKY * math.sqrt(n))

    def displacing(self, values: NDArray, k: int) -> float:
        """A value above this would displace value k, and change it by more than roundoff."""
        return float(values[k - 1] + ROUNDOFF * self.eps * math.sqrt(values[0] * values[k - 1]))

    def count(self, values: NDArray) -> int | None:
        """How many values are wanted, or None if these are too few to tell."""
        if self.tol is not None:
            left = 1 - np.cumsum(values[: self.rank]) + _NOISE * self.eps
            met = np.flatnonzero(left <= self.tol**2)
            if len(met):
                return int(met[0]) + 1
        if self.threshold:
            below = np.flatnonzero(values <= self.level(values))
            if len(below):
                return min(int(below[0]) + 1, self.rank)
        return self.rank if len(values) >= self.rank else None

    def tail(self, values: NDArray, k: int, top: float) -> float:
        """A lower bound on the squared error at rank k. `top` sets the noise in `values`."""
        noise = _NOISE * self.eps
        rest = values[k:]
        seen = float(rest[rest > noise * top].sum())
        if self.knows_total:
            return max(seen, 1 - values[:k].sum() - 2 * noise)
        return seen

    def depth(self, tail: float) -> float:
        """How far below the largest value the others can be had, without deflating it.

        A value comes with an error of eps times the largest. Its vector then has a residual
        of eps sigma_1^2 / sigma, which matters if the result must be exact or nearly is.
        Up to sigma_1 / sigma = 2 sqrt(length), that is about what LAPACK's own SVD may leave.
        """
        if self.exact and self.length:
            return max(float(self.eps ** (1 / 3)), min(_EXACT_DEPTH, 1 / (4 * self.length)))
        strict = self.exact or self.match_vectors is not None or (tail == 0 and self.approximates)
        return self.exact_depth if strict else float(self.eps ** (2 / 3))

    @property
    def exact_depth(self) -> float:
        """How far below the largest value a pair is accurate enough to be deflated."""
        return max(float(self.eps**0.3), _EXACT_DEPTH if self.exact else 0.0)

    def at_roundoff(self, values: NDArray, residuals: NDArray) -> NDArray:
        return residuals <= RESIDUAL * self.eps * np.sqrt(values[0] * values)

    def allowance(self, values: NDArray, k: int, tail: float) -> float:
        """How far the squared error at rank k, which is `tail`, may be above the best."""
        allowed = _EXCESS * min(tail, _VALUES_SLACK * float(values[:k].sum()))
        if self.match_error is not None and values[k - 1] > 0:
            squares = _squared_angles(values, k, *self.match_error)
            rest = values[k + self.match_error[1] :]
            lost = (values[:k] - rest[: len(rest) // 2 + 1].mean()) if len(rest) else 0.0
            theirs = float(np.sum(lost * squares / (1 + squares)))
            allowed = max(theirs / _MARGIN_ON_ERROR, allowed * _LEAST_EXCESS)
        if self.tol is not None and k < self.rank:
            allowed = min(allowed, (_SAVING * k + 1) * float(values[k - 1]))
        return allowed

    def is_met(
        self, values: NDArray, residuals: NDArray, k: int, allowed: float, least_gap: float = 0.0
    ) -> bool:
        """Whether the first k Ritz pairs are good enough, given at least this relative gap."""
        done = self.at_roundoff(values, residuals)[:k]
        if self.exact or done.all():
            return bool(done.all())
        if not values[k - 1] > 0:
            return False
        angles = (residuals[:k] / values[:k]) ** 2
        # A pair with residual r can still gain about r^2 / gap, the gap to the rest of the basis.
        rest = np.median(values[k:]) if len(values) > k else values[-1]
        gaps = np.maximum.reduce([values[:k] - rest, residuals[:k], least_gap * values[:k]])
        gain = np.sum(residuals[:k] ** 2 / np.where(gaps > 0, gaps, 1))
        if self.match_vectors is not None:
            theirs = _squared_angles(values, k, *self.match_vectors)
            if not (done | (angles * _MARGIN_ON_ANGLES <= theirs)).all():
                return False
        return bool(gain <= allowed)

    def cluster(
        self, values: NDArray, residuals: NDArray, kept: NDArray, block: int, allowed: float
    ) -> Literal["none", "unresolved", "repeated"]:
        """Whether as many values as the block has columns lie together, and that matters.

        A block finds no more copies of a value than it has columns, so there may be more.
        They are "repeated" if they are nearly equal, and "unresolved" if it is too early to say.
        `values` are this run's wanted values and one more. `kept` are those of the whole result,
        which may include locked ones.
        """
        if block >= len(values):
            return "none"
        windows = np.lib.stride_tricks.sliding_window_view(residuals[:-1], block)
        first = values[:-block]
        last = values[block - 1 : -1]
        noise = _NOISE * self.eps * values[0]
        # Values that stand above a cliff converge in a step or two, before a further one among
        # them has had time to show. Only very small residuals rule that out.
        above_cliff = last - values[block:] > np.minimum(first - last, last / 2)
        reach = np.where(above_cliff, UNLUCKY, _UNRESOLVED) * windows.max(axis=1)
        unresolved = first - last <= reach + noise
        # Further copies would take the place of all the smaller values.
        loss = np.maximum(last[:, None] - kept, 0).sum(axis=1)
        tight = first - last <= _TIGHT * first + noise
        strict = tight & (self.match_vectors is not None) | self.exact
        least = len(kept) * noise + np.where(strict, 0, allowed)
        matters = unresolved & (loss > least)
        if not matters.any():
            return "none"
        return "repeated" if tight[matters].any() else "unresolved"


def default_iterations(rank: int, size: int) -> int:
    """The power iterations that scikit-learn takes for this rank, if the short side is `size`."""
    return 7 if rank < 0.1 * size else 4


def _squared_angles(values: NDArray, k: int, iterations: int, extra: int) -> NDArray:
    """The expected squared tangents between the first k vectors and a randomized SVD's."""
    ratios = values[k + extra :] / values[:k, None]
    return (ratios ** (2 * iterations + 1)).sum(axis=1) / (extra + np.arange(k, 0, -1))
