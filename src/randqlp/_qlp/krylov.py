"""The leading eigenvectors of the smaller Gram matrix G, by block Krylov.

The basis lies on the short side of A, and a product with G can take a single pass. Rounding
hides the values below eps times the largest, so for a steep spectrum the large ones are
locked once they are exact, and the iteration starts again beside them.
"""

import math

import numpy as np

from randqlp._operators.base import Operator
from randqlp._qlp import gram
from randqlp._qlp.convergence import ROUNDING
from randqlp._qlp.lanczos import Lanczos, Ritz
from randqlp._qlp.stopping import Goal
from randqlp._support import progress
from randqlp._support.types import NDArray

# Narrow blocks need the fewest columns in all. These are the widths from which sparse and
# dense products are efficient. A slow pass is used for all that it is worth.
_SPARSE_BLOCKS = 4, 8
_DENSE_BLOCKS = 16, 24
_SLOW_SPARE, _SLOW_SHARE = 20, 0.75

# Narrow products take this much longer than their flops. Orthogonalizing a column costs this
# many flops for each entry of the result's short side, and its share of the calls this many.
_NARROW, _BASIS_FLOPS, _CALL_FLOPS = 1.3, 150, 8e6

# A large rank takes this many blocks at most, so that orthogonalizing runs at full speed.
_MOST_BLOCKS = 12

# The basis holds the rank this many times, and this many blocks. A restart keeps half of it.
_RANKS_HELD, _BLOCKS_HELD, _LEAST_SPARE = 2.5, 3, 80

# With `tol`, the rank is taken for this until more is known.
FIRST_GUESS = 48

# A cluster that fills the block makes it this much wider.
_WIDENING = 4

# An eigensolver of size j takes as long as this many j^3 flops of a product. It is put off
# until the products since the last one have cost this many times as much.
EIGH_FLOPS, _PATIENCE = 25, 3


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
        self, A: Operator, goal: Goal, spare: int, budget: float, rng: np.random.Generator
    ) -> None:
        self._A, self._goal, self._spare, self._budget, self._rng = A, goal, spare, budget, rng
        self._guess = goal.rank if goal.tol is None else min(goal.rank, FIRST_GUESS)
        self._block = block_for(A, self._guess)
        self._locked, self._values = np.empty((min(A.shape), 0), A.dtype), np.empty(0)
        self._spent = 0
        self.converged = False

    def _multiply(self, x: NDArray) -> NDArray:
        first, self._spent = self._spent == 0, self._spent + x.shape[1]
        return gram.multiply(self._A, x, first)

    def run(self) -> NDArray | None:
        """Vectors that span what the goal wants and `spare` more, or None for lack of room."""
        while fits(len(self._locked), max(self._guess, self._locked.shape[1]), self._block):
            capacity = capacity_for(self._guess, self._block)
            lanczos = Lanczos(self._multiply, self._locked, self._block, capacity, self._rng)
            if (found := self._iterate(lanczos)) is not None:
                return found
        return None

    def _advance(self, lanczos: Lanczos) -> Ritz:
        """Take steps until a look at the Ritz values is worth its cost."""
        progress.step("Krylov iteration")
        before, flops = self._spent, 2 * self._A.column_flops()
        while True:
            lanczos.step()
            since = self._spent - before
            cheap = (
                self._A.costs.pass_is_slow
                or since * flops >= _PATIENCE * EIGH_FLOPS * lanczos.size**3
            )
            if cheap or lanczos.is_full or 4 * since >= lanczos.size:
                return lanczos.ritz()

    def _iterate(self, lanczos: Lanczos) -> NDArray | None:
        """The result; or None, to start again with more locked or with a wider block."""
        goal, locked = self._goal, len(self._values)
        while True:
            values, _, residuals = ritz = self._advance(lanczos)
            merged = np.sort(np.concatenate([self._values, values]))[::-1]
            k = goal.count(merged)
            wanted = len(values)
            if k is not None:
                wanted = min(max(k - int(np.sum(self._values >= merged[k - 1])), 1), wanted)
            tail = goal.tail(merged, k or len(merged), values[0])
            depth = goal.depth(tail if k else 1.0)

            if values[0] <= (ROUNDING * goal.eps) ** 2 * merged[0]:
                # Only rounding is left, unless A is graded: that is worth one full basis.
                self.converged = k is not None and (lanczos.is_full or self._A.costs.pass_is_slow)
            elif values[wanted - 1] < depth * values[0]:
                right = int(
                    np.argmin(
                        goal.at_rounding(values, residuals)
                        & (values >= goal.depth(0.0) * values[0])
                    )
                )
                if right and values[right] < math.sqrt(goal.depth(0.0)) * values[0]:
                    self._locked = np.hstack([self._locked, lanczos.vectors(ritz, right)])
                    self._values = np.concatenate([self._values, values[:right]])
                    return None
            elif k is not None and wanted < len(values):
                allowed = goal.allowance(merged, k, tail)
                if goal.is_met(values, residuals, wanted, allowed):
                    doubt = goal.doubt(values, residuals, wanted, self._block, allowed)
                    if doubt == "repeated":
                        self._block = min(_WIDENING * self._block, k + self._block)
                        return None
                    self.converged = doubt == "none"

            if self.converged or (self._spent > self._budget and k is not None):
                found = lanczos.vectors(ritz, min(wanted + self._spare, len(values)), improved=True)
                return np.hstack([self._locked, found])
            if lanczos.is_full:
                self._guess = max(self._guess, k or min(_least_rank(merged, goal), goal.rank))
                capacity = capacity_for(self._guess, self._block)
                if k is None:
                    capacity = max(capacity, 2 * lanczos.size)
                elif not self._A.costs.pass_is_slow:  # restarts cost columns, and memory is there
                    short, long = sorted(self._A.shape)
                    capacity = max(capacity, min(2 * capacity, long * k // short, short // 4))
                if not fits(
                    len(self._locked), self._guess, self._block
                ) or locked + capacity + self._block > len(self._locked):
                    self._guess = len(self._locked)
                    return None
                if capacity >= lanczos.size + self._block:
                    lanczos.grow(capacity)
                else:
                    lanczos.restart(
                        ritz, min((wanted + lanczos.size) // 2, lanczos.size - self._block)
                    )


def _least_rank(values: NDArray, goal: Goal) -> int:
    """Roughly the least rank that can meet the tolerance, if the first half has converged."""
    half = len(values) // 2
    missing = 1 - values[:half].sum() - (goal.tol or 0.0) ** 2
    return half + int(min(missing / max(values[half // 2], goal.eps), goal.rank))
