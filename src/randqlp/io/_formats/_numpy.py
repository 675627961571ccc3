"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import os
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._result import storage
from randqlp._support import npy
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Entry, Reading
from randqlp.io._formats import _workbook

#: A larger .npy file is mapped into memory instead of being read.
LAZY_BYTES = 64_000_000


def read_npy(path: str) -> Any:
    with open(path, "rb") as stream:
        header = npy.read_header(stream, os.path.getsize(path))
    return np.load(path, mmap_mode="r" if header.nbytes > LAZY_BYTES else None, allow_pickle=False)


def read_zip(path: str, reading: Reading) -> Any:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if _workbook.MEMBERS.intersection(names):
            return _workbook.read(path, reading)
        if "xl/workbook.bin" in names:
            raise FormatError("this is a binary Excel workbook. Save it as .xlsx or CSV.")
        arrays = [name for name in names if name.endswith(".npy")]
        if not arrays:
            raise FormatError("this is a zip archive without NumPy arrays. Unpack it first.")
        if reading.key is None and storage.is_saved_result(path):
            raise FormatError("this is a saved factorization. Open it with randqlp.load.")
        if reading.key is not None and f"{reading.key}.npy" in names:
            return npy.read_member(archive, f"{reading.key}.npy")
        headers = {name[:-4]: npy.member_header(archive, name) for name in arrays}
        if {"format", "shape", "data"} <= headers.keys():
            _common.require_room(sum(header.nbytes for header in headers.values()))
            return _common.checked_sparse(scipy.sparse.load_npz(path))
        entries = {name: Entry(h.shape, h.dtype.kind in "biufc") for name, h in headers.items()}
        return npy.read_member(archive, f"{_common.choose(entries, reading)}.npy")
