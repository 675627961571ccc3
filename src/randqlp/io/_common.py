"""What every reader shares: options, findings, errors, and choosing among arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from randqlp._kernels.lapack import MAX_DIMENSION
from randqlp._support import memory
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.exceptions import AssumptionWarning, FormatError  # noqa: F401  (for released pickles)


class Column(NamedTuple):
    """A column that is kept beside the matrix, such as one of categories."""

    cells: list[str]  #: empty where they are missing
    numbers: NDArray | None  #: their values, if the column is numeric

    def at(self, rows: NDArray) -> "Column":
        cells = np.array(self.cells, object)[rows].tolist()
        return Column(cells, None if self.numbers is None else self.numbers[rows])


@dataclass
class Reading:
    """The options for one file, and what was found on the way through it."""

    key: str | None = None
    header: bool | None = None
    labels: int | None = None
    skip_rows: int | None = None
    skip_columns: Sequence[int | str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    columns: Sequence[int | str] = ()
    drop_missing: bool = False
    transpose: bool = False
    max_rows: int | None = None
    missing: Sequence[str] = ()
    skip_labels: Sequence[str] = ()

    #: Whether the rows' names are wanted.
    named: bool = True
    #: The columns that are still to be moved to `aside`; with `transpose`, the file's rows.
    set_aside: Sequence[str] = ()
    #: Cells of those columns that are categories, although they look like missing values.
    levels: Sequence[str] = ()
    #: Whether missing values stay as NaN, for the caller to drop.
    keeps_missing: bool = False
    #: A further remedy for a missing value, for its error.
    for_missing: str = ""
    #: Whether a 1-D array will do.
    vector: bool = False
    #: What the command line puts before an option's name; None in Python.
    flag: str | None = None

    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    #: Whether the file is a table, whose reader chooses the columns itself.
    is_table: bool = False
    #: Where each column stands in the file, counted from 0. None means that all are in place.
    positions: list[int] | None = None
    #: The number of each row among those of data, counted from 1. None means that all are there.
    row_numbers: NDArray | None = None
    #: The columns that were set aside, and the file's rows that will be, once it is transposed.
    aside: dict[str, Column] = field(default_factory=dict)
    aside_rows: dict[str, Column] = field(default_factory=dict)
    #: Whether the last item of `set_aside` named only columns that the others name too.
    last_was_aside: bool = False
    #: The names of the columns that were left out only because they hold text.
    text_columns: list[str] = field(default_factory=list)
    #: The name of the column of labels, and the labels of the rows that were left out as asked.
    label_column: str | None = None
    skipped: list[str] = field(default_factory=list)
    #: The notes on the rows that were dropped for their missing values.
    dropped: list[str] = field(default_factory=list)

    def row_number(self, i: int) -> int:
        return int(i + 1 if self.row_numbers is None else self.row_numbers[i])

    def option(self, name: str, value: Any) -> str:
        """An option, spelled as the caller would type it."""
        if self.flag is None:
            return f"{name}={value if value in ('N', 'NAME') else repr(value)}"
        if isinstance(value, list):
            value = value[0]
        name = name.replace("_", "-")
        if isinstance(value, bool):
            return f"--{'' if value else 'no-'}{self.flag}{name}"
        return f"--{self.flag}{name} {value if str(value).isalnum() else repr(value)}"

    def remedy(self, name: str, *values: Any) -> str:
        return f"settle it with {' or '.join(self.option(name, value) for value in values)}"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)


def quoted(text: str) -> str:
    """A short, printable excerpt of a file's text."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


class Entry(NamedTuple):
    """An array in a container, before it is read."""

    shape: tuple[int, ...]
    numeric: bool


def choose(entries: Mapping[str, Entry], reading: Reading) -> str:
    """The name of the array to read: the one asked for, or the only candidate."""
    ranks = (1, 2) if reading.vector else (2,)
    fit = [name for name, entry in entries.items() if entry.numeric and len(entry.shape) in ranks]
    fit = [name for name in fit if math.prod(entries[name].shape) != 1] or fit
    described = {n: f"{quoted(n)} ({' x '.join(map(str, e.shape))})" for n, e in entries.items()}
    if reading.key is None and not fit:
        held = listed(list(described.values())) or "nothing"
        raise FormatError(f"it holds no 2-D numeric array. It holds {held}.")
    return pick(described, fit, reading)


def pick(described: Mapping[str, str], candidates: list[str], reading: Reading) -> str:
    """The name that `reading.key` gives, or else the only one of the `candidates`."""
    if reading.key is not None:
        key = reading.key.strip("/")
        if key not in described:
            held = listed(list(described.values())) or "nothing"
            raise FormatError(f"it holds nothing named {quoted(key)}. It holds {held}.")
        return key
    if len(candidates) > 1:
        raise FormatError(
            f"it holds several matrices: {listed([described[name] for name in candidates])}. "
            f"Pick one with {reading.option('key', 'NAME')}."
        )
    if len(described) > 1:
        reading.notes.append(f"read {quoted(candidates[0])} from the file")
    return candidates[0]


def require_room(count: int, line: int | None = None) -> None:
    """Refuse a matrix of this many bytes if it cannot be held."""
    if not memory.fits(count):
        raise FormatError(
            f"the matrix needs about {memory.format_bytes(count)} of memory, and there is "
            f"{memory.format_bytes(memory.capacity())}. If its header is right, store it as "
            ".npy, HDF5 or Zarr, which are read a block at a time.",
            line,
        )


def require_dimensions(rows: int, columns: int, line: int | None = None) -> None:
    if not (0 <= rows <= MAX_DIMENSION and 0 <= columns <= MAX_DIMENSION):
        raise FormatError(
            f"the header claims a {rows} x {columns} matrix, but the limit is "
            f"{MAX_DIMENSION} rows or columns.",
            line,
        )


#: How the entry across the diagonal follows from a stored one.
MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}


def from_triplets(
    shape: tuple[int, int], rows: NDArray, columns: NDArray, values: NDArray, symmetry: str
) -> Any:
    """A sparse array from zero-based entries. Repeated ones add up."""
    if symmetry in MIRRORS:
        below = rows > columns
        above = rows < columns
        if below.any() and above.any():
            keys = np.maximum(rows, columns) * shape[0] + np.minimum(rows, columns)
            both = np.intersect1d(keys[below], keys[above])
            if len(both):
                i, j = (int(index) + 1 for index in divmod(both[0], shape[0]))
                raise FormatError(
                    f"it is marked {symmetry}, so one triangle stands for both, but it stores "
                    f"({i}, {j}) and ({j}, {i}). If it holds the whole matrix, mark it as general."
                )
        off = below | above
        mirrored_rows = columns[off]
        mirrored_columns = rows[off]
        rows = np.append(rows, mirrored_rows)
        columns = np.append(columns, mirrored_columns)
        values = np.append(values, MIRRORS[symmetry](values[off]))
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=shape)
    with np.errstate(all="ignore"):
        matrix.sum_duplicates()
    return matrix


def checked_sparse(matrix: Any) -> Any:
    """A sparse array whose indices are known to be in range, so that using it is safe."""
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    if matrix.ndim == 2:
        require_dimensions(*matrix.shape)
    return getattr(scipy.sparse, f"{matrix.format}_array")(matrix)
