"""The full factorization: by sweeps wherever A can be brought into memory."""

from randqlp._backends.algebra import Algebra, Basis, Explicit
from randqlp._backends.operand import Operand
from randqlp._result.qlp import QLP, explicit
from randqlp._routes import products, sweeps
from randqlp._routes.request import Request
from randqlp._support.types import Array


def factor(A: Operand, request: Request) -> QLP:
    """A = Q L P^H to rounding."""
    algebra, (m, n) = A.algebra, A.shape
    power_iterations = request.power_iterations or 0
    A.require_room()
    if min(m, n) == 0:
        return empty(A, 0.0)
    if request.automatic and (core := A.core()) is not None:
        Q, L, P, reduction = sweeps.factor(
            core.matrix, power_iterations, request.rng, disposable=core.disposable
        )
        left, right = _lifted(algebra, core.left, Q), _lifted(algebra, core.right, P)
        f = QLP(algebra, left, L, right, 0.0, complete=True)
        f._reduction = reduction
        return f

    Y = request.open_sketch(A, min(m, n)).take(min(m, n))
    # A tall Q spans A's range only as well as Qbar is conditioned. A square one always does.
    Q, L, P, _ = products.from_sketch(A, Y, power_iterations, orthonormal=m > n)
    return explicit(algebra, Q, L, P, complete=True)


def empty(A: Operand, residual: Array) -> QLP:
    """The factorization of rank zero."""
    algebra, (m, n) = A.algebra, A.shape
    Q, L, P = (algebra.zeros(rows, 0, A.dtype) for rows in (m, 0, n))
    return explicit(algebra, Q, L, P, residual, complete=min(m, n) == 0)


def _lifted(algebra: Algebra, outer: Array | None, inner: Basis) -> Basis:
    return inner if outer is None else Explicit(algebra, algebra.matmul(outer, inner.matrix()))
