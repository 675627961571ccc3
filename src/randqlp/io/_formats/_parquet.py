"""Parquet files, whose columns state their types."""

from typing import Any

import numpy as np

from randqlp._support import extras
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _lists, _lookalikes
from randqlp.io._tables._missing import Codes

# Entries in one batch of rows, and the cells of a text column that are looked at.
_BATCH_ENTRIES = 2**21
_CELLS_JUDGED = 200


def read(path: str, reading: Reading) -> NDArray:
    parquet = extras.require("pyarrow.parquet", "tables", "Reading a Parquet file")
    arrow = extras.require("pyarrow", "tables", "Reading a Parquet file")
    with open(path, "rb") as stream:
        try:
            return _read(parquet.ParquetFile(stream), arrow, reading)
        except arrow.ArrowException as error:
            raise FormatError(f"it is not a whole Parquet file ({error}).") from None


def _columns(
    names: list[str], types: list[Any], file: Any, kinds: Any, reading: Reading
) -> tuple[list[int], dict[str, int], list[int], list[int]]:
    """The columns of the matrix, those to set aside, those of the labels, and those left out."""
    tests = kinds.is_integer, kinds.is_floating, kinds.is_boolean, kinds.is_decimal, kinds.is_null
    numeric = {i for i, kind in enumerate(types) if any(test(kind) for test in tests)}
    index = [
        names.index(n)
        for n in (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        if n in names
    ]
    if reading.labels is None:
        labels = index or [0][: 0 not in numeric]
    else:
        labels = list(range(min(reading.labels, len(names))))
    values, aside = _lists.chosen(names, len(names), sorted(numeric.difference(labels)), reading)
    wrong = [i for i in values if i not in numeric]
    if wrong:
        raise FormatError(f"column {quoted(names[wrong[0]])} holds {types[wrong[0]]}, not numbers.")
    others = [i for i in range(len(names)) if i not in numeric and i not in labels[:1]]
    others = sorted({*others, *labels[1:]}.difference(aside.values()))
    reading.text_columns = [names[i] for i in others if i not in labels]
    if labels:
        reading.label_column = names[labels[0]]
        reading.note(f"took column {quoted(names[labels[0]])} as row labels")
    if others:
        reading.note(
            f"left out column {listed([f'{quoted(names[i])} ({types[i]})' for i in others])}"
        )
    return values, aside, labels, others


def _read(file: Any, arrow: Any, reading: Reading) -> NDArray:
    names = list(file.schema_arrow.names)
    kinds = arrow.types
    stated = file.schema_arrow.types
    types = [kind.value_type if kinds.is_dictionary(kind) else kind for kind in stated]
    values, aside, labels, others = _columns(names, types, file, kinds, reading)
    total = file.metadata.num_rows
    m = min(total, reading.max_rows or total)
    if m < total:
        reading.note(f"kept the first {m} of {total} rows")
    dtype = np.dtype("f4" if all(kinds.is_float32(types[i]) for i in values) else "f8")
    _common.require_dimensions(m, len(values))
    _common.require_room(m * len(values) * dtype.itemsize)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    _common.require_room(max((group.total_byte_size for group in groups), default=0))
    texts: dict[int, list[str]] = {i: [] for i in [*labels[: reading.named], *aside.values()]}

    matrix = np.empty((m, len(values)), dtype, order="F")
    done = 0
    for batch in file.iter_batches(max(_BATCH_ENTRIES // len(names), 1)):
        batch = batch.slice(0, m - done)
        for i in others if not done else ():
            cells = [str(c) for c in batch.column(i)[:_CELLS_JUDGED].to_pylist() if c is not None]
            _lookalikes.check_text_column(cells, quoted(names[i]), i, False, reading)
        for j, i in enumerate(values):
            column = batch.column(i).cast(arrow.from_numpy_dtype(dtype), safe=False)
            matrix[done : done + len(batch), j] = column.to_numpy(zero_copy_only=False)
        for i, cells in texts.items():
            cells += ["" if cell is None else str(cell) for cell in batch.column(i).to_pylist()]
        done = done + len(batch)
        if done == m:
            break
    if done < m:
        raise FormatError(f"it claims {total} rows, but holds {done}.")
    reading.is_table = True
    reading.positions = values
    reading.column_names = [names[i] for i in values]
    reading.row_names = texts.get(labels[0]) if labels else None
    for name, i in aside.items():
        is_typed = kinds.is_integer(stated[i]) or kinds.is_floating(stated[i])
        cells = [cell.removesuffix(".0") for cell in texts[i]] if is_typed else texts[i]
        reading.aside[name] = Codes(reading, ".").column(cells, may_be_numeric=is_typed)
    return matrix
