"""The columns and rows that the caller asked for, from a file of any format.

What is on disk stays there, unless some of its rows or cells have to go.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._operators.dense import View
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _lists
from randqlp.io._tables._missing import Codes

# An error about missing values names up to 3 columns.
_EMPTIEST = 3


def apply(matrix: Any, reading: Reading) -> Any:
    """Whatever of the selection the reader has not made already."""
    if len(matrix.shape) == 2 and not reading.is_table:
        matrix = _chosen_columns(matrix, reading)
    if reading.skip_labels:
        matrix = _without_labelled_rows(matrix, reading)
    if reading.max_rows is not None and matrix.shape[0] > reading.max_rows:
        reading.note(f"kept the first {reading.max_rows} of {matrix.shape[0]} rows")
        _keep_rows(reading, np.arange(reading.max_rows))
        whole = _in_memory(matrix) or len(matrix.shape) == 1
        rows = slice(reading.max_rows)
        matrix = _sliceable(matrix)[rows] if whole else View(matrix, rows=reading.max_rows)
    if reading.missing:
        matrix = _with_nan_for_codes(matrix, reading)
    if reading.is_table and reading.column_names:
        matrix = _without_empty_columns(matrix, reading)
    if not reading.drop_missing and (reading.is_table or reading.missing):
        _require_complete(matrix, reading)
    if reading.drop_missing and not reading.keeps_missing:
        matrix = without_rows(matrix, incomplete_rows(matrix), reading)
    if reading.transpose and len(matrix.shape) == 2:
        return _transposed(matrix, reading)
    return matrix


def _chosen_columns(matrix: Any, reading: Reading) -> Any:
    names = reading.column_names
    width = matrix.shape[1]
    if not (reading.columns or reading.skip_columns or reading.set_aside):
        return matrix
    values, aside = _lists.chosen(names, width, list(range(width)), reading)
    for name, i in aside.items():
        numbers = dense(_columns(matrix, [i]))[:, 0].tolist()
        cells = [str(number).removesuffix(".0") for number in numbers]
        reading.aside[name] = Codes(reading, ".").column(cells)
    reading.positions = values
    reading.column_names = names and [names[i] for i in values]
    if values == list(range(width)):
        return matrix
    return _columns(matrix, values)


def _transposed(matrix: Any, reading: Reading) -> Any:
    reading.note("transposed it")
    kept = np.array(reading.positions or range(matrix.shape[1]), int)
    reading.aside = {name: row.at(kept) for name, row in reading.aside_rows.items()}
    reading.row_names, reading.column_names = reading.column_names, reading.row_names
    reading.positions = reading.row_numbers = None
    matrix = matrix.T if _in_memory(matrix) else View(matrix, transposed=True)
    rest = dataclasses.replace(reading, columns=(), skip_columns=(), transpose=False)
    matrix = _chosen_columns(matrix, rest)  # those that are still to be set aside
    reading.positions = rest.positions
    reading.column_names = rest.column_names
    return matrix


def _without_labelled_rows(matrix: Any, reading: Reading) -> Any:
    wanted = set(reading.skip_labels)
    labels = reading.row_names or []
    dropped = np.array([label in wanted for label in labels], bool)
    reading.skipped += [label for label in labels if label in wanted]
    if reading.skipped:
        reading.note(f"left out row {listed([*map(quoted, reading.skipped)])}, as asked")
    for label in sorted(wanted.difference(reading.skipped)):
        hint = _lists.suggestion(label, labels) if labels else "The rows have no labels."
        hint = f"; {hint[0].lower()}{hint[1:-1]}" if not hint.startswith("They") else ""
        reading.assume(f"no row is labelled {quoted(label)}, so none was left out for it{hint}")
    if not dropped.any():
        return matrix
    if dropped.all():
        raise FormatError("no row is left, once those with the given labels are left out.")
    _keep_rows(reading, np.flatnonzero(~dropped))
    return _loaded(matrix)[~dropped]


def _with_nan_for_codes(matrix: Any, reading: Reading) -> Any:
    codes = np.array([*Codes(reading, reading.decimal or ".").numbers])
    matrix = dense(matrix) if 0 in codes else _loaded(matrix)
    is_sparse = scipy.sparse.issparse(matrix)
    is_float = matrix.dtype.kind in "fc"
    with np.errstate(over="ignore"):  # a float32 file holds its codes rounded
        if is_float:
            codes = codes.astype(matrix.dtype)
    is_code = np.isin(matrix.data if is_sparse else matrix, codes)
    reading.note(f"took {listed([*map(quoted, reading.missing)])} as missing")
    if is_code.any():
        matrix = matrix.astype(matrix.dtype if is_float else float, copy=not reading.is_table)
        (matrix.data if is_sparse else matrix)[is_code] = np.nan
    return matrix


def _without_empty_columns(matrix: NDArray, reading: Reading) -> NDArray:
    names = reading.column_names or []
    positions = reading.positions or []
    likely = np.flatnonzero(np.isnan(matrix[:1]).any(axis=0))
    empty = [j for j in likely if np.isnan(matrix[:, j]).all()]
    if not 0 < len(empty) < len(names):
        return matrix
    called = [f"{positions[j] + 1} ({quoted(names[j])})" for j in empty]
    reading.note(f"left out column {listed(called)}, in which every cell is missing")
    kept = np.delete(np.arange(len(names)), empty)
    reading.column_names = [names[j] for j in kept]
    reading.positions = [positions[j] for j in kept]
    return matrix[:, kept]


def _require_complete(matrix: Any, reading: Reading) -> None:
    rows = np.flatnonzero(incomplete_rows(matrix))
    if not rows.size:
        return
    j = int(np.argmin(np.isfinite(dense(matrix[rows[0] : rows[0] + 1]))))
    column = _column_name(reading, j)
    raise FormatError(
        f"row {reading.row_number(rows[0])} of column {column} is missing or not finite. Fill it "
        f"in, or drop such rows with {reading.option('drop_missing', True)}.{reading.for_missing}"
    )


def incomplete_rows(matrix: Any) -> Any:
    """A mask of the rows that hold a NaN or an inf."""
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        return np.bincount(entries.row[~np.isfinite(entries.data)], minlength=matrix.shape[0]) > 0
    return ~np.isfinite(_loaded(matrix)).all(axis=tuple(range(1, len(matrix.shape))))


def without_rows(matrix: Any, dropped: Any, reading: Reading, why: str = "values") -> Any:
    if not dropped.any():
        return matrix
    if dropped.all():
        raise _no_complete_row(matrix, reading)
    note = f"dropped {dropped.sum()} of {len(dropped)} rows for their missing {why}"
    reading.note(note)
    reading.dropped.append(note)
    _keep_rows(reading, np.flatnonzero(~dropped))
    return _loaded(matrix)[~dropped]


def _no_complete_row(matrix: Any, reading: Reading) -> FormatError:
    """It names the emptiest columns."""
    counts = _missing_in_each_column(matrix)
    emptiest = [j for j in np.argsort(-counts, kind="stable")[:_EMPTIEST] if counts[j]]
    described = ", ".join(
        f"{_column_name(reading, j)} ({counts[j]} of {matrix.shape[0]} missing)" for j in emptiest
    )
    where = f" The emptiest columns are {described}." if emptiest else ""
    skip = reading.option("skip_columns", "NAME")
    return FormatError(
        f"every row has a missing value.{where} Leave a column out with {skip}."
        f"{reading.for_missing}"
    )


def _missing_in_each_column(matrix: Any) -> NDArray:
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        return np.bincount(entries.col[~np.isfinite(entries.data)], minlength=matrix.shape[1])
    return np.atleast_1d(np.count_nonzero(~np.isfinite(_loaded(matrix)), axis=0))


def _column_name(reading: Reading, j: int) -> str:
    """Its name, or else its place in the file."""
    if reading.column_names:
        return quoted(reading.column_names[j])
    return str((reading.positions[j] if reading.positions else j) + 1)


def _keep_rows(reading: Reading, rows: NDArray) -> None:
    if reading.row_names is not None:
        reading.row_names = np.array(reading.row_names, object)[rows].tolist()
    if reading.row_numbers is None:
        reading.row_numbers = rows + 1
    else:
        reading.row_numbers = reading.row_numbers[rows]
    reading.aside = {name: column.at(rows) for name, column in reading.aside.items()}


def dense(matrix: Any) -> NDArray:
    if not scipy.sparse.issparse(matrix):
        return _loaded(matrix)
    _require_dense_room(matrix)
    return matrix.toarray()


def _require_dense_room(matrix: Any) -> None:
    _common.require_room(int(np.prod(matrix.shape, dtype=float)) * matrix.dtype.itemsize)


def _columns(matrix: Any, chosen: list[int]) -> Any:
    if _in_memory(matrix):
        return _sliceable(matrix)[:, chosen]
    return View(matrix, columns=np.array(chosen))


def _in_memory(matrix: Any) -> bool:
    return type(matrix) is np.ndarray or scipy.sparse.issparse(matrix)


def _sliceable(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    _common.require_room(8 * matrix.shape[0])
    return matrix.tocsr()


def _loaded(matrix: Any) -> Any:
    if not _in_memory(matrix):
        _require_dense_room(matrix)
        return np.asarray(matrix[(slice(None),) * len(matrix.shape)])
    return _sliceable(matrix)
