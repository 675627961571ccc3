"""Where Y = A^H Omega comes from, a block of columns at a time."""

from typing import Any

import numpy as np
import scipy.linalg

from randqlp._factors.truncation import rephased
from randqlp._operands.base import Operand
from randqlp._support import progress
from randqlp._support.types import Array, NDArray

# An eigenvalue of the Gram matrix below this many eps times the largest may be rounding.
_GRAM_NOISE = 100


class Sketch:
    """Omega has independent entries."""

    def __init__(self, A: Operand, rng: np.random.Generator, *, gaussian: bool) -> None:
        self._A, self._rng, self._gaussian, self._used = A, rng, gaussian, 0
        self.limit = min(A.shape)  #: how many columns it can give in all

    def take(self, count: int) -> Array:
        """The next `count` columns of A^H Omega."""
        progress.step("sketching")
        self._used += count
        return self._columns(self._used - count, count)

    def _columns(self, start: int, count: int) -> Array:
        return self._A.adjoint_multiply(self._A.random(count, self._rng, gaussian=self._gaussian))


class Given(Sketch):
    """Omega is the caller's."""

    def __init__(self, A: Operand, rng: np.random.Generator, omega: Any, least: int) -> None:
        super().__init__(A, rng, gaussian=True)
        algebra, m = A.algebra, A.shape[0]
        omega = algebra.accept(omega, "sketch", A.dtype)
        if omega.ndim != 2 or omega.shape[0] != m or omega.shape[1] < least:
            raise ValueError(
                f"sketch must have {m} rows and at least {least} columns, "
                f"but has shape {tuple(omega.shape)}."
            )
        if algebra.is_complex(omega.dtype) and not algebra.is_complex(A.dtype):
            raise TypeError("sketch is complex but a is real. Pass a real sketch, or a complex a.")
        self._omega, self.limit = algebra.cast(omega, A.dtype), min(*A.shape, omega.shape[1])

    def _columns(self, start: int, count: int) -> Array:
        return self._A.adjoint_multiply(self._omega[:, start : start + count])


class Gram(Sketch):
    """The eigenvectors of the smaller Gram matrix: a start that has already converged.

    Squaring loses the singular values below sqrt(eps). Their directions are drawn at
    random, and the products that follow restore full accuracy.
    """

    def __init__(self, A: Operand, rng: np.random.Generator) -> None:
        progress.step("Gram matrix")
        values, vectors = scipy.linalg.eigh(A.gram(), check_finite=False, driver="evd")
        super().__init__(A, rng, gaussian=True)
        self._vectors: NDArray = vectors[:, ::-1]
        self._trusted = int(
            np.count_nonzero(values > _GRAM_NOISE * np.finfo(A.dtype).eps * values[-1])
        )

    def _columns(self, start: int, count: int) -> Array:
        A, algebra = self._A, self._A.algebra
        block = self._vectors[:, start : min(start + count, self._trusted)]
        if missing := count - block.shape[1]:
            noise = self._vectors[:, self._trusted :]
            weights = algebra.random(noise.shape[1], missing, A.dtype, self._rng, gaussian=True)
            block = algebra.join([block, algebra.matmul(noise, weights)])
        block = rephased(algebra, block)[0]
        return block if A.shape[0] >= A.shape[1] else A.adjoint_multiply(block)
