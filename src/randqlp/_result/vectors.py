"""Vectors and blocks that a factorization is applied to: their shapes and types."""

from collections.abc import Callable
from typing import Any

from randqlp._algebras.base import Algebra
from randqlp._support.types import Array


def mapped(
    algebra: Algebra, f: Callable[[Array], Array], x: Array, name: str, rows: int, dtype: Any
) -> Array:
    """Apply `f`, a linear map on blocks of type `dtype`, to a vector or block of any type."""
    if x.ndim not in (1, 2) or x.shape[0] != rows:
        raise ValueError(
            f"{name} must have shape ({rows},) or ({rows}, k) to match the matrix, "
            f"but has shape {tuple(x.shape)}."
        )
    if x.ndim == 1:
        return mapped(algebra, f, x[:, None], name, rows, dtype)[:, 0]
    if x.dtype == dtype:
        return f(x)
    xp = algebra.xp
    wanted = xp.result_type(x.dtype, dtype)
    if algebra.is_complex(x.dtype) and not algebra.is_complex(dtype):
        parts = (mapped(algebra, f, part, name, rows, dtype) for part in (xp.real(x), xp.imag(x)))
        real, imaginary = (algebra.cast(part, wanted) for part in parts)
        return real + 1j * imaginary
    if algebra.eps(x.dtype) >= algebra.eps(dtype):
        return f(algebra.cast(x, dtype))
    # The map works in single precision, whose range the columns must be brought into.
    norms = algebra.column_norms(x)
    scale = xp.where(norms > 0, norms, xp.ones_like(norms))
    return algebra.cast(f(algebra.cast(x / scale, dtype)), wanted) * scale


def new_rows(algebra: Algebra, rows: Any, n: int, dtype: Any) -> Array:
    """Rows to put below a matrix with n columns of type `dtype`, checked."""
    B = algebra.local(algebra.accept(rows, "rows", dtype))
    if B.ndim not in (1, 2) or B.shape[-1] != n:
        raise ValueError(
            f"rows must have shape ({n},) or (p, {n}) to match the matrix, "
            f"but has shape {tuple(B.shape)}."
        )
    if algebra.is_complex(B.dtype) and not algebra.is_complex(dtype):
        raise TypeError("rows are complex, but the factors are real. Factor A as a complex matrix.")
    B = B[None, :] if B.ndim == 1 else B
    if not algebra.number(algebra.norm(B)) <= float(algebra.xp.finfo(dtype).max):
        raise ValueError(f"The norm of rows overflows {dtype}. Factor A in a wider type.")
    return algebra.cast(B, dtype)
