"""LAPACK on array views, in place and without the GIL.

SciPy's Python wrappers copy any submatrix. The function pointers that it exports for
Cython take a leading dimension instead. Every pointer in the package is handled here,
and each routine checks its shapes first: LAPACK would write out of bounds.
"""

import ctypes
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from randqlp._support.types import NDArray

_PREFIXES = {
    np.dtype(np.float32): "s",
    np.dtype(np.float64): "d",
    np.dtype(np.complex64): "c",
    np.dtype(np.complex128): "z",
}
_INTEGERS: dict[str, Any] = {"int": ctypes.c_int, "int64_t": ctypes.c_int64}

#: The largest dimension that a 32-bit LAPACK can be told about.
MAX_DIMENSION = 2**31 - 1

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _integer_type(name: str, signature: str, count: int) -> Any:
    """Read the integer width from a capsule's C signature, and check its arity."""
    arguments = [word.strip(" *") for word in re.findall(r"[(,]([^(),]+)", signature)]
    widths = {_INTEGERS[word] for word in arguments if word in _INTEGERS}
    if any(word.endswith("blas_int") for word in arguments):
        import scipy

        blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
        widths.add(ctypes.c_int64 if blas.get("cython blas ilp64") else ctypes.c_int)
    if len(arguments) != count or len(widths) != 1:
        raise RuntimeError(
            f"SciPy exports {name} as '{signature}', which randqlp cannot call safely. "
            "Install SciPy's own wheel, or a newer randqlp."
        )
    return widths.pop()


@functools.cache
def _bind(name: str, count: int) -> tuple[Callable[..., None], Any]:
    capsule = cython_lapack.__pyx_capi__.get(name) or cython_blas.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    integer = _integer_type(name, signature.decode(), count)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    return prototype(_capsule_pointer(capsule, signature)), integer


def _require(condition: bool, routine: str) -> None:
    if not condition:
        raise ValueError(f"{routine} was given arrays whose shapes or layout do not fit it")


def is_column_major(a: NDArray) -> bool:
    """Whether LAPACK can address the matrix `a` where it lies."""
    rows, columns = a.shape
    down, across = a.strides
    size = a.itemsize
    return (
        a.flags.aligned
        and (rows <= 1 or down == size)
        and (columns <= 1 or (across % size == 0 and rows <= across // size <= MAX_DIMENSION))
    )


def _call(routine: str, written: tuple[NDArray, ...], *arguments: Any) -> int:
    """Call a routine, and return its last integer argument, which in LAPACK is INFO.

    A matrix stands for its address and its leading dimension, a vector for its address.
    """
    dtype = written[0].dtype
    _require(dtype in _PREFIXES and all(a.flags.writeable for a in written), routine)
    values: list[Any] = []
    for argument in arguments:
        if not isinstance(argument, np.ndarray):
            values.append(argument)
            continue
        values.append(ctypes.c_void_p(argument.ctypes.data))
        if argument.ndim == 2:
            _require(argument.dtype == dtype and is_column_major(argument), routine)
            rows, columns = argument.shape
            values.append(max(argument.strides[1] // dtype.itemsize if columns > 1 else rows, 1))
    function, integer = _bind(_PREFIXES[dtype] + routine, len(values))
    _require(all(v <= MAX_DIMENSION for v in values if isinstance(v, int)), routine)
    boxed = {i: integer(v) for i, v in enumerate(values) if isinstance(v, int)}
    function(*[ctypes.byref(boxed[i]) if i in boxed else v for i, v in enumerate(values)])
    return int(boxed[max(boxed)].value)


# The QR routines set INFO only for arguments that the checks below refuse.
_INFO = 0


def _operation(a: NDArray, adjoint: bool) -> bytes:
    return b"N" if not adjoint else b"C" if a.dtype.kind == "c" else b"T"


def geqrt(a: NDArray, t: NDArray) -> None:
    """QR of a tall `a`: R above the diagonal, reflectors below, block factors in `t`."""
    (m, n), block = a.shape, t.shape[0]
    _require(m >= n == t.shape[1] and 1 <= block <= n, "geqrt")
    _call("geqrt", (a, t), m, n, block, a, t, np.empty(block * n, a.dtype), _INFO)


def gemqrt(v: NDArray, t: NDArray, c: NDArray, adjoint: bool) -> None:
    """Multiply `c` from the left by the Q that `geqrt` left in `v` and `t`."""
    (m, n), (block, k) = c.shape, t.shape
    _require(v.shape == (m, k) and 1 <= block <= k <= m, "gemqrt")
    work = np.empty(block * n, c.dtype)
    _call("gemqrt", (c,), b"L", _operation(c, adjoint), m, n, k, block, v, t, c, work, _INFO)


def tpqrt(r: NDArray, b: NDArray, t: NDArray) -> None:
    """QR of the triangle `r` stacked on `b`. The reflectors replace `b`."""
    (m, n), block = b.shape, t.shape[0]
    _require(r.shape == (n, n) and t.shape[1] == n and 1 <= block <= n, "tpqrt")
    _call("tpqrt", (r, b, t), m, n, 0, block, r, b, t, np.empty(block * n, r.dtype), _INFO)


def tpmqrt(v: NDArray, t: NDArray, a: NDArray, b: NDArray, adjoint: bool) -> None:
    """Multiply `a` stacked on `b` by the Q that `tpqrt` left in `v` and `t`."""
    (m, n), (block, k) = b.shape, t.shape
    _require(v.shape == (m, k) and a.shape == (k, n) and 1 <= block <= k, "tpmqrt")
    work = np.empty(block * n, b.dtype)
    operation = _operation(b, adjoint)
    _call("tpmqrt", (a, b), b"L", operation, m, n, k, 0, block, v, t, a, b, work, _INFO)


def gemm(a: NDArray, b: NDArray, c: NDArray, alpha: float, beta: float, *, adjoint: bool) -> None:
    """Set `c` to alpha op(a) b + beta c."""
    (m, n), k = c.shape, b.shape[0]
    _require(a.shape == ((k, m) if adjoint else (m, k)) and b.shape[1] == n, "gemm")
    scale, keep = np.array([alpha], c.dtype), np.array([beta], c.dtype)
    _call("gemm", (c,), _operation(c, adjoint), b"N", m, n, k, scale, a, b, keep, c)


def trsm(t: NDArray, b: NDArray, *, lower: bool) -> None:
    """Replace `b` by the solution x of the triangular system t x = b."""
    m, n = b.shape
    _require(t.shape == (m, m), "trsm")
    _call("trsm", (b,), b"L", b"L" if lower else b"U", b"N", b"N", m, n, np.ones(1, b.dtype), t, b)


def gesdd_values(a: NDArray) -> NDArray:
    """The singular values of `a`, which is destroyed."""
    m, n = a.shape
    s = np.empty(min(m, n), a.real.dtype)
    if s.size:
        unused = np.empty((1, 1), a.dtype)
        work = np.empty(64 * (m + n), a.dtype)  # room for the blocked bidiagonalization
        real_work = [np.empty(7 * s.size, s.dtype)] if a.dtype.kind == "c" else []
        integer_work = np.empty(8 * s.size, np.int64)
        spaces = work, len(work), *real_work, integer_work
        if _call("gesdd", (a,), b"N", m, n, a, s, unused, unused, *spaces, _INFO):
            raise np.linalg.LinAlgError("The SVD did not converge.")
    return s
