"""`read_matrix`: telling a file's format, and checking what its reader found."""

import codecs
import io
import os
import re
import stat
import tarfile
import warnings
from collections.abc import Sequence
from typing import IO, Any

import scipy.io

from randqlp._support import checks, npy
from randqlp.io import (
    _harwell_boeing,
    _hdf5,
    _matlab,
    _matrix_market,
    _numpy,
    _streams,
    _table,
    _tar,
    _zarr,
)
from randqlp.io._common import AssumptionWarning, FormatError, Reading
from randqlp.io._table_layout import SPACES

_HDF5 = b"\x89HDF\r\n\x1a\n"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}

_AS_CSV = "Save it as CSV or .npy."
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook, which is not supported. Save the sheet as CSV.",
    rb"PAR1": f"a Parquet file, which is not supported. {_AS_CSV}",
    rb"ARROW1|FEA1": f"an Arrow or Feather file, which is not supported. {_AS_CSV}",
    rb"SQLite format": "an SQLite database, which is not supported. Export the table as CSV.",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file, which is not supported. Use write.csv.",
    rb"CDF[\x01\x02]": f"a classic NetCDF file, which is not supported. {_AS_CSV}",
    rb"\x80[\x02-\x05]": f"a pickle, which is never loaded because it can run code. {_AS_CSV}",
    rb"%PDF": "a PDF document, not a matrix. Copy the table into a CSV file.",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "an image. Load it with an image library, and save it as .npy.",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "compressed in a way that is not supported. Unpack it.",
    rb"\x93NUMPY|MATLAB [57]\.|PK\x03\x04|\x89HDF|\x1f\x8b": (
        "a binary file inside a compressed one. Unpack it."
    ),
    rb"\s*(?i:<\?xml|<!doctype|<html|<table)": f"XML or HTML, which is not supported. {_AS_CSV}",
    rb"\s*(\[\s*\[|\{\s*\"|\[\s*\{)": f"JSON, which is not supported. {_AS_CSV}",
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


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    header: bool | None = None,
    labels: int | None = None,
    skip_rows: int | None = None,
    skip_columns: Sequence[int] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read a matrix from a file, whose format is told from its contents.

    The formats are Matrix Market, Harwell-Boeing and Rutherford-Boeing; CSV, TSV and spaced
    text; any of those compressed or in a tar archive; .mat, .npy, .npz, HDF5 and Zarr. The
    options from `header` to `decimal` are for tables, and are otherwise worked out.

    Parameters
    ----------
    path : str or path
    key : str, optional
        Which matrix to read from a file that holds several.
    header : bool, optional
        Whether a row of column names stands above the numbers.
    labels : int, optional
        How many leading columns are row labels.
    skip_rows : int, optional
        How many lines to pass over at the top.
    skip_columns : sequence of int
        Columns to leave out, counted from 1, as the error messages count them.
    delimiter : str, optional
        One character. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other may then stand between thousands.
    encoding : str, optional
        Of a text file. By default UTF-8, UTF-16, UTF-32 and Windows-1252 are recognized.

    Returns
    -------
    matrix
        A NumPy array or a SciPy sparse array; or, for HDF5, Zarr and a large .npy file, an
        array that stays on disk. `qlp` takes them all.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or of another format. The message
        names the file, and the line and column where there is one.
    OSError
        If the file cannot be opened.

    Warns
    -----
    UserWarning
        If a table can be read in two ways. It says which was taken, and names the option.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from randqlp.io import read_matrix
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     _ = path.write_text("item;low;high\\ntea;1,5;2\\nrye;3;4,25\\n")
    ...     read_matrix(path)
    array([[1.5 , 2.  ],
           [3.  , 4.25]])
    """
    reading = Reading(key, header, labels, skip_rows, skip_columns, delimiter, decimal, encoding)
    matrix = read(path, reading)
    for assumption in reading.assumptions:
        warnings.warn(f"{os.fspath(path)}: {assumption}.", AssumptionWarning, stacklevel=2)
    return matrix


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
        return _checked(
            _zarr.read(name, reading) if stat.S_ISDIR(mode) else _file(name, reading), reading
        )
    except FormatError as error:
        raise ValueError(error.located(name)) from None
    except MemoryError as error:
        raise ValueError(f"{name}: it does not fit in memory. {error}".strip()) from None
    except _DAMAGE as error:
        raise ValueError(f"{name} cannot be read: {str(error).rstrip('.')}.") from error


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
    reading.skip_columns = [checks.count("skip_columns", i, 1) for i in reading.skip_columns]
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
        if start.startswith(b"\x93NUMPY"):
            return _only_one(_numpy.read_npy(name), reading)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _numpy.read_zip(name, reading)
        if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            matlab = start.startswith(b"MATLAB 7.3")
            return (_matlab.read_hdf5 if matlab else _hdf5.read)(name, reading)
        # Version 4 has no signature, but begins with a small binary integer.
        if start.startswith(b"MATLAB 5.") or (
            name.lower().endswith(".mat") and b"\0\0" in start[:4]
        ):
            return _matlab.read(name, reading)
        return _stream(file, name, reading)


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
    if suffix in (".npy", ".npz", ".h5", ".hdf5"):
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
