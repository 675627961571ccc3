"""Judging a low-rank iterate: its error, and how much more iteration could gain."""

import math

import numpy as np

from randqlp._backends.operand import Operand, Residual
from randqlp._routes.products import Factors
from randqlp._support import progress
from randqlp._support.types import NDArray

# ||A||^2 - ||L||^2 is good to about _NOISE eps ||A||^2. That gives the error to well
# within 1% as long as it is _RESOLUTION eps ||A||^2 or more.
_NOISE = 50
_RESOLUTION = 10_000

# Gains are taken to shrink by a factor in this range with each product.
_FASTEST_RATE = 0.25
_SLOWEST_RATE = 0.95


def resolves(error: float, eps: float) -> bool:
    """Whether a relative error of this size can be had by subtracting squared norms."""
    return error**2 > _RESOLUTION * eps


def outside(A: Operand, factors: Factors, s: NDArray, level: float, *, measure: bool) -> Residual:
    """The norm of A - Q L P^H, where L has the singular values `s`.

    The answer will be combined with errors of size `level`, so it need be no finer than
    that. Where subtraction is too coarse, the residual is measured if `measure` allows
    it or it costs no pass over A, and is otherwise taken as zero.
    """
    algebra, norm = A.algebra, A.norm()
    if norm == 0:
        return Residual(0.0, 0.0)
    if norm is not None:
        eps = algebra.eps(A.dtype)
        share = max(1 - math.fsum((s / norm) ** 2), 0.0)
        if resolves(max(math.sqrt(share), level / norm), eps):
            return Residual(norm * math.sqrt(share), norm * math.sqrt(share + _NOISE * eps))
        if not measure:
            return Residual(0.0, 0.0)
    progress.step("measuring the error")
    residual = A.error_of(factors.Q, factors.L, factors.P)
    return Residual(algebra.scalar(residual.value), algebra.scalar(residual.bound))


def tails(s: NDArray, rest: float) -> NDArray:
    """The error of keeping the first k of the values `s`, for k = 0..len(s)."""
    return np.hypot.accumulate(np.append(s, rest)[::-1])[::-1]


class History:
    """The Ritz values after each of the latest products. They rise to the singular values."""

    def __init__(self, A: Operand) -> None:
        self._algebra = A.algebra
        self._eps = A.algebra.eps(A.dtype)
        self._spectra: list[NDArray] = []
        self.rounds = 0

    def record(self, factors: Factors) -> NDArray:
        """Note a round of two products, and return the singular values of its L."""
        algebra = self._algebra
        triangles = [algebra.local(factors.R), algebra.local(factors.L)]
        self._spectra = self._spectra[-1:] + [algebra.host(s) for s in algebra.svdvals(triangles)]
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
            rate = max((s[-1] / (s[k - 1] or 1.0)) ** 2, 0.5)
        rate = min(max(rate, _FASTEST_RATE), _SLOWEST_RATE)
        return float(s[0] * math.sqrt(gain * rate / (1 - rate)))

    def _gain(self, index: int, k: int) -> float:
        """What one product added to the first k squared values, as a share of the largest."""
        top = self._spectra[-1][0]
        before, after = self._spectra[index][:k] / top, self._spectra[index + 1][:k] / top
        change = after - before
        return float(np.sum((change * (after + before))[change > 16 * self._eps]))
