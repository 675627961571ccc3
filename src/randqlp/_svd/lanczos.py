"""The Lanczos recurrence for a semidefinite matrix G, and its Ritz pairs."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.numpy import NUMPY, eigh
from randqlp._kernels import arrays
from randqlp._support.types import NDArray

# A vector that keeps 0.3 of its length in a projection is orthogonal to eps / 0.3.
_KEPT_LENGTH = 0.3

# After a restart, a step is counted as only 0.6 degrees of the polynomial.
_GAIN_AFTER_RESTART = 0.6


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
        self._multiply = multiply
        self._rng = rng
        self._first = locked.shape[1]
        self.block = block
        self.size = 0
        self.degree = 0.0  # of the polynomial in G so far
        self._gain = 1.0  # what a step adds to that degree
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
        V = self._basis[:, :count]
        F = Z
        lengths = arrays.column_norms(Z)
        for attempt in itertools.count():
            F, R = NUMPY.qr(arrays.project_out(V, F))
            kept = R.diagonal().real > _KEPT_LENGTH * lengths
            if kept.all():
                break
            if attempt > 1:  # the Krylov space has run out, and any new direction will do
                F = np.where(kept, F, self._random())
            lengths = np.ones(len(kept))
        return F

    @property
    def is_full(self) -> bool:
        return self.size + 2 * self.block > len(self._H)

    def step(self) -> None:
        j = self.size
        b = self.block
        near = self._columns(self._coupled, j + b)
        Z = self._multiply(self._columns(j, j + b))
        C = arrays.adjoint_matmul(near, Z)
        Z -= arrays.matmul(near, C)
        F = self._orthonormal(Z, self._first + j + b)
        self._columns(j + b, j + 2 * b)[:] = F
        self._H[j : j + b, j : j + b] = C[-b:]
        self._H[j + b : j + 2 * b, j : j + b] = arrays.adjoint_matmul(F, Z)
        self.size = j + b
        self._coupled = j
        self.degree = self.degree + self._gain

    def _outside(self, vectors: NDArray) -> NDArray:
        j = self.size
        last = self._coupled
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
        j = self.size
        b = self.block
        E = self._outside(ritz.vectors[:, :count])
        self._columns(0, count)[:] = self.vectors(ritz, count)
        self._columns(count, count + b)[:] = self._columns(j, j + b).copy()
        self._H[:] = 0
        self._H[:count, :count] = np.diag(ritz.values[:count])
        self._H[count : count + b, :count] = E
        self.size = count
        self._coupled = 0
        self._gain = _GAIN_AFTER_RESTART

    def grow(self, capacity: int) -> None:
        """Make room for more columns instead."""
        more = capacity + self.block - len(self._H)
        used = self._first + self.size + self.block
        basis = np.empty((len(self._basis), self._basis.shape[1] + more), self._basis.dtype, "F")
        basis[:, :used] = self._basis[:, :used]
        self._basis = basis
        self._H = np.pad(self._H, (0, more))
