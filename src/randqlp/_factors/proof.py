"""Bounds on 2-norms from a few products, and the two halves of a proof of rank.

For a block G of normal probes and any polynomial p, ``||p(M) G||_F >= |p(sigma_1)| chi``,
where chi is the length of PROBES normal numbers. Lanczos's recurrence makes the p for which
that says the most. The upper bounds fail only if chi is below `LEAST_LENGTH`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._factors.cutoff import Cutoff
from randqlp._kernels import arrays
from randqlp._support import checks
from randqlp._support.types import Array, NDArray

PROBES = 16

#: The probability of a shorter chi is below (0.3 / 2)^8 / 8! = 7e-12.
LEAST_LENGTH = math.sqrt(0.3)

#: A value within 1% of the cutoff may fall on either side. Half of that is spent here.
SLACK = 1.005

# Products for one norm. After j of them, upper / lower is at most about 1 + 25 / j^2,
# which is what a margin must exceed to be worth pursuing.
_MOST_PRODUCTS = 14
_REACH = 1 + 25 / _MOST_PRODUCTS**2

# Where an upper bound is looked for, as multiples of the largest Ritz value.
_TRIALS = 1 + np.geomspace(1e-4, 1e5, 300)

#: Subspaces are pursued until they are this near the SVD's, or until the residual is
#: within `ROUNDING` eps sigma_1, which rounding in A could change as much.
ANGLE, ROUNDING = 1e-10, 16

Map = Callable[[Array], Array]


def is_safe(norm: float, eps: float) -> bool:
    """Whether a matrix of this norm can be squared and inverted with room to spare."""
    return 1e-15 < norm < 1e15 if eps > 1e-10 else 1e-120 < norm < 1e120


@functools.lru_cache(maxsize=8)
def probes(rows: int, dtype: Any = float) -> NDArray:
    """Normal probes. They are the same in every call, and independent of every sketch."""
    block = checks.generator([rows, PROBES]).standard_normal((PROBES, rows)).astype(dtype).T
    block.flags.writeable = False
    return block


class Norm:
    """Bounds on the 2-norm of a map with `size` columns, which `tighten` draws together."""

    def __init__(
        self,
        algebra: Algebra,
        maps: tuple[Map, Map],
        size: int,
        dtype: Any,
        bounds: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.lower, self.upper = bounds
        self._algebra, self._maps, self._size, self._dtype = algebra, maps, size, dtype
        self._lengths: list[float] = []
        self._blocks: list[Array] = []
        self.is_final = self.upper <= self.lower

    def tighten(self) -> None:
        """Take one more product: with the map or with its adjoint, in turn."""
        algebra, lengths = self._algebra, self._lengths
        start = arrays.norm(probes(self._size))
        if not lengths:
            self._blocks = [algebra.constant(probes(self._size) / start, self._dtype)]
        with np.errstate(all="ignore"):
            w = self._maps[len(lengths) % 2](self._blocks[-1])
            w = w - lengths[-1] * self._blocks[0] if lengths else w
        length = algebra.number(algebra.norm(w))
        if not 0 < (scale := max([length, *lengths])) < math.inf:
            self.lower = self.upper = 0.0 if scale == 0 else math.inf
            self.is_final = True
            return
        noise = algebra.eps(self._dtype) * scale
        lengths.append(max(length, noise))
        self._blocks = [self._blocks[-1], w / lengths[-1]]
        self.is_final = len(lengths) >= _MOST_PRODUCTS or length <= ROUNDING * noise

        # The lengths stand beside the diagonal of a tridiagonal matrix. The roots of p are
        # its eigenvalues without the last length, and p(sigma_1) <= start / chi.
        beside = np.array(lengths) / scale
        ritz = float(np.linalg.eigvalsh(np.diag(beside, -1))[-1])
        roots = np.linalg.eigvalsh(np.diag(beside[:-1], -1))
        sizes = np.log(ritz * _TRIALS[:, None] - roots).sum(axis=1) - np.log(beside).sum()
        beyond = _TRIALS[sizes >= math.log(start / LEAST_LENGTH)]
        self.lower = max(self.lower, scale * ritz)
        self.upper = min(self.upper, scale * ritz * float(beyond.min(initial=math.inf)))


def of_matrix(algebra: Algebra, M: Array, lower: float = 0.0) -> Norm:
    """The norm of an array, starting from what its Frobenius norm says."""
    whole = algebra.number(algebra.norm(M))
    maps = functools.partial(algebra.matmul, M), functools.partial(algebra.inner, M)
    lower = max(lower, whole / math.sqrt(max(min(M.shape), 1)))
    return Norm(algebra, maps, M.shape[1], M.dtype, (lower, whole))


class Judge:
    """Sets norms against the cutoff of a matrix whose own norm is `largest`."""

    def __init__(self, cutoff: Cutoff, largest: Norm) -> None:
        self.cutoff, self.largest = cutoff, largest

    def keeps(self, inverse: Norm) -> bool:
        """Whether a block whose inverse has this norm is proved to lie above the cutoff."""
        at, largest = self.cutoff.at, self.largest
        while not inverse.upper * at(largest.upper) < SLACK:
            hopeful = inverse.lower * at(largest.lower) * _REACH < 1
            if not (hopeful and self._tighten(inverse)):
                return False
        return True

    def drops(self, rest: Norm, kept: float) -> bool:
        """Whether `rest` is proved to lie below the cutoff. `kept` bounds the others."""
        below, largest = self.cutoff.below, self.largest
        while not rest.upper <= SLACK * below(largest.lower, kept):
            hopeful = rest.lower * _REACH <= below(largest.upper, kept)
            if not (hopeful and self._tighten(rest)):
                return False
        return True

    def _tighten(self, other: Norm) -> bool:
        """Work on the norm that leaves the more doubt. False if neither can do better."""
        at, largest = self.cutoff.at, self.largest
        doubt = at(largest.upper) / at(largest.lower) if at(largest.lower) else 1.0
        if (
            not largest.is_final
            and doubt > 1
            and (other.is_final or other.upper < doubt * other.lower)
        ):
            largest.tighten()
        elif not other.is_final:
            other.tighten()
        else:
            return False
        return True

    def negligible(self, gap: float, eps: float) -> float:
        """A residual up to this leaves a subspace as good as the SVD's, across this gap."""
        return max(ANGLE * gap, ROUNDING * eps * self.largest.lower)
