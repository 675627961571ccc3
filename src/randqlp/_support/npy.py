"""Reading .npy data without trusting its header, and never through pickle."""

import lzma
import math
import struct
import tokenize
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from randqlp._support import memory
from randqlp._support.types import NDArray

#: What the standard library and NumPy raise on a damaged archive.
ARCHIVE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(stream: IO[bytes], size: int) -> Header:
    """The header of .npy data that is `size` bytes long in all, checked against that size."""
    try:
        old = npy_format.read_magic(stream) == (1, 0)
        read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, _, dtype = read(stream)
    except (SyntaxError, tokenize.TokenError, TypeError, ValueError) as error:
        raise ValueError(f"its .npy header is damaged: {error}") from None
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded because they can run "
            "code. Save a numeric array instead"
        )
    header = Header(shape, dtype)
    held = size - stream.tell()
    if min(shape, default=0) < 0 or header.nbytes > held:
        raise ValueError(
            f"its header claims shape {shape}, which is {memory.format_bytes(header.nbytes)}, "
            f"but only {memory.format_bytes(held)} follow. The file is cut off or damaged"
        )
    return header


def member_header(archive: zipfile.ZipFile, name: str) -> Header:
    with archive.open(name) as stream:
        return read_header(stream, archive.getinfo(name).file_size)


def read_member(archive: zipfile.ZipFile, name: str) -> NDArray:
    """One array of an .npz file, checked against its checksum."""
    header = member_header(archive, name)
    memory.require(header.nbytes, f"The array {name}", "Use a machine with more memory")
    with archive.open(name) as stream:
        array: NDArray = npy_format.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError(f"{name} is longer than its header says")
    return array
