"""Which singular values count as zero."""

import bisect
import math
import operator
from typing import Any, NamedTuple

from randqlp._support import checks
from randqlp._support.types import NDArray

# Rounding the entries of a matrix moves its singular values by up to about eps sigma_1, for the
# eps of the data. Least squares keeps nothing below 4 eps sigma_1.
_DATA_ROUNDING = 4


class Cutoff(NamedTuple):
    """Singular values up to ``atol + rtol * sigma_1`` count as zero. For a stack, both may vary."""

    atol: Any
    rtol: Any

    def at(self, largest: float) -> float:
        """The cutoff, if sigma_1 is `largest`."""
        return self.atol + self.rtol * largest if self.rtol else self.atol

    def count(self, s: NDArray) -> int:
        """How many of these singular values, which are in descending order, are above it."""
        values = s.tolist()
        return bisect.bisect_left(values, -self.at(values[0]), key=operator.neg)


def default_rtol(shape: tuple[int, ...], eps: float) -> float:
    """NumPy's rule, capped so that tall single-precision matrices keep their directions."""
    return min(max(shape[0], shape[1], 1) * eps, math.sqrt(eps))


def given(shape: tuple[int, int], eps: float, atol: Any, rtol: Any) -> Cutoff:
    """The caller's cutoff, checked. None stands for the default."""
    return Cutoff(
        0.0 if atol is None else checks.tolerance("atol", atol),
        default_rtol(shape, eps) if rtol is None else checks.tolerance("rtol", rtol),
    )


def for_least_squares(shape: tuple[int, int], eps: float, data_eps: float) -> Cutoff:
    """The default for an equilibrated matrix that is worked in the precision `eps`."""
    return Cutoff(0.0, max(default_rtol(shape, eps), _DATA_ROUNDING * data_eps))


def harmless_spread(eps: float) -> float:
    """Column norms within this factor cost a cutoff only a fifth of its digits."""
    return float(eps**-0.2)


def for_columns(shape: tuple[int, int], data_eps: float) -> float:
    """Least squares takes a column as zero if its norm is at most this times the largest."""
    return max(data_eps, max(shape) * checks.EPS["d"])
