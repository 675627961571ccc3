"""How wide subspace iteration works."""

import math

from randqlp._operators.base import Operator
from randqlp._qlp.request import Request

# Extra columns, as a share of the rank. On dense input a wide sketch is cheaper than the
# passes that it saves; a sparse product costs in proportion to its width.
_LEAST_OVERSAMPLE = 20
_DENSE_OVERSAMPLE = 0.75
_NARROW_OVERSAMPLE = 0.3

# From this share of min(m, n) on, being exact costs no more than iterating.
_NEARLY_FULL = 0.6


def width_for(A: Operator, k: int, request: Request) -> int:
    """How many columns to work with, for a result of rank k."""
    if request.oversample is not None:
        return min(k + request.oversample, *A.shape)
    extra = math.ceil(k * (_NARROW_OVERSAMPLE if not A.costs.wide_is_cheap else _DENSE_OVERSAMPLE))
    return min(k + max(extra, _LEAST_OVERSAMPLE), *A.shape)


def nearly_full(A: Operator, width: int, request: Request) -> bool:
    """Whether to go on to the full width, and be exact."""
    free = request.oversample is None and not request.given
    return free and width >= _NEARLY_FULL * min(A.shape)
