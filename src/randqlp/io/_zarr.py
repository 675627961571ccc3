"""Zarr stores. The array stays on disk."""

import json
from pathlib import Path
from typing import Any

from randqlp._support import extras
from randqlp.io import _common
from randqlp.io._common import Entry, FormatError, Reading

_METADATA = ("zarr.json", ".zarray", ".zgroup")


def read(path: str, reading: Reading) -> Any:
    folder = Path(path).resolve()  # a full path, which Zarr cannot take for a URL
    if not any((folder / name).is_file() for name in _METADATA):
        raise FormatError("this is a folder, and not a Zarr store. Name a file in it.")
    zarr = extras.require("zarr", "hdf5", "Reading a Zarr store")
    array = zarr.open(folder, mode="r")
    if isinstance(array, zarr.Group):
        arrays = {n: a for n, a in array.members(max_depth=None) if isinstance(a, zarr.Array)}
        entries = {name: Entry(a.shape, a.dtype.kind in "biufc") for name, a in arrays.items()}
        array = arrays[_common.choose(dict(sorted(entries.items())), reading)]
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(name) for name in ("filters", "compressor", "codecs")]
    if "pickle" in json.dumps(codecs, default=repr).lower():
        raise FormatError("its chunks are pickled, and are never loaded because that can run code.")
    return array
