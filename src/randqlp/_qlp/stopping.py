"""What a run on the Gram matrix is after: a rank or a tolerance, and an accuracy.

The values here are squared singular values, as shares of ||A||^2.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from randqlp._qlp.convergence import VALUES_SLACK
from randqlp._qlp.request import EXCESS
from randqlp._qlp.tolerance import SAVING
from randqlp._support.types import NDArray

# A sum of squares is good to about this many eps, and a value to this many eps of the largest.
_NOISE = 100

# An exact triplet's residual, by the recurrence, in eps times the largest singular value.
_RESIDUAL = 8

# A randomized SVD's squared angles are rarely below their mean by more than this factor.
_LUCK = 10

# Ritz values closer than this many residuals may stand for any number of singular values.
_BLUR = 2

# Values this close would take longer to tell apart than a wider block takes.
_TIGHT = 1e-3


@dataclass(frozen=True)
class Goal:
    """At most `rank` values; with `tol`, only as many as leave a share tol^2."""

    rank: int
    tol: float | None
    eps: float
    exact: bool = False
    rival: tuple[int, int] | None = None

    #: Whether the values are true shares. An operator's norm is only estimated.
    knows_total: bool = True

    #: Whether the error of the approximation matters, or only the values and vectors do.
    approximates: bool = True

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
        strict = self.exact or self.rival is not None or (tail == 0 and self.approximates)
        return float(self.eps ** (0.3 if strict else 2 / 3))

    def at_rounding(self, values: NDArray, residuals: NDArray) -> NDArray:
        return residuals <= _RESIDUAL * self.eps * np.sqrt(values[0] * values)

    def allowance(self, values: NDArray, k: int, tail: float) -> float:
        """The gain that may be left on the table. On a flat spectrum the values count too."""
        allowed = EXCESS * min(tail, VALUES_SLACK * float(values[:k].sum()))
        if self.tol is not None and k < self.rank:
            allowed = min(allowed, (SAVING * k + 1) * float(values[k - 1]))
        return allowed

    def is_met(self, values: NDArray, residuals: NDArray, k: int, allowed: float) -> bool:
        """Whether the first k Ritz pairs are good enough."""
        done = self.at_rounding(values, residuals)[:k]
        if self.exact or done.all():
            return bool(done.all())
        if not values[k - 1] > 0:
            return False
        angles = (residuals[:k] / values[:k]) ** 2
        # A residual r is worth about r^2 / gap, where the gap is down to the rest of the basis.
        gaps = np.maximum(values[:k] - np.median(values[k:]), residuals[:k])
        gain = np.sum(residuals[:k] ** 2 / np.where(gaps > 0, gaps, 1))
        if self.rival is not None:
            iterations, extra = self.rival
            ratios = values[k + extra :] / values[:k, None]
            theirs = (ratios ** (2 * iterations + 1)).sum(axis=1) / (extra + np.arange(k, 0, -1))
            if not (done | (angles * _LUCK <= theirs)).all():
                return False
        return bool(gain <= allowed)

    def doubt(
        self, values: NDArray, residuals: NDArray, k: int, block: int, allowed: float
    ) -> Literal["none", "blurred", "repeated"]:
        """Whether a cluster fills the block, which cannot find more copies than it has columns."""
        if block >= k:
            return "none"
        windows = np.lib.stride_tricks.sliding_window_view(residuals[: k - 1], block)
        first, last = values[: k - block], values[block - 1 : k - 1]
        noise = _NOISE * self.eps * values[0]
        blurred = first - last <= _BLUR * windows.max(axis=1) + noise
        # Further copies would take the place of all the values after the cluster.
        after = np.cumsum(values[:k][::-1])[::-1][block:]
        loss = last * np.arange(k - block, 0, -1) - after
        tight = first - last <= _TIGHT * first + noise
        least = k * noise + np.where(tight & (self.rival is not None) | self.exact, 0, allowed)
        if not (matters := blurred & (loss > least)).any():
            return "none"
        return "repeated" if tight[matters].any() else "blurred"
