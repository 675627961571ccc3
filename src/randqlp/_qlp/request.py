"""What a caller asked for, once it has been checked, and the sketch that goes with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from randqlp._operators.base import Operator
from randqlp._support import progress
from randqlp._support.types import Array


@dataclass(frozen=True)
class Request:
    """The arguments of `qlp`."""

    rng: np.random.Generator
    rank: int | None = None
    tol: float | None = None
    power_iterations: int | None = None
    oversample: int | None = None
    sketch: Any = "auto"
    exact: bool = False

    #: The power iterations and the oversampling of scikit-learn's randomized SVD. If they are
    #: given, each of our vectors must be at least as accurate as that method's would be.
    match_vectors: tuple[int, int] | None = None

    #: The same two numbers, for a method whose error is all that must be matched.
    match_error: tuple[int, int] | None = None

    #: ``(atol, rtol)``: keep the singular values above ``atol + rtol * sigma_1``. It needs `exact`.
    threshold: tuple[float, float] | None = None

    @property
    def is_full(self) -> bool:
        return self.rank is None and self.tol is None and self.threshold is None

    @property
    def automatic(self) -> bool:
        """Whether the sketch is ours to choose."""
        return isinstance(self.sketch, str) and self.sketch == "auto"

    @property
    def given(self) -> bool:
        """Whether the caller brought Omega."""
        return not isinstance(self.sketch, str)

    @property
    def adaptive(self) -> bool:
        """Whether the caller has left the method of a low-rank run to us."""
        return self.exact or (self.automatic and self.oversample is self.power_iterations is None)

    def open_sketch(self, A: Operator, least: int) -> "Sketch":
        """The sketch that was asked for, with at least `least` columns."""
        if self.given:
            return Given(A, self.rng, self.sketch, least)
        return Sketch(A, self.rng, gaussian=not self.automatic)


class Sketch:
    """Omega has independent entries."""

    def __init__(self, A: Operator, rng: np.random.Generator, *, gaussian: bool) -> None:
        self._A, self._rng, self._gaussian, self._used = A, rng, gaussian, 0
        self.limit = min(A.shape)  #: how many columns it can give in all

    def next_columns(self, count: int) -> Array:
        """The next `count` columns of A^H Omega."""
        progress.step("sketching")
        self._used += count
        return self._columns(self._used - count, count)

    def _columns(self, start: int, count: int) -> Array:
        return self._A.adjoint_multiply(self._A.random(count, self._rng, gaussian=self._gaussian))


class Given(Sketch):
    """Omega is the caller's."""

    def __init__(self, A: Operator, rng: np.random.Generator, omega: Any, least: int) -> None:
        super().__init__(A, rng, gaussian=True)
        backend, m = A.backend, A.shape[0]
        omega = backend.accept(omega, "sketch", A.dtype)
        if omega.ndim != 2 or omega.shape[0] != m or omega.shape[1] < least:
            raise ValueError(
                f"sketch must have {m} rows and at least {least} columns, "
                f"but has shape {tuple(omega.shape)}."
            )
        if backend.is_complex(omega.dtype) and not backend.is_complex(A.dtype):
            raise TypeError("sketch is complex but a is real. Pass a real sketch, or a complex a.")
        self._omega, self.limit = backend.cast(omega, A.dtype), min(*A.shape, omega.shape[1])

    def _columns(self, start: int, count: int) -> Array:
        return self._A.adjoint_multiply(self._omega[:, start : start + count])
