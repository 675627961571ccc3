"""Which operand and algebra serve an object. No other module asks what type a matrix has."""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NUMPY
from randqlp._algebras.portable import PortableAlgebra
from randqlp._operands import dense
from randqlp._operands.base import Operand, Options
from randqlp._operands.device import OnDevice
from randqlp._support import checks
from randqlp._support.types import NDArray

#: Types, each with the operand that serves it. Neither is imported until it is needed.
KINDS = {
    "scipy.sparse:sparray": "randqlp._operands.sparse:Sparse",
    "scipy.sparse:spmatrix": "randqlp._operands.sparse:Sparse",
    "numpy:memmap": "randqlp._operands.dense:Blocked",
    "h5py:Dataset": "randqlp._operands.dense:Blocked",
    "zarr:Array": "randqlp._operands.dense:Blocked",
    "randqlp._operands.view:View": "randqlp._operands.dense:Blocked",
    "dask.array:Array": "randqlp._operands.dask_sparse:operand",
}

# Operators of other libraries, such as PyLops, are known by their matvec alone.
_OPERATOR = "randqlp._operands.matrix_free:MatrixFree"

#: Arrays that are never gathered, each with its algebra.
LAZY = {"dask.array:Array": "randqlp._algebras.dask.algebra:DASK"}

#: Containers that may hold a lazy array, each with what takes it out.
CONTAINERS = {
    "xarray:DataArray": "randqlp._operands.containers:of_xarray",
    "xarray:Variable": "randqlp._operands.containers:of_xarray",
    "dask.dataframe:DataFrame": "randqlp._operands.containers:of_dask_frame",
    "dask.dataframe:Series": "randqlp._operands.containers:of_dask_frame",
}

#: Array libraries that offer more than the array API standard, each with its algebra.
LIBRARIES = {
    "torch:Tensor": "randqlp._algebras.torch:TorchAlgebra",
    "jax:Array": "randqlp._algebras.jax:JaxAlgebra",
    "cupy:ndarray": "randqlp._algebras.cupy:CupyAlgebra",
}


def _entry(table: dict[str, str], a: Any) -> Any:
    for kind, served_by in table.items():
        module, _, name = kind.partition(":")
        # An instance implies that its module is loaded.
        if isinstance(a, getattr(sys.modules.get(module), name, ())):
            return pkgutil.resolve_name(served_by)
    return None


def unwrapped(a: Any, name: str = "a") -> Any:
    """The array inside a container that NumPy would gather. Anything else stays as it is."""
    return inside(a, name) if (inside := _entry(CONTAINERS, a)) else a


def kind_of(a: Any) -> Callable[..., Operand] | None:
    """The operand for a matrix that is not a dense array in memory or on a device."""
    return pkgutil.resolve_name(_OPERATOR) if hasattr(type(a), "matvec") else _entry(KINDS, a)


def library_of(a: Any) -> PortableAlgebra | None:
    """The algebra in the own operations of `a`, if it is of a library other than NumPy's."""
    if isinstance(a, np.ndarray | np.generic) or kind_of(a) or _entry(CONTAINERS, a):
        return None
    standard = PortableAlgebra if hasattr(a, "__array_namespace__") else None
    library = _entry(LIBRARIES, a) or standard
    return library(a) if library else None


def algebra_of(a: Any) -> Algebra:
    """The fastest algebra whose results are of the same kind as `a`."""
    if library := library_of(a):
        return library.fastest(a)
    return _entry(LAZY, a) or NUMPY


def operand(a: Any, options: Options) -> Operand:
    """Check `a`, and wrap it for the routes."""
    if kind := kind_of(a := unwrapped(a)):
        return kind(a, options)
    algebra = algebra_of(a)
    if isinstance(algebra, PortableAlgebra):
        return OnDevice(a, options, algebra)
    return dense.operand(algebra.adopt(a), options, algebra)


def to_numpy(a: Any) -> Any:
    """An array of any library as NumPy's. Anything else stays as it is."""
    algebra = algebra_of(a)
    return a if algebra is NUMPY else algebra.to_numpy(algebra.adopt(a))


def dense_array(a: Any) -> NDArray:
    """Any matrix that `qlp` takes, checked and in memory. It may be `a` itself."""
    A = operand(to_numpy(a), Options(checks.generator(0)))
    A.require_room()
    A.norm()
    core = A.core()
    assert core is not None
    return core.T.astype(A.dtype, copy=False)
