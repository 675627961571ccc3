"""How wide a low-rank run works, and what it starts from."""

import math

from randqlp._operands.base import Operand
from randqlp._sketching import sketches
from randqlp._sketching.request import Request

# Extra columns, as a share of the rank. On dense input a wide sketch is cheaper than the
# passes that it saves; a sparse product costs in proportion to its width.
_LEAST_OVERSAMPLE = 20
_DENSE_OVERSAMPLE = 0.75
_NARROW_OVERSAMPLE = 0.3

# From this share of min(m, n) on, being exact costs no more than iterating.
_NEARLY_FULL = 0.6

# The Gram matrix costs less than three passes while the short side is at most this many
# widths. Its eigenvectors are cheap beside that if the long side is _THIN times the short.
_GRAM_WIDTHS, _THIN = 6, 8


def is_narrow(A: Operand, request: Request) -> bool:
    return not A.costs.wide_is_cheap and request.by_storage


def width_for(A: Operand, k: int, request: Request) -> int:
    """How many columns to work with, for a result of rank k."""
    if request.oversample is not None:
        return min(k + request.oversample, *A.shape)
    extra = math.ceil(k * (_NARROW_OVERSAMPLE if is_narrow(A, request) else _DENSE_OVERSAMPLE))
    return min(k + max(extra, _LEAST_OVERSAMPLE), *A.shape)


def nearly_full(A: Operand, width: int, request: Request) -> bool:
    """Whether to go on to the full width, and be exact."""
    free = request.oversample is None and not request.given
    return free and width >= _NEARLY_FULL * min(A.shape)


def open_sketch(A: Operand, width: int, request: Request, least: int) -> sketches.Sketch:
    """The sketch that was asked for, or the Gram matrix where that is free and cheap."""
    short, long = sorted(A.shape)
    free = request.automatic and request.oversample is None and request.power_iterations is None
    thin = (
        A.costs.copy_is_cheap
        and request.by_storage
        and short <= min(_GRAM_WIDTHS * width, long // _THIN)
    )
    if free and A.costs.gram_is_cheap and width < short and (short <= request.gram_size or thin):
        return sketches.Gram(A, request.rng)
    return request.open_sketch(A, least)
