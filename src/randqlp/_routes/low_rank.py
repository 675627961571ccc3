"""A low-rank approximation of a fixed rank: factor a little wider, then cut by L's SVD."""

import math

import numpy as np

from randqlp._backends.algebra import Algebra, Explicit
from randqlp._backends.operand import Operand
from randqlp._result import truncation
from randqlp._result.qlp import QLP, explicit
from randqlp._routes import convergence, full, products, sketches
from randqlp._routes.request import EXCESS, Request
from randqlp._support import progress
from randqlp._support.types import Array, NDArray

# Extra columns, as a share of the rank. On dense input a wide sketch is cheaper than the
# passes that it saves; a sparse product costs in proportion to its width.
_LEAST_OVERSAMPLE = 20
_DENSE_OVERSAMPLE = 0.75
_NARROW_OVERSAMPLE = 0.3

# A narrow sketch slows down as it converges, so the estimate of what is left runs low.
_NARROW_CAUTION = 0.65

# From this share of min(m, n) on, being exact costs no more than iterating.
_NEARLY_FULL = 0.6

# Where values cannot be looked at: enough for 1% on the flattest spectra in the tests.
_FIXED_POWER_ITERATIONS = 3

#: No spectrum in the tests comes near this many rounds.
MOST_ROUNDS = 40

# On a flat spectrum the error settles long before the singular values do. They are
# pursued too, though less keenly, for this many rounds.
_ROUNDS_FOR_VALUES = 7
_VALUES_SLACK = 5


def _is_narrow(A: Operand, request: Request) -> bool:
    return A.prefers_narrow and request.effort.by_storage


def width_for(A: Operand, k: int, request: Request) -> int:
    """How many columns to work with, for a result of rank k."""
    if request.oversample is not None:
        return min(k + request.oversample, *A.shape)
    extra = math.ceil(k * (_NARROW_OVERSAMPLE if _is_narrow(A, request) else _DENSE_OVERSAMPLE))
    return min(k + max(extra, _LEAST_OVERSAMPLE), *A.shape)


def nearly_full(A: Operand, width: int, request: Request) -> bool:
    """Whether to go on to the full width, and be exact."""
    free = request.oversample is None and not request.given
    return free and width >= _NEARLY_FULL * min(A.shape)


def open_sketch(A: Operand, width: int, request: Request, least: int) -> sketches.Sketch:
    """The sketch that was asked for, or the Gram matrix where that is free and cheap."""
    short, long = sorted(A.shape)
    free = request.automatic and request.oversample is None and request.power_iterations is None
    # For a long, thin matrix the Gram matrix costs less than three passes of this width.
    thin = A.is_dense and request.effort.by_storage and short <= min(6 * width, long // 8)
    if free and A.offers_gram and width < short and (short <= request.effort.gram_size or thin):
        return sketches.Gram(A, request.rng)
    return request.open_sketch(A, least)


def factor(A: Operand, k: int, request: Request) -> QLP:
    """The approximation of rank k."""
    algebra, size = A.algebra, min(A.shape)
    if k == 0:
        return full.empty(A, norm_of(A))
    width = width_for(A, k, request)
    if nearly_full(A, width, request):
        if A.is_dense:
            return cut(full.factor(A, request), k, 0.0)
        width = size
    A.require_room(width)
    sketch = open_sketch(A, width, request, k)
    if sketch.limit < width or (request.given and request.oversample is None):
        width = sketch.limit

    iterations = request.power_iterations
    if iterations is None and width == size:
        iterations = 0
    if algebra.fixed_schedule:
        iterations = _FIXED_POWER_ITERATIONS if iterations is None else iterations
        Q, L, P, _ = products.from_sketch(
            A, sketch.take(width), iterations, orthonormal=width == size
        )
        rest = A.error_of(Q, L, P).value
        return _finished(algebra, Q, L, P, k, rest)

    history = convergence.History(A)
    factors = products.from_sketch(A, sketch.take(width), iterations or 0)
    s = history.record(factors)
    while iterations is None and history.rounds < MOST_ROUNDS:
        rest = convergence.outside(A, factors, s, 0.0, measure=False).value
        if history.remaining(k) <= allowance(A, s, rest, k, history.rounds, request):
            break
        Qbar = factors.P
        del factors  # so that only one long block is held at a time
        factors = products.from_basis(A, Qbar)
        s = history.record(factors)
    rest = convergence.outside(A, factors, s, convergence.tails(s, 0.0)[k], measure=True).value
    return _finished(algebra, factors.Q, factors.L, factors.P, k, rest)


def allowance(A: Operand, s: NDArray, rest: float, k: int, rounds: int, request: Request) -> float:
    """The root of the gain that may be left on the table at rank k."""
    error = float(convergence.tails(s, rest)[k])
    if _is_narrow(A, request):
        error *= _NARROW_CAUTION
    if rounds >= _ROUNDS_FOR_VALUES:
        return math.sqrt(EXCESS) * error
    captured = math.sqrt(_VALUES_SLACK) * float(convergence.tails(s[:k], 0.0)[0])
    return math.sqrt(request.effort.excess) * min(error, captured)


def norm_of(A: Operand) -> Array:
    """The Frobenius norm of A, or an estimate of it."""
    if not A.algebra.fixed_schedule and (norm := A.norm()) is not None:
        return norm
    left, right = (A.algebra.zeros(rows, 0, A.dtype) for rows in A.shape)
    return A.residual(left, right).value


def _finished(algebra: Algebra, Q: Array, L: Array, P: Array, k: int, rest: Array) -> QLP:
    """With no columns to spare, the factors stay as Algorithm 1 left them."""
    wide = explicit(algebra, Q, L, P, rest)
    return wide if L.shape[0] == k else cut(wide, k, rest)


def cut(f: QLP, k: int, rest: Array, svd: tuple[Array, Array, Array] | None = None) -> QLP:
    """The best rank-k part of `f`, whose own error is `rest`. `svd` is that of its L."""
    algebra, xp = f._algebra, f._algebra.xp
    progress.step("cutting to rank")
    U, s, V = svd or truncation.small_svd(algebra, f._local_L)
    L = algebra.cast(algebra.constant(np.eye(k), s.dtype) * s[:k], U.dtype)
    dropped = xp.concat([s[k:], algebra.constant(np.ones(1), s.dtype) * rest])
    Q, P = Explicit(algebra, f._Q.apply(U[:, :k])), Explicit(algebra, f._P.apply(V[:, :k]))
    return QLP(algebra, Q, L, P, algebra.norm(dropped[:, None]), complete=False)
