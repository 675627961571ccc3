"""Stopping rules for a fixed rank: factor a little wider, then cut by the SVD of L."""

from randqlp._operators.base import Operator, Residual
from randqlp._qlp import convergence, record, truncation, widths
from randqlp._qlp.convergence import tails
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import Request
from randqlp._qlp.subspace import Rule
from randqlp._support.types import Array

# Where values cannot be looked at: enough for 1% on the flattest spectra in the tests.
_SCHEDULED_ITERATIONS = 3


class FixedRank(Rule):
    """Iterate until the first k Ritz values have settled."""

    def __init__(self, A: Operator, k: int, request: Request) -> None:
        super().__init__(A, request)
        self.k = self.least = k
        self.width = widths.width_for(A, k, request)
        if widths.nearly_full(A, self.width, request):
            self.width = min(A.shape)
        if request.given and request.oversample is None:
            self.width = self.sketch.limit
        self.adapts = request.power_iterations is None and self.width < min(A.shape)

    def judge(self, f: Factorization) -> Factorization | int:
        A, k, history = self.A, self.k, self.history
        s = history.record(f)
        if self.adapts and history.rounds < convergence.MOST_ROUNDS:
            rest = convergence.outside(A, f, s, 0.0, measure=False).value
            allowed = convergence.allowance(A, s, rest, k, history.rounds)
            if history.remaining(k) > allowed:
                return len(s)
        return self._finish(f, convergence.outside(A, f, s, tails(s, 0.0)[k], measure=True).value)

    def cut(self, f: Factorization, rest: Residual | None = None) -> Factorization:
        return truncation.best(f, self.k, rest.value if rest else 0.0)

    def _finish(self, f: Factorization, rest: Array) -> Factorization:
        if f.right.width == self.k:  # the factors stay as Algorithm 1 left them
            return record.explicit(f.backend, *f.formed(), rest)
        return truncation.best(f, self.k, rest)


class Schedule(FixedRank):
    """A set number of iterations, so that no value is ever looked at."""

    def __init__(self, A: Operator, k: int, request: Request) -> None:
        super().__init__(A, k, request)
        if self.adapts:
            self.power_iterations = _SCHEDULED_ITERATIONS

    def judge(self, f: Factorization) -> Factorization:
        return self._finish(f, self.A.error_of(f).value)
