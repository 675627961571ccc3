"""Which backend serves an object. No other module asks what type a matrix has."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends import dense
from randqlp._backends.algebra import Algebra
from randqlp._backends.matrix_free import MatrixFree
from randqlp._backends.numpy_algebra import NUMPY
from randqlp._backends.operand import Operand
from randqlp._backends.sparse import Sparse
from randqlp._support import checks
from randqlp._support.types import NDArray


def _is(a: Any, module: str, name: str) -> bool:
    """`isinstance` that imports nothing: an instance implies that its module is loaded."""
    return isinstance(a, getattr(sys.modules.get(module), name, ()))


def is_dask(a: Any) -> bool:
    """Whether `a` is a Dask array."""
    return _is(a, "dask.array", "Array")


def is_operator(a: Any) -> bool:
    """Whether `a` is a SciPy `LinearOperator`."""
    return _is(a, "scipy.sparse.linalg", "LinearOperator")


def is_on_disk(a: Any) -> bool:
    """Whether `a` is read from a file as it is sliced."""
    return isinstance(a, np.memmap) or _is(a, "h5py", "Dataset") or _is(a, "zarr", "Array")


def is_foreign(a: Any) -> bool:
    """Whether `a` belongs to an array library other than NumPy and Dask."""
    if isinstance(a, np.ndarray | np.generic) or scipy.sparse.issparse(a) or is_dask(a):
        return False
    known = ("torch", "Tensor"), ("cupy", "ndarray"), ("jax", "Array")
    return hasattr(a, "__array_namespace__") or any(_is(a, *each) for each in known)


def algebra_of(a: Any) -> Algebra:
    """The algebra whose results are of the same kind as `a`."""
    if is_dask(a):
        from randqlp._backends.dask_algebra import DaskAlgebra

        return DaskAlgebra()
    if is_foreign(a):
        from randqlp._backends import libraries

        return libraries.algebra_of(a)
    return NUMPY


def operand(a: Any, rng: np.random.Generator, *, overwrite: bool, check_finite: bool) -> Operand:
    """Check `a`, and wrap it for the routes."""
    if isinstance(a, Operand):
        return a
    if scipy.sparse.issparse(a):
        return Sparse(a, rng)
    if is_operator(a):
        return MatrixFree(a, rng)
    if is_on_disk(a):
        return dense.Blocked(a)
    if is_dask(a):
        from randqlp._backends.dask_operand import Distributed

        return Distributed(a)
    if is_foreign(a):
        from randqlp._backends import libraries

        return libraries.operand(a, overwrite=overwrite, check_finite=check_finite)
    return dense.from_array(checks.numeric_array(a), disposable=overwrite)


def dense_array(a: Any) -> NDArray:
    """Any matrix that `qlp` takes, checked and in memory. It may be `a` itself."""
    if is_dask(a) or is_foreign(a):
        algebra = algebra_of(a)
        a = algebra.to_numpy(algebra.adopt(a))
    A = operand(a, checks.generator(0), overwrite=False, check_finite=True)
    A.require_room()
    A.norm()
    core = A.core()
    assert core is not None
    return core.matrix.astype(A.dtype, copy=False)
