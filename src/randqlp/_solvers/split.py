"""Splitting a QLP at the cutoff, whether or not the singular values have a gap there.

The diagonal of L falls with the singular values, so L is cut into ``[[T, 0], [B, S]]``, where
the triangle T holds values that are proved to lie above the cutoff. If S is proved to lie below
it, the rank is the order of T.

Otherwise T is cut shorter, until its values are far above the cutoff, and S is a window that
holds all those in doubt. A step folds B into T by a QR and goes on with the adjoint. It multiplies
the coupling between a value sigma of S and T by sigma / sigma_min(T). After one step the values of
S near the cutoff are those of L, to the square of that ratio, and can be counted. A few more
steps make their vectors those of L too.

The window spans only a few orders of magnitude, so its singular values and vectors usually come
from the eigenvalues of S S^H, in less than half the time of an SVD.
"""

import dataclasses
import functools
import math
import zlib
from typing import Literal

import numpy as np

from randqlp._backends.base import Backend, Basis, Rotations
from randqlp._kernels import arrays
from randqlp._qlp.record import Factorization
from randqlp._solvers import proof
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.proof import Threshold
from randqlp._solvers.triangular import Triangular
from randqlp._support.caching import cached_property
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray
from randqlp._support.warn import warn

# T is proved to lie this many times above the cutoff. The values in the window then come out
# right to 0.5 / 15^2, or 0.2%.
_CLEARANCE = 15


# This many steps cost less than the SVD of the whole of L.
_MOST_STEPS = 9

# A single QR smears a gap over about this many entries. One that a second QR can prove still
# falls there by this many times more than the rest of the diagonal does.
_SPAN, _SUDDEN = 32, 5

# To be counted, the values may move by this share of the cutoff.
_VALUES = 1e-4

# Mixing turns an exact zero into a diagonal entry of L of up to about 16 eps sigma_1.
_ROUNDING = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """``left [[T, 0], [B, S]] right^H``, which is L, or L^H after an odd number of steps."""

    backend: Backend
    T: Array
    B: Array
    S: Array
    left: Rotations = ()
    right: Rotations = ()
    lower: bool = True  #: whether T is lower triangular, and not upper
    adjoint: bool = False
    steps: int = 0

    @property
    def order(self) -> int:
        return int(self.T.shape[0])

    def stepped(
        self, qr: Literal["always", "if tall", "never"] = "if tall", *, overwrite: bool = False
    ) -> "Blocks":
        """Fold B into T, replace S by the triangle of its `qr`, and go on with the adjoint.

        With `overwrite`, these blocks came from a step and will not be used again.
        """
        backend, left, T, S = self.backend, self.left, self.T, self.S
        if 0 in self.B.shape:
            C = backend.constant(np.zeros((self.order, S.shape[1])), T.dtype)
        else:
            Z, T, C, S = backend.fold(T, self.B, S, lower=self.lower, overwrite=overwrite)
            left += ((Z, 0),)
        if qr == "always" or (qr == "if tall" and S.shape[0] > S.shape[1] > 0):
            Z, S = backend.complete_qr(S)
            left += ((Z, self.order),)
        T, B, S = map(backend.adjoint, (T, C, S if S.shape[1] else S[:0, :]))
        return Blocks(
            backend, T, B, S, self.right, left, not self.lower, not self.adjoint, self.steps + 1
        )

    def left_vectors(self, squared: bool) -> tuple[Array, Array]:
        """The singular values of S and its left vectors: if `squared`, from S S^H."""
        if not squared:
            return self.backend.svd(self.S)[1::-1]
        gram, scale = self._gram()
        values, U = self.backend.eigh(gram)
        return scale * values**0.5, self.backend.cast(U, self.S.dtype)

    def values(self, squared: bool) -> Array:
        """The singular values alone."""
        if not squared:
            return self.backend.library_svdvals(self.S)
        gram, scale = self._gram()
        return scale * self.backend.eigvalsh(gram) ** 0.5

    def _gram(self) -> tuple[Array, float]:
        backend = self.backend
        scale = backend.number(backend.norm(self.S)) or 1.0
        unit = backend.cast(self.S, backend.double(self.S.dtype)) / scale
        return backend.matmul(unit, backend.adjoint(unit)), scale

    def bases(self, f: Factorization) -> tuple[Basis, Basis]:
        """The bases to the left and right of the blocks, if L is the middle factor of `f`."""
        left, right = (f.right, f.left) if self.adjoint else (f.left, f.right)
        rotated = functools.partial(self.backend.rotated, dtype=self.T.dtype)
        return rotated(left, self.left), rotated(right, self.right)

    def truncated(self, f: Factorization, U: Array | None, kept: int, adjoint: bool) -> Triangular:
        """Keep T and the first `kept` singular triplets of S, whose left vectors are U."""
        backend, blocks, border = self.backend, self, None
        if U is not None:
            # The columns of S^H U are orthogonal, so their R is diagonal.
            scale = backend.number(backend.norm(self.S))
            V, R = backend.complete_qr(backend.adjoint_matmul(self.S / scale, U[:, :kept]))
            s = scale * backend.xp.real(backend.xp.linalg.diagonal(R))
            left, right = (*self.left, (U, self.order)), (*self.right, (V, self.order))
            blocks = dataclasses.replace(self, left=left, right=right)
            border = backend.adjoint_matmul(U[:, :kept], self.B), s
        outer, adjoint = blocks.bases(f), adjoint != self.adjoint
        return Triangular(
            backend, outer[0], self.T, outer[1], lower=self.lower, border=border, adjoint=adjoint
        )


class Split:
    """The rank of `f`, and on demand the solver for its truncated SVD.

    Its T is lower triangular or trapezoidal, and nothing above the diagonal is read. If it is
    `rough`, it comes from a single QR. With `adjoint`, the matrix to solve with is that of `f`.
    With `vectors`, the solver is sure to be wanted.
    """

    def __init__(
        self,
        f: Factorization,
        threshold: Threshold,
        *,
        rough: bool = False,
        adjoint: bool = False,
        vectors: bool = False,
    ) -> None:
        self._f, self._backend, self._threshold, self._adjoint = f, f.backend, threshold, adjoint
        L, width = f.local_T, f.local_T.shape[1]
        self._whole = self._blocks = Blocks(f.backend, L[:0, :0], L[:, :0], L)
        self._smallest = math.inf  # a lower bound on sigma_min(T)
        found = self._cut()
        is_large = width - self._blocks.order > max(width // 2, 2 * tuning.window_order)
        if rough and not found and is_large and _falls_suddenly(L, self._blocks.order):
            # A second QR can prove a gap, for far less than the window's SVD costs.
            self._whole = self._at(0).stepped("always")
            found = self._cut()
        self._vectors = vectors
        self._U: Array = None  # the left vectors of the window, if counting it found them

        #: How many values are in doubt, and will take an SVD.
        self.window = 0 if found else width - self._blocks.order
        self._is_proved = found

    @cached_property
    def rank(self) -> int:
        return self._blocks.order + (0 if self._is_proved else self._count_window(self._vectors))

    def _at(self, order: int) -> Blocks:
        L, whole = self._whole.S, self._whole
        S = self._backend.lower_triangle(L[order:, order:])
        return dataclasses.replace(
            whole, T=L[:order, :order], B=L[order:, :order], S=S, lower=True, steps=0
        )

    def _cut(self) -> bool:
        """Choose T, and return whether that alone proves the rank."""
        backend, threshold, L = self._backend, self._threshold, self._whole.S
        if not arrays.is_safe(threshold.largest.upper, self._f.eps):
            self._blocks = self._at(0)
            return not threshold.largest.upper
        diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
        if ((diagonal > threshold.lower) & (diagonal <= _CLEARANCE * threshold.upper)).any():
            threshold.narrow(2)
        k = int(np.argmin(np.append(diagonal > threshold.lower, False)))
        bounds = self._inverse_bounds(L[:k, :k])
        maps = [
            functools.partial(backend.substitute, L[:k, :k], lower=True, adjoint=a)
            for a in (False, True)
        ]
        inverse = proof.NormBounds(
            backend, (maps[0], maps[1]), k, L.dtype, threshold.seed, (0.0, bounds[k])
        )
        if threshold.keeps(inverse) and self._is_dropped(blocks := self._at(k)):
            self._blocks, self._smallest = blocks, 1 / inverse.upper if k else math.inf
            return True
        threshold.narrow(2)
        order = int(np.count_nonzero(bounds[1:] * _CLEARANCE * threshold.upper < 1))
        order = order if L.shape[1] > tuning.window_order and 8 * order > L.shape[1] else 0
        self._blocks, self._smallest = self._at(order), 1 / bounds[order] if order else math.inf
        return False

    def _inverse_bounds(self, T: Array) -> Array:
        """An upper bound on the norm of the inverse of each leading block of T, from order 0 up.

        The first j rows of a forward substitution involve only the block of order j, so one
        solve serves for them all.
        """
        backend, k = self._backend, T.shape[0]
        if not k:
            return np.zeros(1)
        probes = backend.constant(proof.probes(k, self._threshold.seed).copy(), T.dtype)
        with np.errstate(all="ignore"):
            norms = backend.host(backend.row_norms(backend.solve_triangular(T, probes, lower=True)))
            bounds = np.hypot.accumulate(np.append(0.0, norms)) / proof.LEAST_LENGTH
        return np.where(bounds < math.inf, bounds, math.inf)

    def _is_dropped(self, blocks: Blocks) -> bool:
        if 0 in blocks.S.shape:
            return True
        return self._threshold.drops(proof.of_matrix(self._backend, blocks.S, self._threshold.seed))

    def _count_window(self, vectors: bool) -> int:
        """How many of the window's values lie above the cutoff."""
        backend, threshold = self._backend, self._threshold
        self._blocks = self._blocks.stepped()
        if self._blocks.order and self._is_dropped(self._blocks):
            return 0
        if vectors:
            self._blocks = self._stepped(self._blocks, self._expected_steps, True)
            s, self._U = self._left_vectors(self._blocks)
        else:
            s = self._blocks.values(self._can_square(self._blocks, _VALUES * threshold.lower))
        s = backend.host(s)
        if not self._blocks.order:
            return int(np.count_nonzero(s > threshold.cutoff.at(s[0])))
        return threshold.count(s)

    def _can_square(self, blocks: Blocks, allowed: float) -> bool:
        """Whether rounding in S S^H moves S by less than `allowed`, as seen from the cutoff."""
        backend, threshold, S = self._backend, self._threshold, blocks.S
        if min(S.shape) <= tuning.window_order or not arrays.is_safe(
            threshold.largest.upper, self._f.eps
        ):
            return False
        limit = math.sqrt(allowed * threshold.lower / (4 * backend.eps(backend.double(S.dtype))))
        return proof.of_matrix(backend, S, threshold.seed).is_below(limit)

    def _left_vectors(self, blocks: Blocks) -> tuple[Array, Array]:
        # Values within 1% of the cutoff need not be told apart, so that is the narrowest gap.
        allowed = self._threshold.negligible(self._threshold.lower / 100, self._f.eps)
        return blocks.left_vectors(self._can_square(blocks, allowed))

    def _stepped(self, blocks: Blocks, steps: int, overwrite: bool) -> Blocks:
        while blocks.steps < steps:
            blocks, overwrite = blocks.stepped(overwrite=overwrite), True
        return blocks

    @property
    def _expected_steps(self) -> int:
        """After the first step, the coupling is about as large as the cutoff."""
        return self._steps_after(1, self._threshold.upper) if self._blocks.order else 0

    def _steps_after(self, steps: int, coupling: float) -> int:
        """How many steps in all should make negligible a coupling that is left after `steps`."""
        while coupling > self._negligible and steps < _MOST_STEPS:
            steps, coupling = (
                steps + 1,
                coupling * self._threshold.upper / self._smallest / tuning.step_optimism,
            )
        return steps

    @property
    def _negligible(self) -> float:
        return self._threshold.negligible(self._smallest, self._f.eps)

    @cached_property
    def solver(self) -> Triangular:
        backend, kept, blocks = self._backend, self.rank - self._blocks.order, self._blocks
        # Measuring the coupling takes an SVD if part of the window is kept, so it is predicted.
        wanted = self._expected_steps if kept else 0
        while True:
            blocks = self._stepped(blocks, wanted, blocks is not self._blocks)
            U, dropped = None, blocks.B
            if kept:
                known = blocks is self._blocks and self._U is not None
                U = self._U if known else self._left_vectors(blocks)[1]
                dropped = backend.adjoint_matmul(U[:, kept:], blocks.B)
            coupling = 0.0 if 0 in dropped.shape else backend.number(backend.norm(dropped))
            if coupling <= self._negligible:
                return blocks.truncated(self._f, U, kept, self._adjoint)
            if blocks.steps >= _MOST_STEPS:
                blocks, kept, wanted = self._at(0).stepped(), self.rank, 0
            else:
                wanted = self._steps_after(blocks.steps, coupling) if kept else blocks.steps + 1


def _falls_suddenly(L: NDArray, order: int) -> bool:
    """Whether the diagonal hints at a gap beyond `order`. Its last entries fall in any case."""
    span = min(_SPAN, L.shape[1] // 8)
    sizes = np.log(abs(L.diagonal()[max(order - span, 0) : -span]) + np.finfo(L.dtype).tiny)
    falls = sizes[:-span] - sizes[span:]
    return bool(falls.max() > np.median(falls) + math.log(_SUDDEN))


def of_factorization(f: Factorization, cutoff: Cutoff) -> Split:
    """The split of a finished QLP.

    A result that was saved has no generator, so the probes are seeded from the last bits of L's
    diagonal. Those change unpredictably with the sketch and with every entry of A.
    """
    backend, L = f.backend, f.local_T
    diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
    seed = zlib.crc32(diagonal.tobytes())
    largest = proof.of_matrix(backend, L, seed, float(diagonal.max(initial=0)))
    found = Split(f, Threshold(cutoff, largest, seed))
    # Counting changes its state, so that is done before threads can share it.
    last = diagonal[: found.rank].min(initial=math.inf)
    if (
        cutoff.at(largest.upper) < f.eps * largest.lower
        and last < _ROUNDING * f.eps * largest.upper
    ):
        warn(
            "A cutoff below eps times the largest singular value has kept values that may be only "
            "the rounding of the factorization, in place of exact zeros. Raise the cutoff, or pass "
            "a NumPy array to randqlp.linalg, which leaves such cutoffs to LAPACK."
        )
    return found
