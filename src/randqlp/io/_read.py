"""Telling a file's format, and checking what its reader found."""

import codecs
import io
import os
import re
import stat
import tarfile
from collections.abc import Callable
from typing import IO, Any

import scipy.io

from randqlp._support import checks, npy
from randqlp.exceptions import FormatError
from randqlp.io import (
    _harwell_boeing,
    _hdf5,
    _matlab,
    _matrix_market,
    _numpy,
    _parquet,
    _selection,
    _streams,
    _table,
    _tar,
    _workbook,
    _zarr,
)
from randqlp.io._common import Reading
from randqlp.io._dialect import SPACES

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}

_AS_CSV = "Save it as CSV or .npy."
_UNSUPPORTED = {
    rb"ARROW1|FEA1": f"an Arrow or Feather file, which is not supported. {_AS_CSV}",
    rb"SQLite format": "an SQLite database, which is not supported. Export the table as CSV.",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file, which is not supported. Use write.csv.",
    rb"CDF[\x01\x02]": f"a classic NetCDF file, which is not supported. {_AS_CSV}",
    rb"\x80[\x02-\x05]": f"a pickle, which is never loaded because it can run code. {_AS_CSV}",
    rb"%PDF": "a PDF document, not a matrix. Copy the table into a CSV file.",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "an image. Load it with an image library, and save it as .npy.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed in a way that is not supported. Unpack it.",
    rb"\x93NUMPY|MATLAB [57]\.|PK\x03\x04|\x89HDF|\x1f\x8b|PAR1|\xd0\xcf\x11\xe0": (
        "a binary file inside a compressed one. Unpack it."
    ),
    rb"\s*(?i:<\?xml|<!doctype|<html|<table)": f"XML or HTML, which is not supported. {_AS_CSV}",
    rb"\s*(\[\s*\[(\s*\n|[^\n]*\], ?\[)|\{\s*\"|\[\s*\{)": (
        f"JSON, which is not supported. {_AS_CSV}"
    ),
}

# What the libraries behind the readers raise on a damaged file.
_DAMAGE = (
    *npy.ARCHIVE_ERRORS,
    tarfile.TarError,
    scipy.io.matlab.MatReadError,
    IndexError,
    OverflowError,
    UnboundLocalError,
    ZeroDivisionError,
)


def read(path: str | os.PathLike[str], reading: Reading) -> Any:
    """The matrix in a file. What was noted and assumed on the way is left in `reading`."""
    name = os.fspath(path)
    _check_options(reading)
    mode = os.stat(name).st_mode
    if stat.S_ISREG(mode):
        open(name, "rb").close()  # so that a file we may not read is not called damaged
    try:
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise FormatError("this is a pipe or a device. Save its contents to a file first.")
        matrix = _zarr.read(name, reading) if stat.S_ISDIR(mode) else _file(name, reading)
        return _selection.apply(_checked(matrix, reading), reading)
    except FormatError as error:
        raise FormatError(error.located(name), error.line, error.column) from None
    except MemoryError as error:
        raise ValueError(f"{name}: it does not fit in memory. {error}".strip()) from None
    except _DAMAGE as error:
        raise FormatError(f"{name} cannot be read: {str(error).rstrip('.')}.") from error


def _check_options(reading: Reading) -> None:
    if reading.header not in (None, True, False):
        raise TypeError(f"header must be True, False or None; got {reading.header!r}.")
    if reading.labels is not None:
        reading.labels = (
            int(reading.labels)
            if isinstance(reading.labels, bool)
            else checks.count("labels", reading.labels)
        )
    if reading.skip_rows is not None:
        checks.count("skip_rows", reading.skip_rows)
    if reading.max_rows is not None:
        checks.count("max_rows", reading.max_rows, 1)
    for name in "columns", "skip_columns":
        given = getattr(reading, name)
        items = [] if given is None else [given] if isinstance(given, str | int) else given
        setattr(
            reading, name, [i if isinstance(i, str) else checks.count(name, i, 1) for i in items]
        )
    _check_text_options(reading)


def _check_text_options(reading: Reading) -> None:
    if reading.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {reading.decimal!r}.")
    if reading.delimiter is not None:
        reading.delimiter = _DELIMITER_NAMES.get(reading.delimiter, reading.delimiter)
        if not re.fullmatch(r'[^\w\r\n".+-]', reading.delimiter):
            raise ValueError(
                "delimiter must be one character that cannot be part of a number, or 'tab' or "
                f"'space'; got {reading.delimiter!r}."
            )
    if reading.encoding is not None:
        try:
            b"0000".decode(codecs.lookup(reading.encoding).name, "ignore")
        except LookupError:
            raise ValueError(
                f"{reading.encoding!r} is not a text encoding, such as cp1252."
            ) from None


def _file(name: str, reading: Reading) -> Any:
    with open(name, "rb") as file:
        start = file.read(_streams.HEAD_BYTES)
        reader = _binary_reader(start, name)
        return reader(name, reading) if reader else _stream(file, name, reading)


def _binary_reader(start: bytes, name: str) -> Callable[[str, Reading], Any] | None:
    """The reader for a file that begins with these bytes, unless it is text or compressed."""
    signatures: dict[bytes, Callable[[str, Reading], Any]] = {
        b"\x93NUMPY": lambda name, reading: _only_one(_numpy.read_npy(name), reading),
        b"PK\x03\x04": _numpy.read_zip,
        b"PK\x05\x06": _numpy.read_zip,
        b"PAR1": lambda name, reading: _only_one(_parquet.read(name, reading), reading),
        b"\xd0\xcf\x11\xe0": _workbook.read,
    }
    for signature, reader in signatures.items():
        if start.startswith(signature):
            return reader
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return _matlab.read_hdf5 if start.startswith(b"MATLAB 7.3") else _hdf5.read
    # Version 4 has no signature, but begins with a small binary integer.
    version_4 = name.lower().endswith(".mat") and b"\0\0" in start[:4]
    return _matlab.read if start.startswith(b"MATLAB 5.") or version_4 else None


def _stream(file: IO[bytes], name: str, reading: Reading) -> Any:
    _streams.refuse_endless(file)
    stream = _streams.decompressed(file)
    if _streams.head(stream).startswith(b"ustar", 257):
        return _tar.read(file, reading, lambda member, inner: _text(member, inner, reading))
    return _only_one(_text(stream, re.sub(r"(?i)\.(gz|bz2|xz)$", "", name), reading), reading)


def _only_one(matrix: Any, reading: Reading) -> Any:
    if reading.key is not None:
        raise FormatError(
            f"it holds one unnamed matrix, so leave out {reading.option('key', reading.key)}."
        )
    return matrix


def _text(stream: io.BufferedReader, name: str, reading: Reading) -> Any:
    start = _streams.head(stream)
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, start):
            raise FormatError(f"this is {what}")
    text = start.decode(_streams.encoding_of(start, reading)[0], "ignore").lstrip("\ufeff")
    text = re.sub(r"\r\n?", "\n", text)
    if not start:
        raise FormatError("the file is empty.")
    if "\0" in text:
        raise FormatError(f"this is a binary file of a format that is not supported. {_AS_CSV}")
    lines = _streams.Lines(_streams.blocks(stream, reading))
    suffix = os.path.splitext(name)[1].lower()
    if _matrix_market.BANNER.match(text) or suffix in (".mtx", ".mm"):
        return _matrix_market.read(lines, reading)
    if _harwell_boeing.HEADER.match(text) or re.fullmatch(r"\.(rb|hb|[rcp][suhzr][ae])", suffix):
        return _harwell_boeing.read(lines, reading)
    if suffix in (".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".parquet", ".xlsx", ".ods"):
        raise FormatError(f"it does not begin as a {suffix} file does. It is damaged, or misnamed.")
    return _table.read(lines, reading)


def _checked(matrix: Any, reading: Reading) -> Any:
    try:
        checks.working_dtype(matrix.dtype, "the array")
        if not (reading.vector and len(matrix.shape) == 1):
            checks.matrix_shape(matrix.shape, "the array")
    except (TypeError, ValueError) as error:
        raise FormatError(str(error)) from None
    return matrix
