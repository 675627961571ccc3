"""The columns and rows that the caller asked for, from a file of any format."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._operators.dense import View
from randqlp._support.text import listed
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted

Names = list[str] | None


def numbers(items: Sequence[int | str]) -> set[int]:
    """The items that are plain column numbers."""
    return {int(item) for item in items if re.fullmatch(r"[0-9]{1,18}", str(item))}


def _one(item: str, names: Names, width: int) -> int | None:
    """A number counts the file's columns. Past their end it may still be a name, as 2024 is."""
    if numbers([item]) and 1 <= int(item) <= width:
        return int(item) - 1
    if names and names.count(item) > 1:
        places = ", ".join(str(i + 1) for i, name in enumerate(names) if name == item)
        raise FormatError(f"columns {places} are all named {quoted(item)}. Give a number instead.")
    return names.index(item) if names and item in names else None


def _range(item: str, names: Names, width: int) -> range | None:
    for mark in re.finditer(r"[-:]|\.\.", item):
        ends = item[: mark.start()].strip() or "1", item[mark.end() :].strip() or str(width)
        first, last = (_one(end, names, width) for end in ends)
        if first is not None and last is not None and first <= last:
            return range(first, last + 1)
    return None


def resolved(
    items: Sequence[int | str], names: Names, width: int, within: Sequence[int] | None = None
) -> list[int]:
    """Positions, from numbers, names, ranges and lists. A range takes only those `within`."""
    found: list[int] = []
    allowed = set(range(width) if within is None else within) if items else set()
    for item in map(str, items):
        if (one := _one(item, names, width)) is not None:
            found.append(one)
        elif (many := _range(item, names, width)) is not None:
            found += [i for i in many if i in allowed]
        elif "," in item:
            found += resolved([part.strip() for part in item.split(",")], names, width, within)
        elif numbers([item]) or not names:
            unnamed = "" if names else ", with no names"
            raise FormatError(f"it has {width} columns{unnamed}, so there is no column {item}.")
        else:
            near = difflib.get_close_matches(item, names, 1)
            hint = f"Did you mean {quoted(near[0])}?" if near else ""
            hint = hint or f"They are {listed([*map(quoted, filter(None, names))])}."
            raise FormatError(f"no column is named {quoted(item)}. {hint}")
    return list(dict.fromkeys(found))


def columns(names: Names, width: int, numeric: list[int], reading: Reading) -> list[int]:
    """The columns of the matrix, in the order asked for."""
    chosen = resolved(reading.columns, names, width, numeric) if reading.columns else numeric
    skipped = set(resolved(reading.skip_columns, names, width))
    chosen = [i for i in chosen if i not in skipped]
    if not chosen:
        raise FormatError("no column of numbers is left.")
    if others := sorted(skipped.union(numeric).difference(chosen)):
        called = [f"{i + 1} ({quoted(names[i])})" if names else str(i + 1) for i in others]
        reading.note(f"left out column {listed(called)}, as asked")
    return chosen


def text_column(names: Names, width: int, reading: Reading) -> int | None:
    if reading.text_column is None or reading.transpose:
        return None
    found = resolved([reading.text_column], names, width)
    if len(found) != 1:
        raise FormatError(f"{quoted(reading.text_column)} must name one column.")
    return found[0]


def _keep_rows(reading: Reading, rows: Any) -> None:
    for field in "row_names", "text":
        if (held := getattr(reading, field)) is not None:
            setattr(reading, field, np.array(held, object)[rows].tolist())


def apply(matrix: Any, reading: Reading) -> Any:
    """Whatever of the selection the reader has not made already. What is on disk stays there."""
    if (
        len(matrix.shape) == 2
        and reading.positions is None
        and (reading.columns or reading.skip_columns)
    ):
        names, width = reading.column_names, matrix.shape[1]
        chosen = columns(names, width, list(range(width)), reading)
        reading.column_names = names and [names[i] for i in chosen]
        matrix = (
            _sliceable(matrix)[:, chosen]
            if _in_memory(matrix)
            else View(matrix, columns=np.array(chosen))
        )
    if reading.max_rows is not None and matrix.shape[0] > reading.max_rows:
        reading.note(f"kept the first {reading.max_rows} of {matrix.shape[0]} rows")
        rows = slice(reading.max_rows)
        _keep_rows(reading, rows)
        whole = _in_memory(matrix) or len(matrix.shape) == 1
        matrix = _sliceable(matrix)[rows] if whole else View(matrix, rows=reading.max_rows)
    if reading.drop_missing and not reading.keeps_missing:
        matrix = without_rows(matrix, incomplete_rows(matrix), reading)
    if reading.transpose and len(matrix.shape) == 2:
        reading.row_names, reading.column_names = reading.column_names, reading.row_names
        reading.note("transposed it")
        reading.positions = reading.positions and list(range(matrix.shape[0]))
        matrix = matrix.T if _in_memory(matrix) else View(matrix, transposed=True)
    return matrix


def _in_memory(matrix: Any) -> bool:
    return type(matrix) is np.ndarray or scipy.sparse.issparse(matrix)


def _sliceable(matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        return matrix
    _common.require_room(8 * matrix.shape[0])
    return matrix.tocsr()


def _loaded(matrix: Any) -> Any:
    if not _in_memory(matrix):
        _common.require_room(int(np.prod(matrix.shape, dtype=float)) * matrix.dtype.itemsize)
        return np.asarray(matrix[(slice(None),) * len(matrix.shape)])
    return _sliceable(matrix)


def incomplete_rows(matrix: Any) -> Any:
    """A mask of the rows that hold a NaN or an inf."""
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        return np.bincount(entries.row[~np.isfinite(entries.data)], minlength=matrix.shape[0]) > 0
    return ~np.isfinite(_loaded(matrix)).all(axis=tuple(range(1, len(matrix.shape))))


def without_rows(matrix: Any, dropped: Any, reading: Reading) -> Any:
    if not dropped.any():
        return matrix
    if dropped.all():
        skip = reading.option("skip_columns", "NAME")
        raise FormatError(f"every row has a missing value. Leave a column out with {skip}.")
    reading.note(f"dropped {dropped.sum()} of {len(dropped)} rows for their missing values")
    _keep_rows(reading, ~dropped)
    return _loaded(matrix)[~dropped]
