"""Algorithm 1 of the paper, for any backend and any width of Omega.

Qbar = orth(A^H Omega)      Q = orth(A Qbar)      P L^H = qr(A^H Q)
"""

from collections.abc import Callable
from typing import NamedTuple

from randqlp._backends.operand import Operand
from randqlp._support import progress
from randqlp._support.types import Array


class Factors(NamedTuple):
    """Q^H A = L P^H. `R` is the triangle of the step before: A Qbar = Q R."""

    Q: Array
    L: Array
    P: Array
    R: Array


def from_basis(A: Operand, Qbar: Array) -> Factors:
    """The last two steps. Given P as its Qbar, this is one more power iteration."""
    progress.step("multiplying by A")
    Q, R = A.algebra.qr(A.multiply(Qbar))
    progress.step("multiplying by A^H")
    P, Lh = A.algebra.qr(A.adjoint_multiply(Q))
    return Factors(Q, A.algebra.adjoint(Lh), P, R)


def from_sketch(
    A: Operand, Y: Array, power_iterations: int = 0, *, orthonormal: bool = False
) -> Factors:
    """Algorithm 1 from Y = A^H Omega. Qbar need only span it, unless `orthonormal`."""
    algebra = A.algebra
    for _ in range(power_iterations):
        progress.step("power iteration")
        Y = A.adjoint_multiply(algebra.span(A.multiply(algebra.span(Y))))
    orth: Callable[[Array], Array] = (lambda y: algebra.qr(y)[0]) if orthonormal else algebra.span
    return from_basis(A, orth(Y))
