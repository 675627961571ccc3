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

    #: A low-rank run stops early only if its squared error seems within this share of the best.
    excess: float = EXCESS

    #: It starts from the Gram matrix whenever that is at most this large.
    gram_size: int = 128

    #: Whether the sketch's width may depend on how A is stored.
    by_storage: bool = True

    @property
    def automatic(self) -> bool:
        """Whether the sketch is ours to choose."""
        return isinstance(self.sketch, str) and self.sketch == "auto"

    @property
    def given(self) -> bool:
        """Whether the caller brought Omega."""
        return not isinstance(self.sketch, str)

    def open_sketch(self, A: Operand, least: int) -> sketches.Sketch:
        """The sketch that was asked for, with at least `least` columns."""
        if self.given:
            return sketches.Given(A, self.rng, self.sketch, least)
        return sketches.Sketch(A, self.rng, gaussian=not self.automatic)
