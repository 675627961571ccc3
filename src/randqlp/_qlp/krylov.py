"""The leading eigenvectors of the smaller Gram matrix G, by block Krylov.

The basis lies on the short side of A, and a product with G can take a single pass. Rounding
hides the values below eps times the largest, so for a steep spectrum the large ones are
locked once they are exact, and the iteration starts again beside them.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY, eigh
from randqlp._kernels import arrays
from randqlp._operators.base import Operator
from randqlp._qlp import gram
from randqlp._qlp.stopping import ROUNDING, StoppingRule
from randqlp._support import progress
from randqlp._support.types import NDArray

# A block that keeps this much of its length in a projection is orthogonal to rounding.
_KEPT_LENGTH = 0.3


class Ritz(NamedTuple):
    """Approximate eigenpairs, largest first. The vectors are coordinates in the basis."""

    values: NDArray
    vectors: NDArray
    residuals: NDArray


class Lanczos:
    """Block Lanczos with full reorthogonalization and thick restarts.

    G V = V T + F E, on the complement of the columns `locked`. F is the next block.
    """

    def __init__(
        self,
        multiply: Callable[[NDArray], NDArray],
        locked: NDArray,
        block: int,
        capacity: int,
        rng: np.random.Generator,
    ) -> None:
        self._multiply, self._rng, self._first = multiply, rng, locked.shape[1]
        self.block, self.size = block, 0
        self._coupled = 0  # the first column of V that G F has a part in
        self._basis = np.empty((len(locked), self._first + capacity + block), locked.dtype, "F")
        self._basis[:, : self._first] = locked
        self._H = np.zeros((capacity + block,) * 2, np.promote_types(locked.dtype, np.float64))
        self._columns(0, block)[:] = self._orthonormal(self._random(), self._first)

    def _columns(self, start: int, stop: int) -> NDArray:
        return self._basis[:, self._first + start : self._first + stop]

    def _random(self) -> NDArray:
        shape = len(self._basis), self.block
        return NUMPY.random(*shape, self._basis.dtype, self._rng, gaussian=False)

    def _orthonormal(self, Z: NDArray, count: int) -> NDArray:
        """Orthonormal columns that span Z beyond the first `count` of the basis, and more."""
        V, F, lengths = self._basis[:, :count], Z, arrays.column_norms(Z)
        for attempt in itertools.count():
            F, R = NUMPY.qr(F - arrays.matmul(V, arrays.inner(V, F)))
            if (kept := R.diagonal().real > _KEPT_LENGTH * lengths).all():
                break
            if attempt > 1:  # the Krylov space has run out, and any new direction will do
                F = np.where(kept, F, self._random())
            lengths = np.ones(len(kept))
        return F

    @property
    def is_full(self) -> bool:
        return self.size + 2 * self.block > len(self._H)

    def step(self) -> None:
        j, b = self.size, self.block
        near, Z = self._columns(self._coupled, j + b), self._multiply(self._columns(j, j + b))
        C = arrays.inner(near, Z)
        Z -= arrays.matmul(near, C)
        F = self._orthonormal(Z, self._first + j + b)
        self._columns(j + b, j + 2 * b)[:] = F
        self._H[j : j + b, j : j + b] = C[-b:]
        self._H[j + b : j + 2 * b, j : j + b] = arrays.inner(F, Z)
        self.size, self._coupled = j + b, j

    def _outside(self, vectors: NDArray) -> NDArray:
        j, last = self.size, self._coupled
        return arrays.matmul(self._H[j : j + self.block, last:j], vectors[last:])

    def ritz(self) -> Ritz:
        values, vectors = eigh(self._H[: self.size, : self.size])
        return Ritz(values, vectors, arrays.column_norms(self._outside(vectors)))

    def vectors(self, ritz: Ritz, count: int, *, improved: bool = False) -> NDArray:
        """The leading Ritz vectors. `improved`: times G, which is free; not orthonormal."""
        W = ritz.vectors[:, :count]
        if improved:
            sizes = np.maximum(ritz.values, ritz.residuals)[:count]
            W = np.vstack([W, self._outside(W) / np.where(sizes > 0, sizes, 1)])
        return arrays.matmul(self._columns(0, len(W)), W.astype(self._basis.dtype))

    def restart(self, ritz: Ritz, count: int) -> None:
        """Keep only the leading Ritz vectors."""
        j, b, E = self.size, self.block, self._outside(ritz.vectors[:, :count])
        self._columns(0, count)[:] = self.vectors(ritz, count)
        self._columns(count, count + b)[:] = self._columns(j, j + b).copy()
        self._H[:] = 0
        self._H[:count, :count] = np.diag(ritz.values[:count])
        self._H[count : count + b, :count] = E
        self.size, self._coupled = count, 0

    def grow(self, capacity: int) -> None:
        """Make room for more columns instead."""
        more, used = capacity + self.block - len(self._H), self._first + self.size + self.block
        basis = np.empty((len(self._basis), self._basis.shape[1] + more), self._basis.dtype, "F")
        basis[:, :used] = self._basis[:, :used]
        self._basis, self._H = basis, np.pad(self._H, (0, more))


# Narrow blocks need the fewest columns in all, and these are the widths from which sparse and
# dense products are efficient. Where a pass over A is slow, the block holds the whole rank, and
# this many columns or this share more.
_SPARSE_BLOCKS = 4, 8
_DENSE_BLOCKS = 16, 24
_SLOW_SPARE, _SLOW_SHARE = 20, 0.75

# Narrow products take this much longer than their flops. Orthogonalizing a column costs this
# many flops for each entry of the result's short side, and its share of the calls this many.
_NARROW, _BASIS_FLOPS, _CALL_FLOPS = 1.3, 150, 8e6

# A large rank takes this many blocks at most, so that orthogonalizing runs at full speed.
_MOST_BLOCKS = 12

# The basis has room for this many times the rank, and then for this many blocks or this many
# columns, whichever is more. A restart keeps half of it.
_RANKS_HELD, _BLOCKS_HELD, _LEAST_SPARE = 2.5, 3, 80

# With a tolerance, the rank is assumed to be this until the Ritz values say more.
_FIRST_GUESS = 48

# A cluster that fills the block makes it this much wider.
_WIDENING = 4

#: An eigensolver of order j takes as long as this many j^3 flops of a product.
EIGH_FLOPS = 25

# The Ritz values are computed once the products since the last time have cost this many times
# as much as that does.
_PRODUCTS_PER_EIGH = 3


def first_guess(rule: StoppingRule) -> int:
    return rule.rank if rule.tol is None else min(rule.rank, _FIRST_GUESS)


def block_for(A: Operator, k: int) -> int:
    if A.costs.pass_is_slow:
        return k + max(_SLOW_SPARE, math.ceil(_SLOW_SHARE * k))
    least, most = _DENSE_BLOCKS if A.costs.wide_is_cheap else _SPARSE_BLOCKS
    # Each step also reads the whole basis, which a wider block does less often.
    wide = (
        k >= 2 * most
        if A.costs.wide_is_cheap
        else A.column_flops() < _BASIS_FLOPS * k * min(A.shape)
    )
    return max(most if wide else least, k // _MOST_BLOCKS // 4 * 4)


def capacity_for(k: int, block: int) -> int:
    ranks = k if block >= k else int(_RANKS_HELD * k)
    return ranks + max(_BLOCKS_HELD * block, _LEAST_SPARE)


def column_flops(A: Operator, k: int) -> float:
    """What each column of the basis costs in all, in the flops of a wide product."""
    return 2 * _NARROW * A.column_flops() + _BASIS_FLOPS * k * min(A.shape) + _CALL_FLOPS


def fits(n: int, k: int, block: int) -> bool:
    """Whether the basis, with up to k locked vectors and the next block, has room in n."""
    return k + capacity_for(k, block) + block <= n


class Search:
    """One run. It gives up after `budget` columns, or if the basis has no room."""

    def __init__(
        self, A: Operator, rule: StoppingRule, spare: int, budget: float, rng: np.random.Generator
    ) -> None:
        self._A, self._rule, self._spare, self._budget, self._rng = A, rule, spare, budget, rng
        self._guess = first_guess(rule)
        self._block = block_for(A, self._guess)
        self._locked, self._values = np.empty((min(A.shape), 0), A.dtype), np.empty(0)
        self._spent = 0
        self.converged = False

    def _multiply(self, x: NDArray) -> NDArray:
        first, self._spent = self._spent == 0, self._spent + x.shape[1]
        return gram.multiply(self._A, x, first)

    def run(self) -> NDArray | None:
        """Vectors that span what the rule wants and `spare` more, or None for lack of room."""
        while fits(len(self._locked), max(self._guess, self._locked.shape[1]), self._block):
            capacity = capacity_for(self._guess, self._block)
            lanczos = Lanczos(self._multiply, self._locked, self._block, capacity, self._rng)
            if (found := self._iterate(lanczos)) is not None:
                return found
        return None

    def _advance(self, lanczos: Lanczos) -> Ritz:
        """Take steps until they have cost enough to justify computing the Ritz values."""
        progress.step("Krylov iteration")
        before, flops = self._spent, 2 * self._A.column_flops()
        while True:
            lanczos.step()
            since = self._spent - before
            due = since * flops >= _PRODUCTS_PER_EIGH * EIGH_FLOPS * lanczos.size**3
            if due or self._A.costs.pass_is_slow or lanczos.is_full or 4 * since >= lanczos.size:
                return lanczos.ritz()

    def _iterate(self, lanczos: Lanczos) -> NDArray | None:
        """The result; or None, to start again with more locked or with a wider block."""
        while True:
            ritz = self._advance(lanczos)
            merged = np.sort(np.concatenate([self._values, ritz.values]))[::-1]
            k, wanted = self._rule.count(merged), len(ritz.values)
            if k is not None:  # of the k values, these are not among the locked ones
                wanted = min(max(k - int(np.sum(self._values >= merged[k - 1])), 1), wanted)
            if not self._can_go_on(lanczos, ritz, merged, k, wanted):
                return None
            if self.converged or (self._spent > self._budget and k is not None):
                count = min(wanted + self._spare, len(ritz.values))
                return np.hstack([self._locked, lanczos.vectors(ritz, count, improved=True)])
            if lanczos.is_full and not self._make_room(lanczos, ritz, merged, k, wanted):
                return None

    def _can_go_on(
        self, lanczos: Lanczos, ritz: Ritz, merged: NDArray, k: int | None, wanted: int
    ) -> bool:
        """Set `converged`. False means that vectors were locked or that the block was widened."""
        rule, (values, _, residuals) = self._rule, ritz
        tail = rule.tail(merged, k or len(merged), values[0])
        if values[0] <= (ROUNDING * rule.eps) ** 2 * merged[0]:
            # Only rounding is left, unless A is graded. One full basis is spent on finding out.
            self.converged = k is not None and (lanczos.is_full or self._A.costs.pass_is_slow)
        elif values[wanted - 1] < rule.depth(tail if k else 1.0) * values[0]:
            return not self._lock(lanczos, ritz)
        elif k is not None and wanted < len(values):
            allowed = rule.allowance(merged, k, tail)
            if rule.is_met(values, residuals, wanted, allowed):
                cluster = rule.cluster(values, residuals, wanted, self._block, allowed)
                if cluster == "repeated":
                    self._block = min(_WIDENING * self._block, k + self._block)
                    return False
                self.converged = cluster == "none"
        return True

    def _lock(self, lanczos: Lanczos, ritz: Ritz) -> bool:
        """Set the leading pairs aside if they are exact and far above the rest, and say if so."""
        (values, _, residuals), depth = ritz, self._rule.exact_depth
        exact = self._rule.at_rounding(values, residuals) & (values >= depth * values[0])
        count = int(np.argmin(exact))
        if not (count and values[count] < math.sqrt(depth) * values[0]):
            return False
        self._locked = np.hstack([self._locked, lanczos.vectors(ritz, count)])
        self._values = np.concatenate([self._values, values[:count]])
        return True

    def _make_room(
        self, lanczos: Lanczos, ritz: Ritz, merged: NDArray, k: int | None, wanted: int
    ) -> bool:
        """Grow or restart a full basis. False means that the short side has no room for it."""
        (n, locked), block = self._locked.shape, self._block
        self._guess = max(self._guess, k or min(_least_rank(merged, self._rule), self._rule.rank))
        capacity = capacity_for(self._guess, block)
        if k is None:
            capacity = max(capacity, 2 * lanczos.size)
        elif not self._A.costs.pass_is_slow:
            # Restarts cost products, so the basis may grow as large as the result's long factor.
            capacity = max(capacity, min(2 * capacity, max(self._A.shape) * k // n, n // 4))
        if not fits(n, self._guess, block) or locked + capacity + block > n:
            self._guess = n
            return False
        if capacity >= lanczos.size + block:
            lanczos.grow(capacity)
        else:
            lanczos.restart(ritz, min((wanted + lanczos.size) // 2, lanczos.size - block))
        return True


def _least_rank(values: NDArray, rule: StoppingRule) -> int:
    """Roughly the least rank that can meet the tolerance, if the first half has converged."""
    half = len(values) // 2
    missing = 1 - values[:half].sum() - (rule.tol or 0.0) ** 2
    return half + int(min(missing / max(values[half // 2], rule.eps), rule.rank))
