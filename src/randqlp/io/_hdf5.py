"""HDF5 files. A dataset stays on disk."""

from typing import Any

from randqlp._support import extras
from randqlp.io import _matlab
from randqlp.io._common import Reading
from randqlp.io._groups import Tree


def read(path: str, reading: Reading) -> Any:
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
