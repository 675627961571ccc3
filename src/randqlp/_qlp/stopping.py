"""When a low-rank iteration may stop, and how many values it must keep.

Both iterations hand the rule their Ritz pairs of the Gram matrix. The values here are therefore
squared singular values, as shares of ||A||^2, and the residuals are in the same units.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from randqlp._operators.base import Operator
from randqlp._qlp.request import Request
from randqlp._support.types import NDArray

#: A change or an error below this many eps ||A|| is surely all rounding.
ROUNDING = 16

# The estimated excess in the squared error at which an iteration stops. That is about 0.1% in
# the error, which leaves a wide margin for the estimate itself.
_EXCESS = 0.0025

# On a flat spectrum the error converges long before the singular values do. So the excess is also
# held against this many times the squared norm of what is kept.
_VALUES_SLACK = 5

# With a tolerance, an iteration stops once it could save only this share of the rank.
_SAVING = 0.02

# A sum of squares is good to about this many eps, and a value to this many eps of the largest.
_NOISE = 100

# An exact triplet's residual, by the recurrence, in eps times the largest singular value.
_RESIDUAL = 8

# A randomized SVD's squared angles are rarely below their expected value by more than this factor.
_MARGIN_ON_ANGLES = 10

# Ritz values closer than this many residuals may stand for any number of singular values.
_UNRESOLVED = 2

# Values this close would take longer to tell apart than a wider block takes.
_TIGHT = 1e-3


@dataclass(frozen=True)
class StoppingRule:
    """At most `rank` values; with `tol`, only as many as leave a share tol^2."""

    rank: int
    tol: float | None
    eps: float
    exact: bool = False
    to_match: tuple[int, int] | None = None  #: as in `Request`

    #: Whether the values are true shares. An operator's norm is only estimated.
    knows_total: bool = True

    #: Whether the error of the approximation matters, or only the values and vectors do.
    approximates: bool = True

    @classmethod
    def of(cls, A: Operator, request: Request) -> "StoppingRule":
        rank, eps = min(A.shape) if request.rank is None else request.rank, A.backend.eps(A.dtype)
        return cls(rank, request.tol, eps, request.exact, request.to_match, A.costs.norm_is_exact)

    def count(self, values: NDArray) -> int | None:
        """How many values are wanted, or None if these are too few to tell."""
        if self.tol is not None:
            left = 1 - np.cumsum(values[: self.rank]) + _NOISE * self.eps
            if len(met := np.flatnonzero(left <= self.tol**2)):
                return int(met[0]) + 1
        return self.rank if len(values) >= self.rank else None

    def tail(self, values: NDArray, k: int, top: float) -> float:
        """A lower bound on the squared error at rank k. `top` sets the noise in `values`."""
        noise, rest = _NOISE * self.eps, values[k:]
        seen = float(rest[rest > noise * top].sum())
        return max(seen, 1 - values[:k].sum() - 2 * noise) if self.knows_total else seen

    def depth(self, tail: float) -> float:
        """How far below the largest value the others can be had, without deflating it.

        A value comes with an error of eps times the largest. Its vector then has a residual
        of eps sigma_1^2 / sigma, which matters if the result must be exact or nearly is.
        """
        strict = self.exact or self.to_match is not None or (tail == 0 and self.approximates)
        return self.exact_depth if strict else float(self.eps ** (2 / 3))

    @property
    def exact_depth(self) -> float:
        """How far below the largest value a pair is accurate enough to be deflated."""
        return float(self.eps**0.3)

    def at_rounding(self, values: NDArray, residuals: NDArray) -> NDArray:
        return residuals <= _RESIDUAL * self.eps * np.sqrt(values[0] * values)

    def allowance(self, values: NDArray, k: int, tail: float) -> float:
        """How far the squared error at rank k, which is `tail`, may be above the best."""
        allowed = _EXCESS * min(tail, _VALUES_SLACK * float(values[:k].sum()))
        if self.tol is not None and k < self.rank:
            allowed = min(allowed, (_SAVING * k + 1) * float(values[k - 1]))
        return allowed

    def is_met(
        self, values: NDArray, residuals: NDArray, k: int, allowed: float, least_gap: float = 0.0
    ) -> bool:
        """Whether the first k Ritz pairs are good enough, given at least this relative gap."""
        done = self.at_rounding(values, residuals)[:k]
        if self.exact or done.all():
            return bool(done.all())
        if not values[k - 1] > 0:
            return False
        angles = (residuals[:k] / values[:k]) ** 2
        # A pair with residual r can still gain about r^2 / gap, the gap to the rest of the basis.
        rest = np.median(values[k:]) if len(values) > k else values[-1]
        gaps = np.maximum.reduce([values[:k] - rest, residuals[:k], least_gap * values[:k]])
        gain = np.sum(residuals[:k] ** 2 / np.where(gaps > 0, gaps, 1))
        if self.to_match is not None:
            iterations, extra = self.to_match
            ratios = values[k + extra :] / values[:k, None]
            theirs = (ratios ** (2 * iterations + 1)).sum(axis=1) / (extra + np.arange(k, 0, -1))
            if not (done | (angles * _MARGIN_ON_ANGLES <= theirs)).all():
                return False
        return bool(gain <= allowed)

    def cluster(
        self, values: NDArray, residuals: NDArray, k: int, block: int, allowed: float
    ) -> Literal["none", "unresolved", "repeated"]:
        """Whether as many values as the block has columns lie together, and that matters.

        A block finds no more copies of a value than it has columns, so there may be more.
        They are "repeated" if they are nearly equal, and "unresolved" if it is too early to say.
        """
        if block >= k:
            return "none"
        windows = np.lib.stride_tricks.sliding_window_view(residuals[: k - 1], block)
        first, last = values[: k - block], values[block - 1 : k - 1]
        noise = _NOISE * self.eps * values[0]
        unresolved = first - last <= _UNRESOLVED * windows.max(axis=1) + noise
        # Further copies would take the place of all the values after the cluster.
        after = np.cumsum(values[:k][::-1])[::-1][block:]
        loss = last * np.arange(k - block, 0, -1) - after
        tight = first - last <= _TIGHT * first + noise
        least = k * noise + np.where(tight & (self.to_match is not None) | self.exact, 0, allowed)
        if not (matters := unresolved & (loss > least)).any():
            return "none"
        return "repeated" if tight[matters].any() else "unresolved"
