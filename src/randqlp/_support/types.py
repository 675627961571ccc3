"""Type aliases that every layer shares."""

from typing import Any, TypeAlias

import numpy as np

DType: TypeAlias = np.dtype[Any]
NDArray: TypeAlias = np.ndarray[Any, DType]

#: An array of any supported library: NumPy, PyTorch, JAX, CuPy or Dask.
Array: TypeAlias = Any

#: Whatever `numpy.random.default_rng` takes.
Seed: TypeAlias = Any
