"""Which operator and backend serve an object. The layers above ask only for its `kind`."""

import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.base import Backend, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._backends.portable import PortableBackend
from randqlp._operators import dense
from randqlp._operators.base import Operator, Options
from randqlp._operators.device import OnDevice
from randqlp._support import checks
from randqlp._support.types import NDArray

#: Types, each with the operator that serves it. Neither is imported until it is needed.
KINDS = {
    "scipy.sparse:sparray": "randqlp._operators.sparse:Sparse",
    "scipy.sparse:spmatrix": "randqlp._operators.sparse:Sparse",
    "numpy:memmap": "randqlp._operators.dense:Blocked",
    "h5py:Dataset": "randqlp._operators.dense:Blocked",
    "zarr:Array": "randqlp._operators.dense:Blocked",
    "randqlp._operators.dense:View": "randqlp._operators.dense:Blocked",
    "dask.array:Array": "randqlp._operators.dask:operator",
}

# Operators of other libraries, such as PyLops, are known by their matvec alone.
_OPERATOR = "randqlp._operators.matrix_free:MatrixFree"

#: Arrays that are never gathered, each with its backend.
LAZY = {"dask.array:Array": "randqlp._backends.dask:DASK"}

#: Containers that may hold a lazy array, each with what takes it out.
CONTAINERS = {
    "xarray:DataArray": "randqlp._operators.select:of_xarray",
    "xarray:Variable": "randqlp._operators.select:of_xarray",
    "dask.dataframe:DataFrame": "randqlp._operators.select:of_dask_frame",
    "dask.dataframe:Series": "randqlp._operators.select:of_dask_frame",
}

#: Array libraries that offer more than the array API standard, each with its backend.
LIBRARIES = {
    "torch:Tensor": "randqlp._backends.torch:TorchBackend",
    "jax:Array": "randqlp._backends.jax:JaxBackend",
    "cupy:ndarray": "randqlp._backends.cupy:CupyBackend",
}


def _entry(table: dict[str, str], a: Any) -> Any:
    for path, served_by in table.items():
        module, _, name = path.partition(":")
        # An instance implies that its module is loaded.
        if isinstance(a, getattr(sys.modules.get(module), name, ())):
            return pkgutil.resolve_name(served_by)
    return None


def unwrapped(a: Any, name: str = "a") -> Any:
    """The array inside a container that NumPy would gather. Anything else stays as it is."""
    inside = _entry(CONTAINERS, a)
    return inside(a, name) if inside else a


def kind(a: Any) -> Kind:
    """What a matrix is. Lists, frames and all else that NumPy converts are dense."""
    if type(a) is np.ndarray:
        return Kind.DENSE
    if scipy.sparse.issparse(a):
        return Kind.SPARSE
    if _entry(LAZY, a):
        return Kind.CLUSTER
    if _has_matvec(a):
        return Kind.OPERATOR
    if _entry(KINDS, a):
        return Kind.STORED
    return Kind.DEVICE if library_of(a) else Kind.DENSE


def is_numpy(a: Any) -> bool:
    """Whether it is NumPy's own array, and no subclass."""
    return type(a) is np.ndarray


def is_tensor(a: Any) -> bool:
    return isinstance(a, getattr(sys.modules.get("torch"), "Tensor", ()))


def _has_matvec(a: Any) -> bool:
    return callable(getattr(a, "matvec", None))  # a frame may have a column of that name


def operator_for(a: Any) -> Callable[..., Operator] | None:
    """The operator for a matrix that is not a dense array in memory or on a device."""
    if _has_matvec(a):
        return pkgutil.resolve_name(_OPERATOR)
    return _entry(KINDS, a)


def library_of(a: Any) -> PortableBackend | None:
    """The backend in the own operations of `a`, if it is of a library other than NumPy's."""
    if isinstance(a, np.ndarray | np.generic) or operator_for(a) or _entry(CONTAINERS, a):
        return None
    standard = PortableBackend if hasattr(a, "__array_namespace__") else None
    library = _entry(LIBRARIES, a) or standard
    return library(a) if library else None


def backend_of(a: Any) -> Backend:
    """The fastest backend whose results are of the same kind as `a`."""
    library = library_of(a)
    if library:
        return library.fastest(a)
    return _entry(LAZY, a) or NUMPY


def operator(a: Any, options: Options) -> Operator:
    """Check `a`, and wrap it for the methods."""
    if isinstance(a, Operator):
        return a
    a = unwrapped(a)
    served_by = operator_for(a)
    if served_by:
        return served_by(a, options)
    backend = backend_of(a)
    if isinstance(backend, PortableBackend):
        return OnDevice(a, options, backend)
    return dense.operator(backend.adopt(a), options, backend)


def to_numpy(a: Any) -> Any:
    """An array of any library as NumPy's. Anything else stays as it is."""
    backend = backend_of(a)
    return a if backend is NUMPY else backend.to_numpy(backend.adopt(a))


def dense_array(a: Any) -> NDArray:
    """Any matrix that `qlp` takes, checked and in memory. It may be `a` itself."""
    A = operator(to_numpy(a), Options(checks.generator(0)))
    A.require_room()
    A.norm()
    core = A.core()
    assert core is not None
    return core.T.astype(A.dtype, copy=False)


def of_xarray(a: Any, name: str) -> Any:
    return a.data


def of_dask_frame(a: Any, name: str) -> Any:
    """Its partitions are read once, for their lengths."""
    frame = a if a.ndim == 2 else a.to_frame()
    dtype = checks.frame_dtype(frame)
    if dtype is None:
        others = [str(c) for c in frame.columns if checks.frame_dtype(frame[[c]]) is None]
        raise TypeError(
            f"{name} must hold numbers, but these columns do not: {', '.join(map(repr, others))}. "
            "Select the numeric columns."
        )
    array = frame.astype(dtype).to_dask_array(lengths=True, meta=np.empty((0, 0), dtype))
    return array if a.ndim == 2 else array[:, 0]
