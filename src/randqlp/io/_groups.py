"""What HDF5 and Zarr share: arrays, sparse groups, and the names that AnnData and 10x keep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Entry, Reading, listed, quoted

_PARTS = "data", "indices", "indptr"


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


class Tree:
    """Groups and arrays by their paths. `check` refuses an array that must not be read."""

    def __init__(self, nodes: Mapping[str, Any], check: Callable[[Any], None]) -> None:
        self._nodes, self._check = nodes, check

    def _load(self, path: str) -> NDArray:
        self._check(node := self._nodes[path])
        _common.require_room(int(np.prod(node.shape, dtype=float)) * max(node.dtype.itemsize, 8))
        return np.asarray(node[...])

    def _sparse_shape(self, path: str) -> tuple[int, ...] | None:
        attributes, prefix = self._nodes[path].attrs, f"{path}/".lstrip("/")
        if not all(prefix + part in self._nodes for part in _PARTS):
            return None
        shape = attributes.get("shape", attributes.get("h5sparse_shape"))
        if shape is None and f"{prefix}shape" in self._nodes:
            shape = self._load(f"{prefix}shape")
        return None if shape is None or len(shape) != 2 else tuple(map(int, shape))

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
        shape, attributes = self._sparse_shape(path) or (), self._nodes[path].attrs
        _common.require_dimensions(*shape)
        parts = tuple(self._load(f"{path}/{part}".lstrip("/")) for part in _PARTS)
        stated = _text(attributes.get("encoding-type", attributes.get("h5sparse_format", "")))[:3]
        if stated not in ("csr", "csc"):  # 10x Genomics stores by columns, and does not say so
            stated = "csc" if len(parts[2]) == shape[1] + 1 else "csr"
        return _common.checked_sparse(getattr(scipy.sparse, f"{stated}_array")(parts, shape=shape))

    def _strings(self, paths: list[str], length: int) -> list[str] | None:
        """The first of these that is a column of this length, plain, categorical or nullable."""
        for path in paths:
            if f"{path}/codes" in self._nodes and f"{path}/categories" in self._nodes:
                count = len(codes := self._load(f"{path}/codes"))
                kinds = self._strings([f"{path}/categories"], -1)
                if kinds is not None and count == length:
                    return [kinds[code] if code >= 0 else "" for code in codes.tolist()]
            path = f"{path}/values" if f"{path}/values" in self._nodes else path
            shape: Any = getattr(self._nodes.get(path), "shape", None) or ()
            if len(shape) == 1 and length in (shape[0], -1):
                return [_text(value) for value in self._load(path).tolist()]
        return None

    def _index(self, frame: str) -> str:
        attributes = getattr(self._nodes.get(frame), "attrs", {})
        return f"{frame}/{_text(attributes.get('_index', '_index'))}"

    def _name(self, path: str, shape: tuple[int, int], reading: Reading) -> None:
        rows, columns = [f"{path}/features/name", f"{path}/gene_names"], [f"{path}/barcodes"]
        if path == "X" or path.startswith(("layers/", "obsm/")):
            rows, columns = [self._index("obs")], [] if "obsm" in path else [self._index("var")]
        reading.row_names = self._strings(rows, shape[0])
        reading.column_names = self._strings(columns, shape[1])
        if reading.text_column is not None and "obs" in self._nodes:
            reading.text = self._strings([f"obs/{reading.text_column}"], shape[0])
            if reading.text is None:
                held = sorted({p.split("/")[1] for p in self._nodes if p.startswith("obs/")})
                asked = quoted(reading.text_column)
                raise FormatError(
                    f"obs has no column {asked}. It has {listed([*map(quoted, held)])}."
                )
