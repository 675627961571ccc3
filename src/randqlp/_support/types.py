"""Type aliases that every layer shares."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

DType: TypeAlias = np.dtype[Any]
NDArray: TypeAlias = np.ndarray[Any, DType]

#: An array of any supported library: NumPy, PyTorch, JAX, CuPy or Dask.
Array: TypeAlias = Any

#: Whatever `numpy.random.default_rng` takes.
Seed: TypeAlias = Any

#: Python's numbers, and NumPy's scalars.
Integer: TypeAlias = int | np.integer[Any]
Real: TypeAlias = float | np.floating[Any] | np.integer[Any]

#: The arrays of a result. They are NumPy's if the matrix is, and otherwise a type checker does
#: not know them. It takes the last choice that fits.
Like = TypeVar("Like", Any, NDArray)

#: The same, for a class that holds such arrays. Before Python 3.13, a type variable can have a
#: default only in the eyes of a type checker.
if TYPE_CHECKING:
    import typing_extensions

    Held = typing_extensions.TypeVar("Held", covariant=True, default=Any)
else:
    Held = TypeVar("Held", covariant=True)
