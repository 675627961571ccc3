"""Where Y = A^H Omega comes from, a block of columns at a time."""

from typing import Any

import numpy as np

from randqlp._operands.base import Operand
from randqlp._support import progress
from randqlp._support.types import Array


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
