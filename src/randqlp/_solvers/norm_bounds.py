"""Lower and upper bounds on the 2-norm of a linear map M, from a few products.

For a block G of normal probes and any polynomial p, ``||p(M) G||_F >= |p(sigma_1)| chi``,
where chi is the length of PROBES normal numbers. Lanczos's recurrence makes the p for which
that says the most. The upper bounds fail only if chi is below `LEAST_LENGTH`. The probes come
from the caller's seed, and so are independent of any matrix that was not built from that seed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._backends.base import Backend
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, lapack
from randqlp._support import checks
from randqlp._support.types import Array, NDArray

PROBES = 16

#: P(chi^2 < 0.3) <= (0.3 / 2)^8 / 8! = 7e-12, for the length chi of 16 normal numbers.
LEAST_LENGTH = math.sqrt(0.3)

# After j products, upper / lower <= 1 + 25 / j^2 or so. The bounds are given up after j = 14.
_PRODUCTS_FOR_A_PROOF = 14

#: No product is spent on a question that needs a smaller upper / lower than those products give.
CLOSEST = 1 + 25 / _PRODUCTS_FOR_A_PROOF**2

# After j = 80, upper / lower <= 1.004, which is enough to place any cutoff within 1%.
_MOST_PRODUCTS = 80

# An upper bound is looked for among these multiples of the largest Ritz value.
_TRIALS = 1 + np.geomspace(1e-4, 1e5, 200)

Map = Callable[[Array], Array]


def probes(rows: int, seed: int, dtype: Any = float) -> NDArray:
    """Normal probes, from a stream that no sketch shares. They must not be changed."""
    return (_drawn if rows > _MOST_CACHED_ROWS else _cached)(rows, seed, dtype)


def _drawn(rows: int, seed: int, dtype: Any) -> NDArray:
    normal = checks.generator([seed, rows, PROBES]).standard_normal((PROBES, rows))
    block = normal.astype(dtype, copy=False).T
    block.flags.writeable = False
    return block


# Beside a larger problem, drawing them takes no time. Eight blocks of 1024 rows are 1 MB.
_MOST_CACHED_ROWS = 1024
_cached = functools.lru_cache(maxsize=8)(_drawn)


class NormBounds:
    """Bounds on the 2-norm of a map with `size` columns, which `tighten` draws together."""

    def __init__(
        self,
        backend: Backend,
        maps: tuple[Map, Map],
        size: int,
        dtype: Any,
        seed: int,
        bounds: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.lower, self.upper = bounds
        self._backend = backend
        self._maps = maps
        self._size = size
        self._dtype = dtype
        self._seed = seed
        self._lengths: list[float] = []
        self._blocks: list[Array] = []
        self.is_final = self.upper <= self.lower

    @property
    def is_worth_tightening(self) -> bool:
        return not self.is_final and len(self._lengths) < _PRODUCTS_FOR_A_PROOF

    def is_below(self, level: float) -> bool:
        """Whether a few products can certify that the norm is at most `level`."""
        while self.upper > level >= self.lower * CLOSEST and self.is_worth_tightening:
            self.tighten()
        return self.upper <= level

    def tighten(self) -> None:
        """Take one more product: with the map or with its adjoint, in turn."""
        backend = self._backend
        lengths = self._lengths
        if not lengths:
            block = probes(self._size, self._seed)
            self._start = arrays.norm(block)
            self._blocks = [backend.constant(block / self._start, self._dtype)]
        with np.errstate(all="ignore"):
            w = self._maps[len(lengths) % 2](self._blocks[-1])
            if lengths:
                w = w - lengths[-1] * self._blocks[0]
        length = backend.number(backend.norm(w))
        scale = max([length, *lengths])
        if not 0 < scale < math.inf:
            self.lower = self.upper = 0.0 if scale == 0 else math.inf
            self.is_final = True
            return
        noise = backend.eps(self._dtype) * scale
        lengths.append(max(length, noise))
        self._blocks = [self._blocks[-1], w / lengths[-1]]
        self.is_final = len(lengths) >= _MOST_PRODUCTS or length <= checks.ROUNDOFF * noise

        # The lengths stand beside the diagonal of a tridiagonal matrix. The roots of p are
        # its eigenvalues without the last length, and p(sigma_1) <= start / chi.
        beside = np.array(lengths) / scale
        ritz = float(_eigenvalues(beside)[-1])
        sizes = np.log(ritz * _TRIALS[:, None] - _eigenvalues(beside[:-1])).sum(axis=1)
        beyond = _TRIALS[sizes >= math.log(self._start / LEAST_LENGTH) + np.log(beside).sum()]
        self.lower = max(self.lower, scale * ritz)
        self.upper = min(self.upper, scale * ritz * float(beyond.min(initial=math.inf)))


def _eigenvalues(beside: NDArray) -> NDArray:
    """Those of the symmetric tridiagonal matrix with these entries beside a diagonal of zeros."""
    zeros = np.zeros(len(beside) + 1)
    if len(beside):
        return lapack.wrapped("sterf", zeros.dtype)(zeros, beside)[0]
    return zeros


def of_matrix(backend: Backend, M: Array, seed: int, lower: float = 0.0) -> NormBounds:
    """The norm of an array, starting from what its Frobenius norm says."""
    frobenius = backend.number(backend.norm(M))
    maps = functools.partial(backend.matmul, M), functools.partial(backend.adjoint_matmul, M)
    lower = max(lower, frobenius / math.sqrt(max(min(M.shape), 1)))
    return NormBounds(backend, maps, M.shape[1], M.dtype, seed, (lower, frobenius))


def two_norm(M: NDArray) -> float:
    """sigma_1 of a matrix in memory, to three digits and never too large."""
    bounds = of_matrix(NUMPY, M, 0)
    while not bounds.is_final:
        bounds.tighten()
    return bounds.lower
