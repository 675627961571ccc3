"""`read_table` and `read_matrix`: telling a file's format, and checking what its reader found."""

import codecs
import io
import numbers
import os
import re
import stat
import tarfile
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from randqlp._support import checks, npy
from randqlp._support.types import Integer, Real
from randqlp._support.warn import warn
from randqlp.exceptions import AssumptionWarning, FormatError
from randqlp.io import _selection, _streams
from randqlp.io._common import Reading
from randqlp.io._formats import (
    _harwell_boeing,
    _matlab,
    _matrix_market,
    _numpy,
    _parquet,
    _stores,
    _workbook,
)
from randqlp.io._tables import _lists, _table
from randqlp.io._tables._dialect import SPACES


class Table(NamedTuple):
    """A matrix, the names of its rows and columns if the file has any, and how it was read.

    Attributes
    ----------
    matrix : array
        Dense, sparse or on disk.
    row_names, column_names : list of str, or None
    notes : list of str
        What was left out, and what was assumed.
    """

    matrix: Any
    row_names: list[str] | None
    column_names: list[str] | None
    notes: list[str]


def read_table(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    header: bool | None = None,
    labels: Integer | None = None,
    skip_rows: Integer | None = None,
    skip_columns: Sequence[Integer | str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Sequence[Integer | str] | None = None,
    drop_missing: bool = False,
    transpose: bool = False,
    max_rows: Integer | None = None,
    missing: Sequence[str | Real] | str | Real = (),
    skip_labels: Sequence[str] | str = (),
) -> Table:
    """Read a matrix and its names from a file, whose format is told from its contents.

    The formats are Matrix Market, Harwell-Boeing and Rutherford-Boeing; CSV, TSV and spaced
    text; any of those compressed or in a tar archive; Parquet and workbooks; .mat, .npy, .npz,
    HDF5 and Zarr. A table's layout is worked out, unless the options give it. Its columns of
    text are left out. Every line and column is in the matrix, or is a name, or is in the notes.

    Parameters
    ----------
    path : str or path
    key : str, optional
        Which matrix or sheet to read from a file that holds several.
    header : bool, optional
        Whether a row of column names stands above the numbers.
    labels : int, optional
        How many leading columns are row labels.
    skip_rows : int, optional
        How many lines to pass over at the top.
    skip_columns : sequence of int or str
        Columns to leave out: numbers, counted from 1 as the error messages count them; names;
        or ranges and lists of those, such as "2-5" and "height:age,weight". A range with a colon
        is of names. A name that is also a position needs quotes of its own: ``'"3"'``.
    delimiter : str, optional
        One character. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other may then stand between thousands.
    encoding : str, optional
        Of a text file. By default UTF-8, UTF-16, UTF-32 and Windows-1252 are recognized.
    columns : sequence of int or str, optional
        The columns to read, in this order, given as for `skip_columns`.
    drop_missing : bool
        Leave out the rows that have a missing value. Otherwise one is an error.
    transpose : bool
        Exchange rows and columns. The other options refer to the file as it is.
    max_rows : int, optional
        Read no more rows of data than this.
    missing : sequence of str or float
        Further cells that count as missing, such as ``[-999, "*****"]``. A number stands for
        every spelling of its value.
    skip_labels : sequence of str
        The labels of rows to leave out, such as ``["Mean", "SD"]``.

    Returns
    -------
    matrix
        A NumPy array or a SciPy sparse array; or, for HDF5, Zarr and a large .npy file, an
        array that stays on disk. `qlp` takes them all.
    row_names, column_names : list of str, or None
    notes : list of str
        What was left out, and what was assumed.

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
    >>> from randqlp.io import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "prices.csv")
    ...     _ = path.write_text("item;low;high\\ntea;1,5;2\\nrye;3;4,25\\n")
    ...     table = read_table(path)
    >>> table.matrix
    array([[1.5 , 2.  ],
           [3.  , 4.25]])
    >>> table.row_names, table.column_names
    (['tea', 'rye'], ['low', 'high'])
    """
    return _with_names(**locals())


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    header: bool | None = None,
    labels: Integer | None = None,
    skip_rows: Integer | None = None,
    skip_columns: Sequence[Integer | str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Sequence[Integer | str] | None = None,
    drop_missing: bool = False,
    transpose: bool = False,
    max_rows: Integer | None = None,
    missing: Sequence[str | Real] | str | Real = (),
    skip_labels: Sequence[str] | str = (),
) -> Any:
    """Read a matrix from a file as `read_table` does, without its names and notes.

    Parameters
    ----------
    path : str or path
    key, header, labels, skip_rows, delimiter, decimal, encoding
        How the file is laid out, as for `read_table`.
    columns, skip_columns, skip_labels, missing, drop_missing, max_rows, transpose
        What to take from it, as for `read_table`.

    Returns
    -------
    matrix : array
        Dense, sparse or on disk.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, too large or of another format.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from randqlp.io import read_matrix
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.txt")
    ...     _ = path.write_text("1.5 2.5\\n-999 4.5\\n")
    ...     read_matrix(path, missing=-999, drop_missing=True)
    array([[1.5, 2.5]])
    """
    return _with_names(**locals(), named=bool(transpose or skip_labels)).matrix


def _with_names(path: str | os.PathLike[str], **options: Any) -> Table:
    reading = Reading(**options)
    matrix = read(path, reading)
    for assumption in reading.assumptions:
        warn(f"{os.fspath(path)}: {assumption}.", AssumptionWarning)
    return Table(
        matrix, reading.row_names, reading.column_names, reading.notes + reading.assumptions
    )


_HDF5 = b"\x89HDF\r\n\x1a\n"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}

_AS_CSV = "Save it as CSV or .npy."
_BY_PANDAS = "Export it as CSV, or load it with pandas.read_{}."
_UNSUPPORTED = {
    rb"ARROW1|FEA1": f"an Arrow or Feather file, which is not supported. {_AS_CSV}",
    rb"SQLite format": "an SQLite database, which is not supported. Export the table as CSV.",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file, which is not supported. Use write.csv.",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]": (
        f"a Stata data file, which is not supported. {_BY_PANDAS.format('stata')}"
    ),
    rb"\$FL[23]@|(?s:.{40})?ASCII SPSS PORT FILE": (
        f"an SPSS data file, which is not supported. {_BY_PANDAS.format('spss')}"
    ),
    rb"\x00{12}\xc2\xea\x81[\x60\x63]|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*": (
        f"a SAS data file, which is not supported. {_BY_PANDAS.format('sas')}"
    ),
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
        if stat.S_ISDIR(mode):
            matrix = _stores.read_zarr(name, reading)
        else:
            matrix = _file(name, reading)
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
        if isinstance(reading.labels, bool):
            reading.labels = int(reading.labels)
        else:
            reading.labels = checks.count("labels", reading.labels)
    if reading.skip_rows is not None:
        checks.count("skip_rows", reading.skip_rows)
    if reading.max_rows is not None:
        checks.count("max_rows", reading.max_rows, 1)
    for name in "columns", "skip_columns":
        given = getattr(reading, name)
        if given is None:
            given = []
        items = [given] if isinstance(given, str | int) else given
        setattr(
            reading, name, [i if isinstance(i, str) else checks.count(name, i, 1) for i in items]
        )
    reading.missing = _words(reading.missing, "missing")
    labels = reading.skip_labels
    reading.skip_labels = _words(
        _lists.parts(labels) if isinstance(labels, str) else labels, "skip_labels"
    )
    _check_text_options(reading)


def _words(given: Any, name: str) -> list[str]:
    if given is None:
        items = []
    else:
        items = list(given) if np.iterable(given) else [given]
    if isinstance(given, str):
        items = [given]
    wrong = [item for item in items if not isinstance(item, str | numbers.Real)]
    if wrong:
        raise TypeError(f"{name} must hold text or numbers; got {wrong[0]!r}.")
    return [str(item).strip() for item in items]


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
        if start.startswith(b"MATLAB 7.3"):
            return _matlab.read_hdf5
        return _stores.read_hdf5
    # Version 4 has no signature, but begins with a small binary integer.
    version_4 = name.lower().endswith(".mat") and b"\0\0" in start[:4]
    if start.startswith(b"MATLAB 5.") or version_4:
        return _matlab.read
    return None


def _stream(file: IO[bytes], name: str, reading: Reading) -> Any:
    _streams.refuse_endless(file)
    stream = _streams.decompressed(file)
    if _streams.head(stream).startswith(b"ustar", 257):
        return _streams.read_tar(file, reading, lambda member, inner: _text(member, inner, reading))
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
