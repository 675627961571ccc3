"""Checks on what callers pass: numbers, dtypes and NumPy arrays."""

import functools
import math
import numbers
import operator
from typing import Any

import numpy as np

from randqlp._support.types import NDArray, Seed

# Keeps our draws apart from those of a caller who uses the same seed for test matrices.
_STREAM = 0x514C50

#: The precision of each LAPACK type, by its one-letter code.
EPS = {code: float(np.finfo(code).eps) for code in "fdFD"}

#: A backward stable step changes A by less than 16 eps ||A||, so anything smaller is roundoff.
ROUNDOFF = 16


def count(name: str, value: Any, least: int = 0) -> int:
    """`value` as an integer of at least `least`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}; got {number}.")
    return number


def tolerance(name: str, value: Any) -> float:
    """`value` as a finite number that is not negative."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if isinstance(value, bool) or not scalar:
        raise TypeError(f"{name} must be a real number; got {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and number >= 0):
        raise ValueError(f"{name} must be finite and not negative; got {number}.")
    return number


def generator(rng: Seed) -> np.random.Generator:
    """A stream derived from `rng`. A generator that is passed in advances."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng([_STREAM, *rng.randint(2**31 - 1, size=4).tolist()])
    return np.random.default_rng(_entropy_of_int(rng) if type(rng) is int else _entropy(rng))


def _entropy(rng: Seed) -> NDArray:
    try:
        drawn = np.random.default_rng(rng).integers(2**63, size=2)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a NumPy generator; got {rng!r}."
        ) from None
    return np.array([_STREAM, *drawn.astype("<u8").view("<u4")], np.uint32)


_entropy_of_int = functools.lru_cache(maxsize=16)(_entropy)


def seed(rng: Seed) -> int:
    """One number that stands for `rng`, so that no generator is made unless it is needed."""
    if type(rng) is int and rng >= 0:
        return rng
    return int(generator(rng).integers(2**63))


def working_dtype(dtype: Any, name: str = "a") -> np.dtype[Any]:
    """The LAPACK type in which entries of this type are factored."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f" and dtype.itemsize <= 8:
        return np.dtype(f"f{max(dtype.itemsize, 4)}")
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return np.dtype(f"c{dtype.itemsize}")
    if dtype.kind in "fc":
        narrower = "float64" if dtype.kind == "f" else "complex128"
        raise TypeError(
            f"{name} has dtype {dtype} (long double), which LAPACK cannot work in. "
            f"If rounding is acceptable, convert it with .astype('{narrower}')."
        )
    held = {"U": "strings", "S": "strings", "T": "strings", "O": "Python objects"}
    raise TypeError(
        f"{name} must hold numbers, but holds {held.get(dtype.kind, 'other values')} "
        f"(dtype {dtype}). Select the numeric columns, or convert with .astype(float)."
    )


def matrix_shape(shape: tuple[int, ...], name: str = "a") -> tuple[int, int]:
    """The two dimensions of a matrix."""
    if len(shape) == 2:
        return int(shape[0]), int(shape[1])
    remedy = "Pass one matrix at a time."
    if len(shape) < 2:
        remedy = "Use .reshape(-1, 1) for one column, or .reshape(1, -1) for one row."
    raise ValueError(
        f"{name} must be a 2-D matrix, but is {len(shape)}-D with shape {tuple(shape)}. {remedy}"
    )


def unmasked(value: Any, name: str) -> None:
    """Raise at a masked entry. Converting the array would use the number under the mask."""
    if isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value)):
        value = np.ma.asarray(value)
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        where = tuple(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
        raise ValueError(
            f"{name} has masked entries, the first at {where}. "
            "Fill them with .filled(value), or drop those rows."
        )


def numeric_array(value: Any, name: str = "a") -> NDArray:
    """`value` as a NumPy array of numbers, without a copy where there can be none."""
    unmasked(value, name)
    if hasattr(value, "columns") and hasattr(value, "dtypes") and hasattr(value, "iloc"):
        value = _frame_values(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: give every row the same length. ({error})") from None
    working_dtype(array.dtype, name)
    return without_alias(array)


def without_alias(array: NDArray) -> NDArray:
    """On Windows long double is double, and equals it, but `numpy.linalg` refuses the name."""
    if array.dtype.char in "gG" and array.dtype in (np.float64, np.complex128):
        return array.view(working_dtype(array.dtype))
    return array


def is_lapack_type(dtype: np.dtype[Any]) -> bool:
    return dtype.char in EPS and dtype.isnative


def frame_dtype(frame: Any) -> np.dtype[Any] | None:
    """The type in which a data frame is worked, or None if it does not hold numbers alone."""
    dtypes = [
        getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) for dtype in frame.dtypes
    ]
    if not dtypes or not all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        return None
    return working_dtype(np.result_type(*dtypes))


def _frame_values(frame: Any) -> Any:
    """A pandas DataFrame's numbers. Nullable, sparse or mixed columns would become objects."""
    common = frame_dtype(frame)
    if common is None:
        return _from_objects(frame)
    if all(isinstance(dtype, np.dtype) for dtype in frame.dtypes):
        return frame.to_numpy(dtype=common)
    return frame.to_numpy(dtype=common, na_value=np.nan)


def _from_objects(frame: Any) -> Any:
    """A frame that holds Python's numbers, such as a database's decimals, as doubles."""
    cells = frame.to_numpy(dtype=object, na_value=np.nan)
    kinds = set(map(type, cells.flat))
    if not all(issubclass(kind, numbers.Number | np.bool) for kind in kinds):
        return frame
    imaginary = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return cells.astype(complex if imaginary else float)


def not_finite(name: str, value: Any, position: tuple[int, ...]) -> ValueError:
    """The error for an inf or a NaN. NumPy raises a `LinAlgError`, which is a `ValueError`."""
    what = "NaN" if value != value else "inf"
    where = f"index {position}"
    if len(position) == 1:
        where = f"index {position[0]}"
    if len(position) == 2:
        where = f"row {position[0]}, column {position[1]} (index {position})"
    return np.linalg.LinAlgError(
        f"{name} must be finite, but has {what} at {where}. Remove or replace infs and NaNs."
    )


def finite(array: NDArray, name: str = "a", origin: tuple[int, ...] | None = None) -> None:
    """Raise at the first inf or NaN. `origin` is where `array` starts in a larger one."""
    good = np.isfinite(array)
    if not good.all():
        index = np.unravel_index(np.argmin(good), array.shape)
        position = np.add(index, origin or 0).astype(int)
        raise not_finite(name, array[index], tuple(position.tolist()))


def finite_result(*factors: NDArray) -> None:
    """Raise if finite input has given an inf or a NaN, as a faulty LAPACK can."""
    if not all(np.isfinite(factor).all() for factor in factors):
        raise np.linalg.LinAlgError(
            "The factorization broke down: LAPACK gave inf or NaN for a finite matrix. Try another "
            "rng= or double precision, and please report the matrix and your BLAS."
        )


def representable(norm: float, dtype: Any) -> None:
    """Raise if a matrix is finite but so large that its factors cannot be."""
    if not norm <= float(np.finfo(dtype).max):
        raise ValueError(
            f"The norm of a overflows {np.dtype(dtype)}, and so would L. "
            "Divide the matrix by a power of two first."
        )


def some_matrices(batch: tuple[int, ...]) -> None:
    """Raise if a stack holds no matrix from which the shape of a result could be known."""
    if 0 in batch:
        raise ValueError(f"The stack is empty: its leading shape is {batch}.")
