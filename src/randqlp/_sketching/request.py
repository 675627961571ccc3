"""What a caller asked for, once it has been checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from randqlp._operands.base import Operand
from randqlp._sketching import sketches

#: The estimated excess in the squared error at which a low-rank run stops. That is about
#: 0.1% in the error, which leaves a wide margin for the estimate itself.
EXCESS = 0.0025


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

    #: The power iterations and the oversampling of a randomized SVD that must not be better.
    rival: tuple[int, int] | None = None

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

    def open_sketch(self, A: Operand, least: int) -> sketches.Sketch:
        """The sketch that was asked for, with at least `least` columns."""
        if self.given:
            return sketches.Given(A, self.rng, self.sketch, least)
        return sketches.Sketch(A, self.rng, gaussian=not self.automatic)
