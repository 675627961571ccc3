"""MATLAB's .mat files: up to version 7 through SciPy, and 7.3, which is HDF5."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from randqlp._support import extras
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Entry, Reading

# Where a file of the SuiteSparse collection keeps its matrix.
_PROBLEM = "Problem.A"

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)
}
_DEEPEST_STRUCT = 8


def _choose(entries: dict[str, Entry], reading: Reading) -> str:
    main = "Problem.b" if reading.vector else _PROBLEM
    if reading.key is None and main in entries:
        return main
    return _common.choose(entries, reading)


def read(path: str, reading: Reading) -> Any:
    for _, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind != "sparse":
            _common.require_room(math.prod(shape) * (1 if kind == "logical" else 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
        contents = scipy.io.loadmat(path, appendmat=False, spmatrix=False)
    arrays = dict(
        pair
        for name, value in contents.items()
        if name[:2] != "__"
        for pair in _fields(name, value)
    )
    entries = {name: Entry(a.shape, a.dtype.kind in "biufc") for name, a in arrays.items()}
    matrix = arrays[_choose(entries, reading)]
    if scipy.sparse.issparse(matrix):
        return _common.checked_sparse(matrix)
    return matrix


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].flat[0])
    else:
        yield name, value


def read_hdf5(path: str, reading: Reading) -> Any:
    h5py = extras.require("h5py", "hdf5", "Reading a version 7.3 .mat file")
    with h5py.File(path, "r") as file:
        nodes = dict(_nodes(file, "", h5py))
        node = nodes[_choose({name: _entry(each) for name, each in nodes.items()}, reading)]
        shape, numeric = _entry(node)
        if not numeric:
            raise FormatError(f"{_common.quoted(reading.key or '')} is not a numeric array.")
        if 0 in shape:
            return np.zeros(shape)
        if "MATLAB_sparse" not in node.attrs:
            return _values(node).T  # MATLAB stores by columns, and HDF5 by rows
        data = _values(node["data"]) if "data" in node else np.zeros(0, int)
        rows = _values(node["ir"]) if "ir" in node else np.zeros(0, int)
        parts = data, rows.astype(np.int64), _values(node["jc"]).astype(np.int64)
        return _common.checked_sparse(scipy.sparse.csc_array(parts, shape=shape))


def _nodes(group: Any, prefix: str, h5py: Any) -> Iterator[tuple[str, Any]]:
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
            yield prefix + name, node
        elif prefix.count(".") < _DEEPEST_STRUCT:
            yield from _nodes(node, f"{prefix}{name}.", h5py)


def _entry(node: Any) -> Entry:
    kind = node.attrs.get("MATLAB_class", "double")
    numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
    if "MATLAB_sparse" in node.attrs:
        return Entry((int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1), numeric)
    if node.attrs.get("MATLAB_empty", 0):  # then the data is the shape
        return Entry(tuple(_values(node).ravel().tolist()), numeric)
    return Entry(node.shape[::-1], numeric)


def _values(dataset: Any) -> NDArray:
    _common.require_room(dataset.nbytes)
    values: NDArray = dataset[()]
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    return values
