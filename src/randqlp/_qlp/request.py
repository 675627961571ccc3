"""What a caller asked for, once it has been checked, and the sketch that goes with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from randqlp._operators.base import Operator
from randqlp._support import progress
from randqlp._support.types import Array


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """Where to truncate, and how accurate that must be. Requests and stopping rules share it."""

    #: The relative error that may be left, in the Frobenius norm.
    tol: float | None = None

    #: Whether each triplet must be accurate to roundoff.
    exact: bool = False

    #: The power iterations and the oversampling of scikit-learn's randomized SVD. If they are
    #: given, each of our vectors must be at least as accurate as that method's would be.
    match_vectors: tuple[int, int] | None = None

    #: The same two numbers, for a method whose error is all that must be matched.
    match_error: tuple[int, int] | None = None

    #: ``(atol, rtol)``: keep the singular values above ``atol + rtol * sigma_1``. It needs `exact`.
    threshold: tuple[float, float] | None = None

    @property
    def knows_rank(self) -> bool:
        """Whether `rank` is the rank of the result, and no mere cap."""
        return self.tol is None and self.threshold is None


@dataclass(frozen=True)
class Request(Accuracy):
    """The arguments of `qlp`."""

    rng: np.random.Generator
    rank: int | None = None
    power_iterations: int | None = None
    oversample: int | None = None
    sketch: Any = "auto"

    @property
    def is_full(self) -> bool:
        return self.rank is None and self.knows_rank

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


def checked_sketch(A: Operator, omega: Any, least: int = 0) -> Array:
    """The caller's Omega, as an array of A's backend and type, with `least` columns or more."""
    backend = A.backend
    m = A.shape[0]
    omega = backend.accept(omega, "sketch", A.dtype)
    if omega.ndim != 2 or omega.shape[0] != m or omega.shape[1] < least:
        columns = f" and at least {least} columns" if least else ""
        raise ValueError(f"sketch must have {m} rows{columns}, but has shape {tuple(omega.shape)}.")
    if backend.is_complex(omega.dtype) and not backend.is_complex(A.dtype):
        raise TypeError("sketch is complex but a is real. Pass a real sketch, or a complex a.")
    return backend.cast(omega, A.dtype)


class Sketch:
    """Omega: the caller's columns, of which there must be `least` if any, and then random ones."""

    def __init__(self, A: Operator, request: Request, least: int = 0) -> None:
        self._A = A
        self._request = request
        self._used = 0
        self._omega = checked_sketch(A, request.sketch, least) if request.given else None
        self.given = 0 if self._omega is None else int(self._omega.shape[1])

    def next_columns(self, count: int) -> Array:
        """The next `count` columns of A^H Omega."""
        progress.step("sketching")
        A = self._A
        request = self._request
        first = self._used
        parts = []
        self._used += count
        taken = max(min(count, self.given - first), 0)
        if taken:
            assert self._omega is not None
            parts.append(self._omega[:, first : first + taken])
        if taken < count or not count:
            parts.append(A.random(count - taken, request.rng, gaussian=not request.automatic))
        images = [A.adjoint_multiply(part) for part in parts]
        return images[0] if len(images) == 1 else A.backend.join(images)
