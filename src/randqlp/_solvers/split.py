"""Splitting a QLP at the cutoff, whether or not the singular values have a gap there.

The diagonal of L falls with the singular values, so L is cut into ``[[T, 0], [B, S]]``, where
the triangle T holds values that are proved to lie above the cutoff. If S is proved to lie below
it, the rank is the order of T.

Otherwise T is cut shorter, until its values are far above the cutoff, and S is a window that
holds all those in doubt. A step folds B into T by a QR and goes on with the adjoint. It multiplies
the coupling between a value sigma of S and T by sigma / sigma_min(T). After one step the values of
S near the cutoff are those of L, to the square of that ratio, and can be counted. A few more
steps make their vectors those of L too.
"""

import dataclasses
import functools
import math
import zlib
from typing import Literal

import numpy as np

from randqlp._backends.base import Backend, Basis, Product
from randqlp._kernels import arrays
from randqlp._qlp.record import Factorization
from randqlp._solvers import proof
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.proof import Threshold
from randqlp._solvers.triangular import Triangular
from randqlp._support.types import Array

# T is proved to lie this many times above the cutoff. The values in the window then come out
# right to 0.5 / 15^2, or 0.2%.
_CLEARANCE = 15

# An L up to this order is one window: its SVD is quicker than the steps.
_SMALL = 100

# This many steps cost less than the SVD of the whole of L.
_MOST_STEPS = 9


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks:
    """``left [[T, 0], [B, S]] right^H``, which is L, or L^H after an odd number of steps."""

    backend: Backend
    left: Basis
    right: Basis
    T: Array
    B: Array
    S: Array
    lower: bool = True
    adjoint: bool = False
    steps: int = 0

    @property
    def order(self) -> int:
        return int(self.T.shape[0])

    def stepped(self, qr: Literal["always", "if tall", "never"] = "if tall") -> "Blocks":
        """Fold B into T, replace S by the triangle of its `qr`, and go on with the adjoint."""
        backend, left, T, S = self.backend, self.left, self.T, self.S
        C = backend.constant(np.zeros((self.order, S.shape[1])), T.dtype)
        if 0 not in self.B.shape:
            Z, T, C, S = backend.fold(T, self.B, S, lower=self.lower)
            left = backend.rotated(left, Z, 0)
        if qr == "always" or (qr == "if tall" and S.shape[0] > S.shape[1] > 0):
            Z, S = backend.complete_qr(S)
            left = backend.rotated(left, Z, self.order)
        T, B, S = map(backend.adjoint, (T, C, S if S.shape[1] else S[:0, :]))
        turned = not self.lower, not self.adjoint, self.steps + 1
        return Blocks(backend, self.right, left, T, B, S, *turned)

    @functools.cached_property
    def svd(self) -> tuple[Array, Array, Array]:
        return self.backend.svd(self.S)

    def coupling(self, kept: int) -> float:
        """The norm of the rows of B that are dropped, if `kept` values of S are not."""
        backend = self.backend
        B = backend.inner(self.svd[0][:, kept:], self.B) if kept else self.B
        return backend.number(backend.norm(B)) if 0 not in B.shape else 0.0

    def truncated(self, f: Factorization, kept: int, adjoint: bool) -> Triangular:
        backend, left, right, border = self.backend, self.left, self.right, None
        if kept:
            U, s, Vh = self.svd
            left = backend.rotated(left, U, self.order)
            right = backend.rotated(right, backend.adjoint(Vh), self.order)
            border = backend.inner(U[:, :kept], self.B), s[:kept]
        outer = (f.right, f.left) if self.adjoint else (f.left, f.right)
        left, right = Product(backend, outer[0], left), Product(backend, outer[1], right)
        return Triangular(
            backend,
            left,
            self.T,
            right,
            lower=self.lower,
            border=border,
            adjoint=adjoint != self.adjoint,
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
        (rows, width), dtype = f.local_T.shape, f.T.dtype
        bases = f.backend.identity(rows, dtype), f.backend.identity(width, dtype)
        self._whole = Blocks(f.backend, *bases, f.local_T[:0, :0], f.local_T[:, :0], f.local_T)
        found = self._cut()
        if rough and not found and width - self._blocks.order > max(width // 2, 2 * _SMALL):
            # A second QR shrinks a large window, or shows a gap, for far less than its SVD costs.
            self._whole = self._at(0).stepped("always")
            found = self._cut()
        self.rank = self._blocks.order + (0 if found else self._count_window(vectors))

    def _at(self, order: int) -> Blocks:
        L, whole = self._whole.S, self._whole
        S = self._backend.lower_triangle(L[order:, order:])
        return dataclasses.replace(
            whole, T=L[:order, :order], B=L[order:, :order], S=S, lower=True, steps=0
        )

    def _cut(self) -> bool:
        """Choose T, and return whether that alone proves the rank."""
        backend, threshold, L = self._backend, self._threshold, self._whole.S
        self._smallest = math.inf  # a lower bound on sigma_min(T)
        if not arrays.is_safe(threshold.largest.upper, self._f.eps):
            self._blocks = self._at(0)
            return not threshold.largest.upper
        diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
        if (diagonal <= _CLEARANCE * threshold.upper).any():
            threshold.narrow(2)
        k = int(np.argmin(np.append(diagonal > threshold.lower, False)))
        bounds = self._inverse_bounds(L[:k, :k])
        maps = [
            functools.partial(backend.divided, L[:k, :k], lower=True, adjoint=a)
            for a in (False, True)
        ]
        inverse = proof.NormBounds(
            backend, (maps[0], maps[1]), k, L.dtype, threshold.seed, (0.0, bounds[k])
        )
        if threshold.keeps(inverse) and self._is_dropped(blocks := self._at(k)):
            self._blocks, self._smallest = blocks, 1 / inverse.upper if k else math.inf
            return True
        order = int(np.count_nonzero(bounds[1:] * _CLEARANCE * threshold.upper < 1))
        order = order if L.shape[1] > _SMALL and 8 * order > L.shape[1] else 0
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
            self._advance(threshold.upper)
        s = backend.host(
            self._blocks.svd[1] if vectors else backend.library_svdvals(self._blocks.S)
        )
        if not self._blocks.order:
            return int(np.count_nonzero(s > threshold.cutoff.at(s[0])))
        return threshold.count(s)

    def _advance(self, coupling: float) -> None:
        """Take the steps that should make a coupling of this size negligible."""
        # The bound on sigma_min(T) is low by at least the expected length of the probes.
        smallest = self._smallest * math.sqrt(proof.PROBES) / proof.LEAST_LENGTH
        while coupling > self._negligible and self._blocks.steps < _MOST_STEPS:
            self._blocks = self._blocks.stepped()
            coupling *= self._threshold.upper / smallest

    @property
    def _negligible(self) -> float:
        return self._threshold.negligible(self._smallest, self._f.eps)

    @functools.cached_property
    def solver(self) -> Triangular:
        kept = self.rank - self._blocks.order
        if kept and self._blocks.order and "svd" not in vars(self._blocks):
            self._advance(self._threshold.upper)
        while (coupling := self._blocks.coupling(kept)) > self._negligible:
            if self._blocks.steps >= _MOST_STEPS:
                self._blocks, kept = self._at(0).stepped(), self.rank
            elif kept:
                self._advance(coupling)
            else:
                self._blocks = self._blocks.stepped()
        return self._blocks.truncated(self._f, kept, self._adjoint)


def of_factorization(f: Factorization, cutoff: Cutoff) -> Split:
    """The split of a finished QLP.

    A result that was saved has no generator, so the probes are seeded from the last bits of L's
    diagonal. Those change unpredictably with the sketch and with every entry of A.
    """
    backend, L = f.backend, f.local_T
    diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
    seed = zlib.crc32(diagonal.tobytes())
    largest = proof.of_matrix(backend, L, seed, float(diagonal.max(initial=0)))
    return Split(f, Threshold(cutoff, largest, seed))
