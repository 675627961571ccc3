"""Which singular values count as zero."""

import bisect
import math
import operator
from typing import Any, NamedTuple

from randqlp._support import checks
from randqlp._support.types import NDArray

# Rounding in the entries of a matrix with n columns, and in its SVD, makes singular values
# of up to a few eps sigma_1. This many eps, or 2 sqrt(n) if more, is safely above those.
_ROUNDING = 8

# Powers of an offset column fall by up to about 600 from one singular value to the next.
# A steeper fall that ends below the usual cutoff is a fall into rounding error.
_CLIFF = 2000.0


def default_rtol(shape: tuple[int, int], eps: float) -> float:
    """NumPy's rule, capped so that tall single-precision matrices keep their directions."""
    return min(max(shape[0], shape[1], 1) * eps, math.sqrt(eps))


class Cutoff(NamedTuple):
    """Singular values up to ``atol + rtol * sigma_1`` count as zero.

    Least squares looks twice. There, a value above ``floor * sigma_1`` is kept all the same,
    unless it is smaller than the value before it by a factor `cliff`.
    """

    atol: float
    rtol: float
    floor: float = math.inf
    cliff: float = math.inf

    def at(self, largest: float) -> float:
        """What is above this is kept."""
        return self.atol + self.rtol * largest if self.rtol else self.atol

    def below(self, largest: float, kept: float) -> float:
        """What is at most this is dropped, if `kept` is the smallest value that is kept."""
        if self.floor >= self.rtol:
            return self.at(largest)
        return min(self.at(largest), max(self.floor * largest, kept / self.cliff))

    def count(self, s: NDArray) -> int:
        """The rank, from all the singular values."""
        values: list[float] = s.tolist()
        k = bisect.bisect_left(values, -self.at(values[0]), key=operator.neg) if values else 0
        while 0 < k < len(values) and values[k] > self.below(values[0], values[k - 1]):
            k += 1
        return k


def given(shape: tuple[int, int], eps: float, atol: Any, rtol: Any) -> Cutoff:
    """The caller's cutoff, checked. None stands for the default."""
    return Cutoff(
        0.0 if atol is None else checks.tolerance("atol", atol),
        default_rtol(shape, eps) if rtol is None else checks.tolerance("rtol", rtol),
    )


def for_regression(shape: tuple[int, int], eps: float, working_eps: float) -> Cutoff:
    """The default of least squares, for data of precision `eps`."""
    floor = max(_ROUNDING, 2 * math.sqrt(min(shape))) * eps
    # In a higher precision our own rounding is out of sight, and the floor is enough.
    return Cutoff(0.0, default_rtol(shape, eps), floor, _CLIFF if working_eps >= eps else math.inf)
