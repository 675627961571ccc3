"""Type aliases that every layer shares."""

from typing import Any, TypeAlias

import numpy as np

NDArray: TypeAlias = np.ndarray[Any, np.dtype[Any]]

#: An array of any supported library: NumPy, PyTorch, JAX, CuPy or Dask.
Array: TypeAlias = Any

#: Whatever `numpy.random.default_rng` takes.
Seed: TypeAlias = Any
