"""Zarr stores. An array stays on disk."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from randqlp._support import extras
from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, listed, quoted
from randqlp.io._groups import Tree

_METADATA = ("zarr.json", ".zarray", ".zgroup")


def _is_node(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)


def read(path: str, reading: Reading) -> Any:
    folder = Path(path).resolve()  # a full path, which Zarr cannot take for a URL
    if not _is_node(folder):
        raise FormatError("this is a folder, and not a Zarr store. Name a file in it.")
    zarr = extras.require("zarr", "hdf5", "Reading a Zarr store")
    root = zarr.open(folder, mode="r")
    if not isinstance(root, zarr.Group):
        _refuse_pickles(root)
        return root

    # Each is opened by itself, so that one that cannot be does not hide the others.
    nodes, failed = {"": root}, {}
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
    if (key := (reading.key or "").strip("/")) in failed:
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
