"""Rand-QLP, for any operator and any width of Omega.

This is Algorithm 1 of M. F. Kaloorazi, K. Liu, J. Chen and R. C. de Lamare, "An Efficient
Randomized QLP Algorithm for Approximating the Singular Value Decomposition", arXiv:2110.01011::

    Omega = randn(m, n)
    Qbar = orth(A^H Omega)
    Q = orth(A Qbar)
    P R = (Q^H A)^H,   L = R^H

Then A = Q L P^H. The paper takes a real A with m >= n. With fewer columns in Omega, the same steps
give an approximation of that rank.
"""

import dataclasses

from randqlp._backends.base import Explicit
from randqlp._operators.base import Operator
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request, Sketch
from randqlp._support import progress
from randqlp._support.types import Array


def from_basis(A: Operator, Qbar: Array) -> Factorization:
    """The last two steps. Given P as its Qbar, this is one more power iteration."""
    backend = A.backend
    progress.step("multiplying by A")
    Q, R = backend.qr(A.multiply(Qbar))
    progress.step("multiplying by A^H")
    last_qr = backend.qr_of_graded if Q.shape[1] == min(A.shape) else backend.qr
    P, Lh = last_qr(A.adjoint_multiply(Q))
    left = Explicit(backend, Q)
    qr = Factorization(backend, left, R, Explicit(backend, Qbar))
    return Factorization(backend, left, backend.adjoint(Lh), Explicit(backend, P), qr=qr)


def from_sketch(
    A: Operator, Y: Array, power_iterations: int, *, orthonormal: bool
) -> Factorization:
    """Algorithm 1 from Y = A^H Omega. Qbar need only span it, unless `orthonormal`."""
    backend = A.backend
    for _ in range(power_iterations):
        progress.step("power iteration")
        Y = A.adjoint_multiply(backend.well_conditioned(A.multiply(backend.well_conditioned(Y))))
    return from_basis(A, backend.qr(Y)[0] if orthonormal else backend.well_conditioned(Y))


def in_full(A: Operator, request: Request) -> Factorization:
    """Algorithm 1 with an Omega of min(m, n) columns."""
    m, n = A.shape
    Y = Sketch(A, request, min(m, n)).next_columns(min(m, n))
    # A tall Q spans A's range only as well as Qbar is conditioned. A square one always does.
    f = from_sketch(A, Y, request.power_iterations or 0, orthonormal=m > n)
    return dataclasses.replace(f, complete=True, qr=None)
