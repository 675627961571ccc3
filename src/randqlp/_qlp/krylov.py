"""The leading eigenvectors of the smaller Gram matrix G, by block Krylov.

The basis lies on the short side of A, and a product with G can take a single pass. Rounding
hides the values below eps times the largest, so for a steep spectrum the large ones are
locked once they are exact, and the iteration starts again beside them.

A few exact vectors take the fewest products if the block is a single vector. That finds only one
copy of a repeated value, so its result is locked too, and a new start looks for further copies.
"""

import math

import numpy as np

from randqlp._operators.base import Operator
from randqlp._qlp import gram
from randqlp._qlp.lanczos import Lanczos, Ritz
from randqlp._qlp.stopping import StoppingRule
from randqlp._support import progress
from randqlp._support.checks import ROUNDING
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# A block of b vectors finds at most b copies of a value. If it finds b, it is widened to 4 b.
_WIDENING = 4


# After 3 starts from one vector have each found a copy, a block takes over.
_MOST_STARTS = 3


def first_guess(rule: StoppingRule) -> int:
    """The rank to plan for, before any value is known."""
    return rule.rank if rule.knows_rank else min(rule.rank, tuning.first_guess)


def block_for(A: Operator, k: int, exact: bool = False) -> int:
    """How many vectors are multiplied by A at once, in a search for k."""
    if A.costs.pass_is_slow:
        return k + max(tuning.least_oversample, math.ceil(tuning.dense_oversample * k))
    if exact and k <= (
        tuning.single_vector_dense if A.costs.wide_is_cheap else tuning.single_vector_sparse
    ):
        return 1
    least, most = tuning.dense_blocks if A.costs.wide_is_cheap else tuning.sparse_blocks
    if exact and A.costs.wide_is_cheap:  # high accuracy comes from many steps
        least, most = least // 2, most // 2
    # Each step also reads the whole basis, which a wider block does less often.
    wide = (
        k >= 2 * most
        if A.costs.wide_is_cheap
        else A.column_flops() < tuning.basis_cost * k * min(A.shape)
    )
    return max(most if wide else least, k // tuning.most_krylov_blocks // 4 * 4)


def capacity_for(k: int, block: int) -> int:
    """How many columns the basis may have before it is restarted."""
    ranks = k if block >= k else int(tuning.basis_ranks * k)
    return ranks + max(3 * block, tuning.basis_spare // (2 if block == 1 else 1))


def column_flops(A: Operator, k: int) -> float:
    """What each column of the basis costs in all, in the flops of a wide product."""
    return (
        2 * tuning.narrow_product_cost * A.column_flops()
        + tuning.basis_cost * k * min(A.shape)
        + tuning.column_call_cost
    )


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
        self._block = block_for(A, self._guess, rule.exact)
        self._locked, self._values = np.empty((min(A.shape), 0), A.dtype), np.empty(0)
        self._spent = self._starts = 0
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
        before, flops, rule = self._spent, 2 * self._A.column_flops(), self._rule
        least = rule.rank - len(self._values) if rule.knows_rank else 0
        while True:
            lanczos.step()
            since = self._spent - before
            due = since * flops >= tuning.products_per_eigh * (
                tuning.eigh_cost * lanczos.size**3 + tuning.column_call_cost
            )
            has_grown = 4 * since >= max(lanczos.size, tuning.least_ritz_columns)
            is_enough = lanczos.size > least
            if (is_enough and (due or has_grown)) or self._A.costs.pass_is_slow or lanczos.is_full:
                return lanczos.ritz()

    def _iterate(self, lanczos: Lanczos) -> NDArray | None:
        """The result; or None, to start again with more locked or with a wider block."""
        while True:
            ritz = self._advance(lanczos)
            merged = np.sort(np.concatenate([self._values, ritz.values]))[::-1]
            k, wanted = self._rule.count(merged), len(ritz.values)
            if k is not None:  # of the k values, these are not among the locked ones
                wanted = min(max(k - int(np.sum(self._values >= merged[k - 1])), 1), wanted)
            if self._starts and self._block == 1 and self._has_no_more_copies(lanczos, ritz):
                self.converged = True
                return self._locked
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
        """Judge the Ritz pairs, and set `converged`.

        False asks for a new start, because vectors were locked or the block was widened.
        """
        rule, (values, _, residuals) = self._rule, ritz
        tail, level = rule.tail(merged, k or len(merged), values[0]), rule.level(merged)
        if values[0] <= (ROUNDING * rule.eps) ** 2 * merged[0]:
            # Only rounding is left, unless A is graded. One full basis is spent on finding out.
            self.converged = k is not None and (lanczos.is_full or self._A.costs.pass_is_slow)
        elif max(values[wanted - 1], level) < rule.depth(tail if k else 1.0) * values[0]:
            # Rounding in the largest values would hide the smallest that is wanted.
            return not self._lock(lanczos, ritz)
        elif k is not None and wanted < len(values):
            allowed = rule.allowance(merged, k, tail)
            # The first value below a threshold need not converge, but only stay below it.
            needed = wanted
            if rule.threshold and self._is_below(lanczos, ritz, wanted - 1, level, lenient=True):
                needed -= 1
            # The last block of Ritz values comes from the random start, and says nothing about
            # how close the values that are still unseen may lie.
            seen = max(len(values) - self._block, wanted)
            if not rule.is_met(values[:seen], residuals[:seen], needed, allowed):
                return True
            if self._block == 1:
                return self._ends_single_run(lanczos, ritz, merged, k, needed)
            pairs = values[: wanted + 1], residuals[: wanted + 1]
            cluster = rule.cluster(*pairs, merged[:k], self._block, allowed)
            if cluster == "repeated":
                self._block = min(_WIDENING * self._block, k + self._block)
                return False
            self.converged = cluster == "none"
        return True

    def _is_below(
        self, lanczos: Lanczos, ritz: Ritz, i: int, level: float, *, lenient: bool
    ) -> bool:
        """Whether Ritz value `i` is below `level`, with no unseen value above that."""
        pair = ritz.values[i], ritz.residuals[i]
        return self._rule.is_below(*pair, level, lanczos.degree, len(self._locked), lenient)

    def _ends_single_run(
        self, lanczos: Lanczos, ritz: Ritz, merged: NDArray, k: int, count: int
    ) -> bool:
        """Finish a run from a single vector, whose first `count` pairs have converged.

        If a second copy of one of them would change the result, they are locked, and False asks
        for a new start to look for it.
        """
        if not count or not self._rule.is_above(ritz.values[0], merged, k):
            self.converged = True
            return True
        self._set_aside(lanczos, ritz, count)
        self._starts += 1
        if self._starts >= _MOST_STARTS:
            self._block = block_for(self._A, self._guess)
        return False

    def _has_no_more_copies(self, lanczos: Lanczos, ritz: Ritz) -> bool:
        """Whether a new start has missed every locked value whose copy would change the result."""
        locked = np.sort(self._values)[::-1]
        k = self._rule.count(locked)
        above = locked[self._rule.is_above(locked, locked, k)] if k else locked[:0]
        if not (k and len(above)) or ritz.values[0] > locked[k - 1]:
            return False
        return self._is_below(lanczos, ritz, 0, above[-1], lenient=False)

    def _lock(self, lanczos: Lanczos, ritz: Ritz) -> bool:
        """Set the leading pairs aside if they are exact and far above the rest, and say if so."""
        (values, _, residuals), depth = ritz, self._rule.exact_depth
        exact = self._rule.at_rounding(values, residuals) & (values >= depth * values[0])
        count = int(np.argmin(exact))
        if not (count and values[count] < math.sqrt(depth) * values[0]):
            return False
        self._set_aside(lanczos, ritz, count)
        return True

    def _set_aside(self, lanczos: Lanczos, ritz: Ritz, count: int) -> None:
        self._locked = np.hstack([self._locked, lanczos.vectors(ritz, count)])
        self._values = np.concatenate([self._values, ritz.values[:count]])

    def _make_room(
        self, lanczos: Lanczos, ritz: Ritz, merged: NDArray, k: int | None, wanted: int
    ) -> bool:
        """Grow or restart a full basis. False means that the short side has no room for it."""
        (n, locked), block = self._locked.shape, self._block
        self._guess = max(self._guess, k or min(_least_rank(merged, self._rule), self._rule.rank))
        capacity = capacity_for(self._guess, block)
        if k is None:
            capacity = max(capacity, 2 * lanczos.size)
        elif not self._A.costs.pass_is_slow and block > 1:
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
    if rule.tol is None:  # all these values are above a threshold
        return len(values)
    half = len(values) // 2
    missing = 1 - values[:half].sum() - rule.tol**2
    return half + int(min(missing / max(values[half // 2], rule.eps), rule.rank))
