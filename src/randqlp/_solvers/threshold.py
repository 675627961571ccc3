"""Certifying on which side of the cutoff the singular values of a block lie."""

import numpy as np

from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.norm_bounds import CLOSEST, NormBounds
from randqlp._support import checks
from randqlp._support.types import NDArray

# A value within 1% of the cutoff may fall on either side. The bounds here use 0.7% of that, and
# leave 0.3% for the block that a solver drops.
_SLACK = 1.007

# A residual r turns a subspace by an angle of r / gap, and we accept an angle of 1e-10.
_ANGLE = 1e-10


class Threshold:
    """The cutoff of one matrix, known as closely as its sigma_1 is. `largest` bounds that."""

    def __init__(self, cutoff: Cutoff, largest: NormBounds, seed: int) -> None:
        self.cutoff = cutoff
        self.largest = largest
        self.seed = seed

    @property
    def lower(self) -> float:
        return self.cutoff.at(self.largest.lower)

    @property
    def upper(self) -> float:
        return self.cutoff.at(self.largest.upper)

    def narrow(self, factor: float) -> None:
        """Bring the bounds within `factor` of each other."""
        while self.upper > factor * self.lower and not self.largest.is_final:
            self.largest.tighten()

    def count(self, s: NDArray) -> int:
        """How many of these singular values lie above the cutoff."""
        while ((s > self.lower) & (s * _SLACK < self.upper)).any() and not self.largest.is_final:
            self.largest.tighten()
        return int(np.count_nonzero(s > self.lower))

    def keeps(self, inverse: NormBounds) -> bool:
        """Whether a block whose inverse has this norm is certified to lie above the cutoff."""
        while not inverse.upper * self.upper < _SLACK:
            if not (inverse.lower * self.lower * CLOSEST < 1 and self._tighten(inverse)):
                return False
        return True

    def drops(self, rest: NormBounds) -> bool:
        """Whether a block of this norm is certified to lie below the cutoff."""
        while not rest.upper <= _SLACK * self.lower:
            if not (rest.lower * CLOSEST <= self.upper and self._tighten(rest)):
                return False
        return True

    def _tighten(self, other: NormBounds) -> bool:
        """Work on the norm whose bounds are further apart. False if neither can do better."""
        doubt = self.upper / self.lower if self.lower else 1.0
        ours = self.largest.is_worth_tightening and doubt > 1
        if other.is_worth_tightening and not (ours and other.upper < doubt * other.lower):
            other.tighten()
        elif ours:
            self.largest.tighten()
        else:
            return False
        return True

    def negligible(self, gap: float, eps: float) -> float:
        """A residual up to this leaves a subspace as good as the SVD's, across this gap."""
        return max(_ANGLE * gap, checks.ROUNDOFF * eps * self.largest.lower)
