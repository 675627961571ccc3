"""HDF5 files. The dataset stays on disk."""

from typing import Any

from randqlp._support import extras
from randqlp.io import _common, _matlab
from randqlp.io._common import Entry, Reading


def read(path: str, reading: Reading) -> Any:
    h5py = extras.require("h5py", "hdf5", "Reading an HDF5 file")
    entries: dict[str, Entry] = {}
    from_matlab = []

    def visit(name: str, node: Any) -> None:
        from_matlab.append("MATLAB_class" in node.attrs)
        if isinstance(node, h5py.Dataset):
            entries[name] = Entry(node.shape or (), node.dtype.kind in "biufc")

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    if any(from_matlab):
        return _matlab.read_hdf5(path, reading)
    name = _common.choose(entries, reading)
    return h5py.File(path, "r")[name]  # the file stays open for as long as the dataset lives
