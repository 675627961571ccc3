"""What a caller asked for, once it has been checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from randqlp._backends.operand import Operand
from randqlp._routes import sketches

#: The estimated excess in the squared error at which a low-rank run stops. That is about
#: 0.1% in the error, which leaves a wide margin for the estimate itself.
EXCESS = 0.0025


@dataclass(frozen=True)
class Effort:
    """How hard a low-rank run tries where the caller has left that open."""

    #: In its first rounds, it stops only if the squared error is estimated to be within
    #: this share of the optimum.
    excess: float = EXCESS

    #: It starts from the Gram matrix whenever that is at most this large.
    gram_size: int = 128

    #: Whether the sketch's width may depend on how A is stored.
    by_storage: bool = True


@dataclass(frozen=True)
class Request:
    """The arguments of `qlp`."""

    rank: int | None
    tol: float | None
    power_iterations: int | None
    oversample: int | None
    sketch: Any
    rng: np.random.Generator
    effort: Effort = Effort()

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
            return sketches.Given(A, self.sketch, least)
        return sketches.Random(A, self.rng, gaussian=not self.automatic)
