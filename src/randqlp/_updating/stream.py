"""The principal components of rows that arrive in batches, in memory that does not grow."""

import dataclasses

import numpy as np

from randqlp._kernels import arrays
from randqlp._support.caching import cached_property
from randqlp._support.types import NDArray
from randqlp._updating import full, low_rank

# With up to 2 columns for each row of the first batch, a whole triangle is kept.
_COLUMNS_PER_ROW = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Stream:
    """The rows so far, less their mean, are some orthonormal U times `held`, and a rest.

    `held` is the whole triangle R, or else the leading part of an SVD, with components to spare.
    """

    k: int
    seen: int
    origin: NDArray  #: the first row. It is taken off first, so a large mean costs no digits.
    offset: NDArray  #: from there to the mean
    norms: NDArray  #: of the centred columns
    held: NDArray
    whole: bool
    rest: float = 0.0

    def with_rows(self, X: NDArray) -> "Stream":
        p, n = X.shape
        seen = self.seen + len(X)
        rest = self.rest
        rows = np.empty((p + 1, n), order="F")
        batch = arrays.copy_into(rows[:p], X)
        batch -= self.origin
        mean = batch.mean(axis=0)
        batch -= mean
        # One more row makes up for the batch being centred on a mean of its own.
        rows[p] = (self.seen * p / seen) ** 0.5 * (self.offset - mean)
        norms = np.hypot(self.norms, arrays.column_norms(rows))
        if self.whole:
            held = full.qr_updated(self.held, rows)[0]
        else:
            M = np.vstack([self.held, rows])
            s, Vh, dropped = low_rank.leading_rows(M, low_rank.carried_width(self.k, M.shape))
            held = s[:, None] * Vh
            rest = float(np.hypot(rest, dropped))
        offset = self.offset + (mean - self.offset) * (p / seen)
        return dataclasses.replace(
            self, seen=seen, offset=offset, norms=norms, held=held, rest=rest
        )

    @cached_property
    def leading(self) -> tuple[NDArray, NDArray, float]:
        """The first k singular values and vectors, and the norm of all that they leave."""
        s, Vh, dropped = low_rank.leading_rows(self.held, self.k)
        return s, np.ascontiguousarray(Vh), float(np.hypot(self.rest, dropped))


def start(X: NDArray, k: int) -> Stream:
    """No rows yet, but ready for these."""
    p, n = X.shape
    whole = n <= max(_COLUMNS_PER_ROW * p, low_rank.carried_width(k, (n,)))
    return Stream(
        k, 0, X[0].astype(float), np.zeros(n), np.zeros(n), np.zeros((n * whole, n)), whole
    )
