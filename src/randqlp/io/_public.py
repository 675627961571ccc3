"""`read_table` and `read_matrix`."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from randqlp._support.warn import warn
from randqlp.exceptions import AssumptionWarning
from randqlp.io import _read
from randqlp.io._common import Reading


class Table(NamedTuple):
    """A matrix, the names of its rows and columns if the file has any, and how it was read."""

    matrix: Any
    row_names: list[str] | None
    column_names: list[str] | None
    notes: list[str]


def read_table(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    header: bool | None = None,
    labels: int | None = None,
    skip_rows: int | None = None,
    skip_columns: Sequence[int | str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Sequence[int | str] | None = None,
    drop_missing: bool = False,
    transpose: bool = False,
    max_rows: int | None = None,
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
        or ranges and lists of those, such as "2-5" and "height:age,weight".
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
    return _table(**locals())


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    header: bool | None = None,
    labels: int | None = None,
    skip_rows: int | None = None,
    skip_columns: Sequence[int | str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Sequence[int | str] | None = None,
    drop_missing: bool = False,
    transpose: bool = False,
    max_rows: int | None = None,
) -> Any:
    """The `matrix` of `read_table`, whose arguments it takes."""
    return _table(**locals(), named=transpose).matrix


def _table(path: str | os.PathLike[str], **options: Any) -> Table:
    matrix = _read.read(path, reading := Reading(**options))
    for assumption in reading.assumptions:
        warn(f"{os.fspath(path)}: {assumption}.", AssumptionWarning)
    return Table(
        matrix, reading.row_names, reading.column_names, reading.notes + reading.assumptions
    )
