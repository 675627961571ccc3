"""The principal components of rows that arrive in batches, in memory that does not grow."""

from typing import NamedTuple

import numpy as np

from randqlp._kernels import arrays
from randqlp._support.types import NDArray
from randqlp._updating import low_rank


class Stream(NamedTuple):
    """The rows so far, less their mean, are some orthonormal U times diag(s) Vh, and a rest."""

    seen: int
    origin: NDArray  #: near the first rows. It is taken off first, so a large mean costs no digits.
    offset: NDArray  #: from there to the mean
    norms: NDArray  #: of the centred columns
    s: NDArray
    Vh: NDArray
    rest: float

    def with_rows(self, X: NDArray, k: int) -> "Stream":
        """For k components. Spare ones are carried too."""
        (p, n), held, count = X.shape, len(self.s), self.seen + len(X)
        M = np.empty((held + p + bool(self.seen), n))
        np.multiply(self.s[:, None], self.Vh, out=M[:held])
        batch = np.subtract(X, self.origin, out=M[held : held + p])
        batch -= (mean := batch.mean(axis=0))
        # One more row makes up for the batch being centred on a mean of its own.
        M[held + p :] = (self.seen * p / count) ** 0.5 * (self.offset - mean)
        norms = np.hypot(self.norms, arrays.column_norms(M[held:]))
        s, Vh, dropped = low_rank.leading_rows(M, low_rank.carried_width(k, M.shape))
        offset = self.offset + (mean - self.offset) * (p / count)
        return Stream(count, self.origin, offset, norms, s, Vh, float(np.hypot(self.rest, dropped)))


def start(X: NDArray) -> Stream:
    """No rows yet, but ready for these."""
    n = X.shape[1]
    return Stream(
        0, X[0].astype(float), np.zeros(n), np.zeros(n), np.zeros(0), np.zeros((0, n)), 0.0
    )
