"""What the rules for derivatives need of a library that takes them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from randqlp._backends.portable import PortableBackend
from randqlp._support.types import Array
from randqlp._support.warn import warn
from randqlp.exceptions import GradientWarning

Map = Callable[[Array], Array]


class Differentiable(PortableBackend):
    """PyTorch or JAX. Each operation has derivatives of every order, forward and in reverse."""

    @abstractmethod
    def attach(self, value: Array, formula: Array) -> Array:
        """The constant `value`, with the derivatives of a `formula` that equals it to roundoff."""

    @abstractmethod
    def root(self, equation: Callable[..., Array], y: Array, solve: Map, *inputs: Array) -> Array:
        """The constant `y`, differentiated as the root of ``equation(y, *inputs)``.

        The equation is holomorphic in y. `solve` inverts its Jacobian at the root, which is
        Hermitian, and is not itself differentiated.
        """

    @abstractmethod
    def watch(self, x: Array, doubtful: Array, message: str, affects: Any = None) -> Array:
        """`x`, with a warning if a derivative passes through the entries that are `doubtful`.

        `affects` maps a derivative to where it matters. By default that is where it is not zero.
        """

    @abstractmethod
    def alert(self, condition: Array, message: str) -> None:
        """Warn if the scalar `condition` holds, whenever that becomes known."""

    @abstractmethod
    def lu_solver(self, constant: Array) -> Map:
        """What multiplies by the inverse of a square matrix, or of each in a stack."""

    def iterate(self, step: Callable[[Any], Any], state: Any, going: Callable[[Any], Array]) -> Any:
        """A while loop over constants."""
        while bool(going(state)):
            state = step(state)
        return state

    def can_steer(self, x: Array) -> bool:
        """Whether the end of `iterate` may depend on `x`."""
        return True

    def if_differentiated(self, x: Array, then: Array, otherwise: Array) -> Array:
        """One of two constants, for an `x` whose values are not known."""
        return then

    def lasting(self, constant: Array) -> Array:
        """The constant, in a form that can be used outside the transform that made it."""
        return constant

    def protected(self, x: Array) -> Array:
        """`x` in a type that the caller's settings cannot degrade in a later backward pass."""
        return x


def warn_if(condition: Any, message: str) -> None:
    if condition.any():
        warn(f"There is no right gradient here: {message}", GradientWarning)


def unknown_values(transform: str) -> TypeError:
    """The error for a result whose shape depends on values that a transform hides."""
    return TypeError(
        f"A rank that depends on the values cannot be decided under {transform}. There, use "
        "matrix_rank, pinv or lstsq of randqlp.linalg, or the factors of qlp(a) or qlp(a, rank=k)."
    )
