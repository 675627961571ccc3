"""Where a `QLP` gets its record, and what can be had before a grown one has been made."""

import functools

from randqlp._algebras.base import Algebra
from randqlp._factors import cutoff
from randqlp._factors.record import Factorization
from randqlp._factors.split import Split
from randqlp._full import units
from randqlp._support import checks
from randqlp._support.types import Array
from randqlp._updating import full, low_rank

_REMEDY = "Scale the columns, pass a smaller rtol=, or use randqlp.linalg.lstsq, which scales them."


class Source:
    def __init__(self, held: Factorization | full.Grown | low_rank.Carried) -> None:
        self._held, self._grown = held, held if isinstance(held, full.Grown) else None
        first = self._grown or self.factorization
        self.algebra: Algebra = first.algebra
        self.shape = first.shape
        #: A matrix with the singular values and the type of the result.
        self.middle = first.T
        self._splits: dict[cutoff.Cutoff, Split] = {}
        self._checked: set[int] = set()

    @property
    def factorization(self) -> Factorization:
        return self._held if isinstance(self._held, Factorization) else self._held.factorization

    def _cutoff(self, atol: float, rtol: float | None) -> cutoff.Cutoff:
        return cutoff.given(self.shape, self.algebra.eps(self.middle.dtype), atol, rtol)

    def split(self, atol: float, rtol: float | None) -> Split:
        """The latest is remembered."""
        level = self._cutoff(atol, rtol)
        if (split := self._splits.get(level)) is None:
            self._splits.clear()
            split = self._splits[level] = Split(self.factorization, level)
        return split

    def rank(self, atol: float, rtol: float | None) -> int:
        proof = self._grown and self._grown.proof(self._cutoff(atol, rtol))
        return proof.rank if proof else self.split(atol, rtol).rank

    def checked_split(self, atol: float, rtol: float | None) -> Split:
        """With one warning, if the default cutoff drops a direction for its units."""
        split = self.split(atol, rtol)
        if rtol is None and not atol and split.rank not in self._checked:
            units.check(self.factorization, split.rank, _REMEDY)
            self._checked.add(split.rank)
        return split

    def solver(self, atol: float, rtol: float | None) -> Split:
        """It is good for `solve` alone."""
        quick = self._grown and self._grown.solver(self._cutoff(atol, rtol))
        return quick or self.checked_split(atol, rtol)

    @functools.cached_property
    def _start(self) -> full.Grown:
        return self._grown or full.start(self.factorization)

    def with_rows(self, B: Array, rank: int | None) -> "Source":
        if rank is None and not B.shape[0]:
            return self
        m, n = self.shape[0] + B.shape[0], self.shape[1]
        complete = rank is None and (self._grown is not None or self.factorization.complete)
        if complete and self.algebra.uses_host_memory and n:
            return Source(self._start.with_rows(B))
        if rank is None:
            rank = min(m, n) if complete else self.factorization.right.width
        wide = self._held.wide if isinstance(self._held, low_rank.Carried) else self.factorization
        return Source(low_rank.append(wide, B, checks.count("rank", rank), complete))
