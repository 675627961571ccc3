"""A sparse matrix, by a shifted inverse M of its Gram matrix G and the few smallest triplets.

B is A or A^H, scaled to a norm of at most one, and G = B^H B. With a shift d, the step
T = d^2 M multiplies a right singular vector by d^2 / (d^2 + sigma^2). So block inverse
iteration with T finds the vectors V whose values are at most a few times d, and the SVD of B V says
which of them lie below the cutoff. Outside V, T shrinks random probes quickly. That certifies that
no small value was missed, and that iterative refinement with M converges there.

Both iterations apply M only to residuals, with G x formed as B^H (B x). The errors in M therefore
slow them, but do not limit their accuracy.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays, tiling
from randqlp._solvers import norm_bounds, svd
from randqlp._solvers.base import NeedsDenseCopy, Solver
from randqlp._solvers.problem import Problem
from randqlp._solvers.sparse import shifted
from randqlp._support import checks, memory, progress
from randqlp._support.caching import cached_property
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

_EPS = checks.EPS["d"]

# V holds the values up to 3 d. The block must reach 6 d, or it is widened.
_SMALL = 3

# T then shrinks every vector outside V by d^2 / (d^2 + 9 d^2) = 0.1. Random probes must
# confirm a contraction factor of at most 0.25.
_RATE = 0.25

# They start sqrt(n) long, and gain 2.5 on that rate in each step: 2.5^8 = 1500 in eight steps.
_PROOF_STEPS = 8

# At that rate, 40 steps shrink an error by 0.25^40 = 1e-24, from any start to roundoff.
_MOST_STEPS = 40

# A step that leaves 90% of the error has stalled.
_STALLED = 0.9

#: A residual of up to 100 eps ||B|| can be roundoff alone.
ROUNDOFF = 100

# The block has 4 columns more than there are expected to be small values.
_SPARE = 4

# The iteration holds 5 blocks at once.
_BLOCKS = 5

# A product with G is taken in parts, so that B x has at most 2^23 entries, which are 64 MB.
_LONG_ENTRIES = 2**23

# Standard errors are found to a relative accuracy of 1e-8.
_DIGITS = 1e-8

Factorization = Callable[[Any, float], shifted.Inverse]

#: They are tried in this order. The second resolves smaller values, at more cost.
FACTORIZATIONS: list[Factorization] = [shifted.gram, shifted.augmented]


class _Unresolved(NeedsDenseCopy):
    """The obstacle may go away with a smaller shift."""


class Deflated(Solver):
    """`s` are the small singular values of B in ascending order, and `V` their right vectors."""

    def __init__(self, A: Problem, factorization: Factorization) -> None:
        self.is_adjoint = A.shape[0] < A.shape[1]
        B = SPARSE.cast(A.a.T.conj() if self.is_adjoint else A.a, SPARSE.double(A.dtype))
        self._A = A
        self.unit = _unit(B)
        self.B = B / self.unit
        self._seed = A.seed
        threshold = A.threshold(upper=self.unit)
        self.s = np.empty(0)
        self.V = np.empty((B.shape[1], 0), B.dtype)
        excess = B.shape[1] - np.count_nonzero(np.diff(B.indptr))
        if not self._has_room(excess, 0.0):
            raise NeedsDenseCopy(f"its null space has {excess} dimensions or more")
        if not threshold.upper < self.unit:
            raise NeedsDenseCopy("the cutoff is as large as the matrix")
        self.inverse = factorization(self.B, threshold.upper / self.unit)
        self._find_small_values(threshold.upper / self.unit)
        kept = threshold.count(self.s * self.unit)
        self._dropped = len(self.s) - kept
        self.refinements = int(kept > 0)
        super().__init__(SPARSE, B.shape[1] - self._dropped)
        # Refinement is accurate in each row if B is tall and not too ill conditioned. Otherwise its
        # error is small only beside all of B, which has to do if no dense copy fits.
        is_moderate = factorization is shifted.gram and not (kept or self.is_adjoint)
        self.refines_each_row = is_moderate or math.isinf(shifted.budget(B))

    def _gram(self, x: NDArray) -> NDArray:
        parts = tiling.by_width(x.shape[1], max(_LONG_ENTRIES // self.B.shape[0], 1))
        return np.hstack([SPARSE.adjoint_matmul(self.B, self.B @ x[:, part]) for part in parts])

    def project_out(self, x: NDArray) -> NDArray:
        return arrays.project_out(self.V, x) if self.V.size else x

    def _solve_shifted(self, y: NDArray) -> NDArray:
        """M y, outside V. M magnifies roundoff along V so much that one projection is too few."""
        x = self.inverse.apply(self.project_out(self.project_out(y)))
        return self.project_out(self.project_out(x))

    def _find_small_values(self, cutoff: float) -> None:
        rng = checks.generator(self._seed)
        width = _SPARE
        n = len(self.V)
        while True:
            more = NUMPY.random(n, min(width, n) - len(self.s), self.B.dtype, rng, gaussian=False)
            self._iterate(np.hstack([self.V, more]))
            Z = self._missed()
            if Z is None:
                return
            if width >= n:
                raise _Unresolved("its sparse factors are not accurate enough")
            # A vector whose value is far below the shift keeps all that the probes had of it.
            missing = min(n, arrays.norm(Z) ** 2 / norm_bounds.PROBES)
            expected = len(self.s) + missing + 2 * math.sqrt(missing)
            width = min(max(2 * width, math.ceil(expected) + _SPARE), n)
            if not self._has_room(width, self.inverse.cost):
                is_null = arrays.norm(self.B @ Z[:, :1]) <= cutoff * arrays.norm(Z[:, :1])
                raise (NeedsDenseCopy if is_null else _Unresolved)(
                    f"too many of its singular values are near the cutoff or below (some {width})"
                )

    def _iterate(self, V: NDArray) -> None:
        """Set `s` and `V` by block inverse iteration, unless the block proves too narrow."""
        progress.step(f"inverse iteration on {V.shape[1]} vectors")
        level = _SMALL * self.inverse.shift
        last = math.inf
        for s, basis, errors in self._steps(self.inverse.apply(V)):
            if s[-1] <= 2 * level and len(s) < len(basis):
                return
            count = np.count_nonzero(s <= level)
            error = errors[:count].max(initial=0)
            if error <= 1 or _STALLED * last < error <= ROUNDOFF:
                self.s = s[:count]
                self.V = basis[:, :count]
                return
            last = error

    def extend(self, vectors: NDArray) -> None:
        """Hold these nearly singular vectors too, once further steps no longer improve them."""
        last = math.inf
        for s, V, errors in self._steps(np.hstack([self.V, vectors])):
            self.s = s
            self.V = V
            error = errors.max()
            if not 1 < error < _STALLED * last:
                return
            last = error

    def _steps(self, V: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """The Ritz values and vectors of each step, and what the next changes in B V, in eps."""
        for _ in range(_MOST_STEPS):
            s, V = self._ritz_pairs(V)
            # Each vector becomes (d^2 + s^2) M v, by a correction that vanishes with its residual.
            change = self.inverse.apply(self._gram(V) - V * s**2)
            yield s, V, arrays.column_norms(self.B @ arrays.project_out(V, change)) / _EPS
            V = V - change

    def _ritz_pairs(self, V: NDArray) -> tuple[NDArray, NDArray]:
        """The singular values of B on the span of V, in ascending order, and their vectors."""
        V = NUMPY.qr(V)[0]
        R = scipy.linalg.qr(self.B @ V, True, mode="raw", check_finite=False)[1]
        _, s, Wh = NUMPY.library_svd(R, full=True)
        return np.pad(s, (0, len(Wh) - len(s)))[::-1], arrays.matmul(V, Wh[::-1].conj().T.copy())

    def _missed(self) -> NDArray | None:
        """What some steps leave of random probes outside V; or None, if that certifies V complete.

        The probes have a length of at least `norm_bounds.LEAST_LENGTH` along each singular vector.
        """
        progress.step("proving the rank")
        Z = norm_bounds.probes(len(self.V), self._seed, self.B.dtype)
        last = math.inf
        for step in range(1, _PROOF_STEPS + 1):
            Z = self.inverse.shift**2 * self._solve_shifted(Z)
            length = arrays.norm(Z)
            if length <= norm_bounds.LEAST_LENGTH * _RATE**step:
                return None
            if not length < last / 2:
                break
            last = length
        return Z

    def _has_room(self, width: int, solve_cost: float) -> bool:
        long = sum(self.B.shape) * width
        cost = tuning.deflation_steps * (
            solve_cost * width + tuning.deflation_block_cost * long * width
        )
        fits = width <= tuning.most_deflated and memory.fits(_BLOCKS * long * self.B.dtype.itemsize)
        return width <= 0 or (fits and cost <= shifted.budget(self.B))

    def fitted(self, b: NDArray) -> NDArray:
        """The x outside V that brings B x nearest to b."""
        B = self.B
        x = _refined(
            lambda x: self._solve_shifted(SPARSE.adjoint_matmul(B, b - B @ x)), len(self.V), b
        )
        _require_roundoff(self.project_out(SPARSE.adjoint_matmul(B, b - B @ x)), x, b)
        return x

    def shortest(self, c: NDArray) -> NDArray:
        """The shortest x for which B^H x agrees with c outside V."""
        B = self.B
        x = _refined(
            lambda x: B @ self._solve_shifted(c - SPARSE.adjoint_matmul(B, x)), B.shape[0], c
        )
        _require_roundoff(self.project_out(c - SPARSE.adjoint_matmul(B, x)), x, c)
        return x

    def solve_gram(self, c: NDArray) -> NDArray:
        """G^-1 c, outside V."""
        return _refined(lambda x: self._solve_shifted(c - self._gram(x)), len(c), c)

    def solve(self, b: NDArray) -> NDArray:
        progress.step("refining the solution")
        finite = np.isfinite(b).all(axis=0)
        x = self._solve(np.where(finite, b, 0), self.is_adjoint)
        return np.where(finite, x / self.unit, np.nan)

    def _solve(self, b: NDArray, adjoint: bool) -> NDArray:
        """With B or B^H: directly for the small values that are kept, and by refinement outside."""
        B = self.B
        V = self.V[:, self._dropped :]
        U, R = NUMPY.qr(B @ V) if V.size else (B @ V, np.eye(0))
        if adjoint:
            x = U @ np.linalg.solve(R.conj().T, V.conj().T @ b)
            return x + self.shortest(b - SPARSE.adjoint_matmul(B, x))
        x = self.fitted(b)
        return x + V @ np.linalg.solve(R, U.conj().T @ (b - B @ x))

    def refine_null_space(self) -> None:
        """So far B N is small beside B. This makes each of its rows small beside that row of B."""
        N = self.V[:, : self._dropped]
        kept = self.V[:, self._dropped :]
        self.V = NUMPY.qr(np.hstack([N - self._solve(self.B @ N, False), kept]))[0]

    def inverse_rows(self, rows: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        n = self.B.shape[0 if self.is_adjoint else 1]
        for part in tiling.by_width(len(rows), max(_LONG_ENTRIES // max(self.B.shape), 1)):
            unit_vectors = np.zeros((n, part.stop - part.start), self.B.dtype)
            unit_vectors[rows[part], np.arange(unit_vectors.shape[1])] = 1
            yield rows[part], self._solve(unit_vectors, not self.is_adjoint).conj() / self.unit
            progress.advance(part.stop / len(rows))

    def inverse_row_norms(self, rows: NDArray) -> NDArray:
        """They take a few solves each."""
        chosen = np.flatnonzero(rows)
        norms = []
        solve_gram = self._quick_gram_inverse()
        V = self.V[:, self._dropped :]
        s = self.s[self._dropped :]
        progress.step("standard errors")
        for part in tiling.by_width(len(chosen), tuning.fused_columns):
            progress.advance(part.start / len(chosen))
            if self.is_adjoint:
                unit_vectors = self.B[chosen[part]].T.conj().toarray()
                columns = np.vstack(
                    [solve_gram(unit_vectors), V.conj().T @ unit_vectors / s[:, None] ** 2]
                )
                norms.append(arrays.column_norms(columns))
            else:
                unit_vectors = np.zeros((len(V), len(chosen[part])), V.dtype)
                at = (chosen[part], np.arange(unit_vectors.shape[1]))
                unit_vectors[at] = 1
                inside = arrays.column_norms((V[chosen[part]] / s).T)
                norms.append(np.hypot(np.sqrt(abs(solve_gram(unit_vectors)[at])), inside))
        return np.concatenate(norms) / self.unit

    def _quick_gram_inverse(self) -> Callable[[NDArray], NDArray]:
        """G^-1 outside V, as M (I + T + T^2 + ...) if probes show a few terms to be enough.

        Unlike refinement, that series never reads B, which may have millions of rows.
        """

        def series(terms: int, c: NDArray) -> NDArray:
            x = self._solve_shifted(c)
            for _ in range(terms - 1):
                x = self._solve_shifted(c + self.inverse.shift**2 * x)
            return x

        probes = norm_bounds.probes(len(self.V), self._seed, self.B.dtype)[:, :_SPARE]
        exact = self.solve_gram(probes)
        for terms in range(1, _PROOF_STEPS + 1):
            if arrays.norm(series(terms, probes) - exact) <= _DIGITS * arrays.norm(exact):
                return functools.partial(series, terms)
        return self.solve_gram

    @cached_property
    def _dense(self) -> Solver:
        """For the answers that are as large as a dense copy of A in any case."""
        A = self._A
        return svd.SVD(Problem(NUMPY, A.a.toarray(), A.cutoff, A.seed), self.rank)

    def pinv(self, *, overwrite: bool = False) -> NDArray:
        return self._dense.pinv()

    def column_space(self) -> NDArray:
        return self._dense.column_space()

    def row_space(self) -> NDArray:
        return self._dense.row_space()

    def inverse_factor(self) -> NDArray:
        return self._dense.inverse_factor()

    def null_space(self) -> NDArray:
        if self.is_adjoint:
            return super().null_space()
        return self.V[:, : self._dropped]


def _unit(B: Any) -> float:
    """A power of two that is at least the 2-norm: from that of |B|, by one power step."""
    largest = float(np.abs(B.data).max(initial=0)) or 1.0
    sizes = abs(B) / largest
    bound = min(math.sqrt((sizes.T @ sizes.sum(axis=1)).max()), arrays.norm(sizes.data))
    return 2.0 ** min(math.ceil(math.log2(largest) + math.log2(max(bound, 1))), 1023)


def _refined(correction: Callable[[NDArray], NDArray], rows: int, like: NDArray) -> NDArray:
    """Add corrections, from zero, until those of no column shrink any further.

    The first can be nearly all error, which the second then undoes, so it sets no standard.
    """
    x = np.zeros((rows, like.shape[1]), like.dtype)
    least = np.full(like.shape[1], np.inf)
    for step in range(_MOST_STEPS):
        change = correction(x)
        x += change
        sizes = arrays.column_norms(change)
        if not ((sizes < least / 2) & (sizes > _EPS * arrays.column_norms(x))).any():
            break
        if step:
            least = np.minimum(least, sizes)
    return x


def _require_roundoff(residual: NDArray, x: NDArray, b: NDArray) -> None:
    allowed = ROUNDOFF * _EPS * (arrays.column_norms(x) + arrays.column_norms(b))
    if not (arrays.column_norms(residual) <= allowed).all():
        raise NeedsDenseCopy("refinement with its sparse factors did not converge")


def deflated(A: Problem) -> Deflated:
    """By the first factorization that resolves the small values. If none does, it raises."""
    obstacle = ""
    for factorization in FACTORIZATIONS:
        try:
            return Deflated(A, factorization)
        except _Unresolved as error:
            obstacle = str(error)
        except NeedsDenseCopy as error:
            raise NeedsDenseCopy(", and ".join(filter(None, [obstacle, str(error)]))) from None
    raise NeedsDenseCopy(obstacle)


def rank(A: Problem) -> int:
    return int(deflated(A).rank)


def solver(A: Problem) -> Deflated:
    resolved = deflated(A)
    if resolved.rank < resolved.B.shape[1]:
        resolved.refine_null_space()
    return resolved
