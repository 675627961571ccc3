"""Judging a low-rank iterate: its error, and how much more iteration could gain."""

import math

import numpy as np

from randqlp._operators.base import Operator, Residual
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import EXCESS
from randqlp._support import progress
from randqlp._support.types import NDArray

# ||A||^2 - ||L||^2 is good to about _NOISE eps ||A||^2. That gives the error to well
# within 1% as long as it is _RESOLUTION eps ||A||^2 or more.
_NOISE = 50
_RESOLUTION = 10_000

# Gains are taken to shrink by a factor in this range with each product.
_FASTEST_RATE = 0.25
_SLOWEST_RATE = 0.95

# Before two gains have been seen, the rate is taken to be no faster than this.
_FIRST_RATE = 0.5

#: A change or an error below this many eps ||A|| is surely all rounding.
ROUNDING = 16

# A narrow sketch slows down as it converges, so the estimate of what is left runs low.
_NARROW_CAUTION = 0.65

#: No spectrum in the tests comes near this many rounds.
MOST_ROUNDS = 40

# On a flat spectrum the error settles long before the singular values do. They are
# pursued too, though less keenly, for this many rounds.
_ROUNDS_FOR_VALUES = 7
VALUES_SLACK = 5


def resolves(error: float, eps: float) -> bool:
    """Whether a relative error of this size can be had by subtracting squared norms."""
    return error**2 > _RESOLUTION * eps


def outside(A: Operator, f: Factorization, s: NDArray, level: float, *, measure: bool) -> Residual:
    """The norm of A - Q L P^H, where L has the singular values `s`.

    The answer will be combined with errors of size `level`, so it need be no finer than
    that. Where subtraction is too coarse, the residual is measured if `measure` allows
    it or it costs no pass over A, and is otherwise taken as zero.
    """
    backend = A.backend
    if A.costs.norm_is_exact:
        if (norm := A.norm()) == 0:
            return Residual(0.0, 0.0)
        eps = backend.eps(A.dtype)
        share = max(1 - math.fsum((s / norm) ** 2), 0.0)
        if resolves(max(math.sqrt(share), level / norm), eps):
            return Residual(norm * math.sqrt(share), norm * math.sqrt(share + _NOISE * eps))
        if not measure:
            return Residual(0.0, 0.0)
    progress.step("measuring the error")
    residual = A.error_of(f)
    return Residual(backend.number(residual.value), backend.number(residual.bound))


def tails(s: NDArray, rest: float) -> NDArray:
    """The error of keeping the first k of the values `s`, for k = 0..len(s)."""
    return np.hypot.accumulate(np.append(s, rest)[::-1])[::-1]


def allowance(A: Operator, s: NDArray, rest: float, k: int, rounds: int) -> float:
    """The root of the gain that may be left on the table at rank k."""
    error = float(tails(s, rest)[k])
    if not A.costs.wide_is_cheap:
        error *= _NARROW_CAUTION
    if rounds >= _ROUNDS_FOR_VALUES:
        return math.sqrt(EXCESS) * error
    captured = math.sqrt(VALUES_SLACK) * float(tails(s[:k], 0.0)[0])
    return math.sqrt(EXCESS) * min(error, captured)


class History:
    """The Ritz values after each of the latest products. They rise to the singular values."""

    def __init__(self, A: Operator) -> None:
        self._backend = A.backend
        self._eps = A.backend.eps(A.dtype)
        self._spectra: list[NDArray] = []
        self.rounds = 0

    def record(self, f: Factorization) -> NDArray:
        """Note a round of two products, and return the singular values of its L."""
        backend = self._backend
        assert f.qr is not None
        triangles = [f.qr.local_T, f.local_T]
        if backend.free_to_read:  # so that small values are not lost beside a large one
            triangles = [T.astype(np.promote_types(T.dtype, float)) for T in triangles]
        if self._spectra and len(self._spectra[-1]) < f.right.width:  # new columns: start afresh
            self._spectra, self.rounds = [], 0
        self._spectra = self._spectra[-1:] + [backend.host(s) for s in backend.svdvals(triangles)]
        self.rounds += 1
        return self._spectra[-1]

    def remaining(self, k: int) -> float:
        """The root of what the first k squared values are estimated still to gain."""
        s = self._spectra[-1]
        if k == 0 or s[k - 1] == s[0] == 0:
            return 0.0
        gain = self._gain(-2, k)
        if len(self._spectra) > 2 and len(self._spectra[0]) >= k:
            rate = gain / (self._gain(-3, k) or math.inf)
        else:
            rate = max((s[-1] / (s[k - 1] or 1.0)) ** 2, _FIRST_RATE)
        rate = min(max(rate, _FASTEST_RATE), _SLOWEST_RATE)
        return float(s[0] * math.sqrt(gain * rate / (1 - rate)))

    def _gain(self, index: int, k: int) -> float:
        """What one product added to the first k squared values, as a share of the largest."""
        top = self._spectra[-1][0]
        before, after = self._spectra[index][:k] / top, self._spectra[index + 1][:k] / top
        change, noise = after - before, ROUNDING * self._eps
        return float(
            np.sum((change * (after + before))[(change > noise * after) & (after > noise)])
        )
