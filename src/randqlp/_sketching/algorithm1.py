"""Algorithm 1 of the paper, for any operand and any width of Omega.

Qbar = orth(A^H Omega)      Q = orth(A Qbar)      P L^H = qr(A^H Q)
"""

import dataclasses

from randqlp._algebras.base import Explicit
from randqlp._factors.record import Factorization
from randqlp._operands.base import Operand
from randqlp._sketching.request import Request
from randqlp._support import progress
from randqlp._support.types import Array


def from_basis(A: Operand, Qbar: Array) -> Factorization:
    """The last two steps. Given P as its Qbar, this is one more power iteration."""
    algebra = A.algebra
    progress.step("multiplying by A")
    Q, R = algebra.qr(A.multiply(Qbar))
    progress.step("multiplying by A^H")
    last_qr = algebra.qr_of_graded if Q.shape[1] == min(A.shape) else algebra.qr
    P, Lh = last_qr(A.adjoint_multiply(Q))
    left = Explicit(algebra, Q)
    qr = Factorization(algebra, left, R, Explicit(algebra, Qbar))
    return Factorization(algebra, left, algebra.adjoint(Lh), Explicit(algebra, P), qr=qr)


def from_sketch(A: Operand, Y: Array, power_iterations: int, *, orthonormal: bool) -> Factorization:
    """Algorithm 1 from Y = A^H Omega. Qbar need only span it, unless `orthonormal`."""
    algebra = A.algebra
    for _ in range(power_iterations):
        progress.step("power iteration")
        Y = A.adjoint_multiply(algebra.well_conditioned(A.multiply(algebra.well_conditioned(Y))))
    return from_basis(A, algebra.qr(Y)[0] if orthonormal else algebra.well_conditioned(Y))


def in_full(A: Operand, request: Request) -> Factorization:
    """Algorithm 1 with an Omega of min(m, n) columns."""
    m, n = A.shape
    Y = request.open_sketch(A, min(m, n)).take(min(m, n))
    # A tall Q spans A's range only as well as Qbar is conditioned. A square one always does.
    f = from_sketch(A, Y, request.power_iterations or 0, orthonormal=m > n)
    return dataclasses.replace(f, complete=True, qr=None)
