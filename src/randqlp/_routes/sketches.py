"""Where Y = A^H Omega comes from, a block of columns at a time."""

from typing import Any, Protocol

import numpy as np
import scipy.linalg

from randqlp._backends.operand import Operand
from randqlp._support import progress
from randqlp._support.types import Array, NDArray


class Sketch(Protocol):
    #: How many columns it can give in all.
    limit: int

    def take(self, count: int) -> Array:
        """The next `count` columns of A^H Omega."""


class Random:
    """Omega has independent entries."""

    def __init__(self, A: Operand, rng: np.random.Generator, *, gaussian: bool) -> None:
        self._A, self._rng, self._gaussian = A, rng, gaussian
        self.limit = min(A.shape)

    def take(self, count: int) -> Array:
        A = self._A
        progress.step("sketching")
        return A.adjoint_multiply(A.random(count, self._rng, gaussian=self._gaussian))


class Given:
    """Omega is the caller's."""

    def __init__(self, A: Operand, omega: Any, least: int) -> None:
        algebra, m = A.algebra, A.shape[0]
        omega = algebra.accept(omega, "sketch", A.dtype)
        if omega.ndim != 2 or omega.shape[0] != m or omega.shape[1] < least:
            raise ValueError(
                f"sketch must have {m} rows and at least {least} columns, "
                f"but has shape {tuple(omega.shape)}."
            )
        if algebra.is_complex(omega.dtype) and not algebra.is_complex(A.dtype):
            raise TypeError("sketch is complex but a is real. Pass a real sketch, or a complex a.")
        self._A, self._omega, self._used = A, algebra.cast(omega, A.dtype), 0
        self.limit = min(*A.shape, omega.shape[1])

    def take(self, count: int) -> Array:
        progress.step("sketching")
        self._used += count
        return self._A.adjoint_multiply(self._omega[:, self._used - count : self._used])


class Gram:
    """The eigenvectors of the smaller Gram matrix: a start that has already converged.

    Squaring loses the singular values below sqrt(eps). Their directions are drawn at
    random, and the products that follow restore full accuracy.
    """

    def __init__(self, A: Operand, rng: np.random.Generator) -> None:
        progress.step("Gram matrix")
        values, vectors = scipy.linalg.eigh(A.gram(), check_finite=False, driver="evd")
        self._A, self._rng, self._used = A, rng, 0
        self._vectors: NDArray = vectors[:, ::-1]
        self._trusted = int(np.count_nonzero(values > 100 * np.finfo(A.dtype).eps * values[-1]))
        self.limit = min(A.shape)

    def take(self, count: int) -> Array:
        A, algebra = self._A, self._A.algebra
        block = self._vectors[:, self._used : min(self._used + count, self._trusted)]
        self._used += count
        if missing := count - block.shape[1]:
            noise = self._vectors[:, self._trusted :]
            weights = algebra.random(noise.shape[1], missing, A.dtype, self._rng, gaussian=True)
            block = algebra.join([block, algebra.matmul(noise, weights)])
        block = algebra.rephased(block)[0]
        return block if A.shape[0] >= A.shape[1] else A.adjoint_multiply(block)
