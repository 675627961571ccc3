"""HDF5 files and Zarr stores: arrays that stay on disk, sparse groups, AnnData and 10x."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._support import extras
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Entry, Reading, quoted
from randqlp.io._formats import _matlab
from randqlp.io._tables import _lists
from randqlp.io._tables._missing import Codes

_PARTS = "data", "indices", "indptr"


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return str(value)


class Tree:
    """Groups and arrays by their paths. `check` refuses an array that must not be read."""

    def __init__(self, nodes: Mapping[str, Any], check: Callable[[Any], None]) -> None:
        self._nodes = nodes
        self._check = check

    def _load(self, path: str) -> NDArray:
        node = self._nodes[path]
        self._check(node)
        _common.require_room(int(np.prod(node.shape, dtype=float)) * max(node.dtype.itemsize, 8))
        return np.asarray(node[...])

    def _sparse_shape(self, path: str) -> tuple[int, ...] | None:
        attributes = self._nodes[path].attrs
        prefix = f"{path}/".lstrip("/")
        if not all(prefix + part in self._nodes for part in _PARTS):
            return None
        shape = attributes.get("shape", attributes.get("h5sparse_shape"))
        if shape is None and f"{prefix}shape" in self._nodes:
            shape = self._load(f"{prefix}shape")
        if shape is None or len(shape) != 2:
            return None
        return tuple(map(int, shape))

    def choose(self, reading: Reading) -> str:
        entries = {}
        for path, node in sorted(self._nodes.items()):
            if hasattr(node, "dtype"):
                entries[path] = Entry(node.shape or (), node.dtype.kind in "biufc")
            elif shape := self._sparse_shape(path):
                entries[path] = Entry(shape, True)
        groups = tuple(f"{p}/".lstrip("/") for p in entries if not hasattr(self._nodes[p], "dtype"))
        entries = {
            p: e
            for p, e in entries.items()
            if not (p.startswith(groups) and hasattr(self._nodes[p], "dtype"))
        }
        if reading.key is None and "X" in entries and {"obs", "var", "obsm"} & self._nodes.keys():
            reading.note("read 'X' from the file")
            return "X"
        return _common.choose(entries, reading)

    def matrix(self, path: str, reading: Reading) -> Any:
        """A sparse group in memory, or an array where it lies."""
        node = self._nodes[path]
        if hasattr(node, "dtype"):
            self._check(node)
        matrix = node if hasattr(node, "dtype") else self._sparse(path)
        if len(matrix.shape) == 2 and reading.named:
            self._name(path, matrix.shape, reading)
        return matrix

    def _sparse(self, path: str) -> Any:
        shape = self._sparse_shape(path) or ()
        attributes = self._nodes[path].attrs
        _common.require_dimensions(*shape)
        parts = tuple(self._load(f"{path}/{part}".lstrip("/")) for part in _PARTS)
        stated = _text(attributes.get("encoding-type", attributes.get("h5sparse_format", "")))[:3]
        if stated not in ("csr", "csc"):  # 10x Genomics stores by columns, and does not say so
            stated = "csc" if len(parts[2]) == shape[1] + 1 else "csr"
        return _common.checked_sparse(getattr(scipy.sparse, f"{stated}_array")(parts, shape=shape))

    def _strings(self, paths: list[str], length: int) -> list[str] | None:
        """The first of these that is a column of this length, plain, categorical or nullable."""
        for path in paths:
            inner = [f"{path}/codes", f"{path}/values", path]
            stored = next((each for each in inner if each in self._nodes), path)
            shape: Any = getattr(self._nodes.get(stored), "shape", None) or ()
            if len(shape) != 1 or length not in (shape[0], -1):
                continue
            values = self._load(stored).tolist()
            kinds = self._categories(path)
            if kinds is not None:
                return [kinds[code] if code >= 0 else "" for code in values]
            if f"{path}/mask" in self._nodes:
                masked = zip(values, self._load(f"{path}/mask"), strict=True)
                values = ["" if is_masked else value for value, is_masked in masked]
            return [*map(_text, values)]
        return None

    def _categories(self, path: str) -> list[str] | None:
        """They are inside the column's group, or beside the columns in AnnData 0.7."""
        frame, _, name = path.rpartition("/")
        places = f"{path}/categories", f"{frame}/__categories/{name}"
        held = [place for place in places if place in self._nodes]
        return self._strings(held, -1) if held else None

    def _index(self, frame: str) -> str:
        attributes = getattr(self._nodes.get(frame), "attrs", {})
        return f"{frame}/{_text(attributes.get('_index', '_index'))}"

    def _name(self, path: str, shape: tuple[int, int], reading: Reading) -> None:
        rows = [f"{path}/features/name", f"{path}/gene_names"]
        columns = [f"{path}/barcodes"]
        if path == "X" or path.startswith(("layers/", "obsm/")):
            rows = [self._index("obs")]
            columns = [] if "obsm" in path else [self._index("var")]
        reading.row_names = self._strings(rows, shape[0])
        reading.column_names = self._strings(columns, shape[1])
        if reading.set_aside and "obs" in self._nodes:
            self._set_aside(shape, reading)

    def _set_aside(self, shape: tuple[int, int], reading: Reading) -> None:
        """Columns of AnnData's annotations. Other names may still be those of the matrix."""
        frame, length = ("var", shape[1]) if reading.transpose else ("obs", shape[0])
        aside = reading.aside_rows if reading.transpose else reading.aside
        others = (reading.row_names if reading.transpose else reading.column_names) or []
        held = sorted({p.split("/")[1] for p in self._nodes if p.startswith(f"{frame}/")})
        for name in _lists.without(reading.set_aside, ()):
            path = f"{frame}/{name}"
            cells = self._strings([path], length)
            if cells is not None:
                is_plain = self._categories(path) is None
                aside[name] = Codes(reading, ".").column(cells, may_be_numeric=is_plain)
            elif name not in others:
                has = listed([quoted(each) for each in held if each != "__categories"])
                raise FormatError(f"{frame} has no column {quoted(name)}. It has {has}.")
        reading.set_aside = _lists.without(reading.set_aside, aside)


def read_hdf5(path: str, reading: Reading) -> Any:
    h5py = extras.require("h5py", "hdf5", "Reading an HDF5 file")
    file = h5py.File(path, "r")  # it stays open for as long as a dataset of it lives
    nodes: dict[str, Any] = {"": file}
    file.visititems(nodes.__setitem__)
    nodes = {name: node for name, node in nodes.items() if _is_usable(node, h5py)}
    if any("MATLAB_class" in node.attrs for node in nodes.values()):
        return _matlab.read_hdf5(path, reading)
    tree = Tree(nodes, lambda _: None)
    return tree.matrix(tree.choose(reading), reading)


def _is_usable(node: Any, h5py: Any) -> bool:
    try:
        return isinstance(node, h5py.Group) or (
            isinstance(node, h5py.Dataset) and node.dtype is not None
        )
    except (TypeError, ValueError):  # a type that NumPy has nothing for
        return False


_METADATA = ("zarr.json", ".zarray", ".zgroup")


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)


def read_zarr(path: str, reading: Reading) -> Any:
    folder = Path(path).resolve()  # a full path, which Zarr cannot take for a URL
    if not _is_node(folder):
        raise FormatError("this is a folder, and not a Zarr store. Name a file in it.")
    zarr = extras.require("zarr", "hdf5", "Reading a Zarr store")
    root = zarr.open(folder, mode="r")
    if not isinstance(root, zarr.Group):
        _refuse_pickles(root)
        return root

    # Each is opened by itself, so that one that cannot be does not hide the others.
    nodes = {"": root}
    failed = {}
    for parent, children, _ in os.walk(folder):
        name = Path(parent).relative_to(folder).as_posix()
        try:
            with warnings.catch_warnings(action="ignore"):
                nodes[name] = zarr.open(Path(parent), mode="r")
        except Exception as error:  # each codec and data type raises its own
            failed[name] = error
        group = isinstance(nodes.get(name), zarr.Group)
        children[:] = [child for child in children if group and _is_node(Path(parent, child))]
    del nodes["."]
    key = (reading.key or "").strip("/")
    if key in failed:
        raise FormatError(f"{quoted(key)} cannot be opened: {failed[key]}")
    if failed:
        say = reading.note if reading.key or "X" in nodes else reading.assume
        say(f"passed over {listed([*map(quoted, failed)])}, which cannot be opened")
    tree = Tree(nodes, _refuse_pickles)
    return tree.matrix(tree.choose(reading), reading)


def _refuse_pickles(array: Any) -> None:
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(name) for name in ("filters", "compressor", "codecs")]
    if "pickle" in json.dumps(codecs, default=repr).lower():
        raise FormatError("its chunks are pickled, and are never loaded because that can run code.")
