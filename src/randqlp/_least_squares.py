"""Least squares for one matrix, as `linalg.lstsq` and the command both do it."""

from typing import Any

from randqlp._api import route
from randqlp._factors.split import Split
from randqlp._operands import select
from randqlp._operands.base import Options
from randqlp._result import vectors
from randqlp._sketching.request import Request
from randqlp._support.types import Array


def solve(
    a: Any, b: Any, atol: float, rtol: float | None, options: Options
) -> tuple[Array, Array, int]:
    """The solution x, the residual b - A x, and the rank."""
    A = select.operand(a, options)
    algebra, (m, n) = A.algebra, A.shape
    b = algebra.accept(b, "b", A.dtype)
    split = Split(route(A, Request(options.rng)), atol, rtol)
    x = vectors.mapped(algebra, lambda b: split.solve(b, A.multiply), b, "b", m, A.dtype)
    residual = b - vectors.mapped(algebra, A.multiply, x, "x", n, A.dtype)
    return algebra.publish(x), algebra.publish(residual), split.rank
