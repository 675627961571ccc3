"""Parquet files, whose columns state their types."""

from typing import Any

import numpy as np

from randqlp._support import extras
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common, _lookalikes, _selection
from randqlp.io._common import Reading, quoted

# Entries in one batch of rows, and the cells of a text column that are looked at.
_BATCH_ENTRIES, _CELLS_JUDGED = 2**21, 200


def read(path: str, reading: Reading) -> NDArray:
    parquet = extras.require("pyarrow.parquet", "tables", "Reading a Parquet file")
    arrow = extras.require("pyarrow", "tables", "Reading a Parquet file")
    with open(path, "rb") as stream:
        try:
            return _read(parquet.ParquetFile(stream), arrow, reading)
        except arrow.ArrowException as error:
            raise FormatError(f"it is not a whole Parquet file ({error}).") from None


def _columns(
    schema: Any, kinds: Any, reading: Reading
) -> tuple[list[int], list[int], list[int], list[Any]]:
    """The columns of the matrix, those of the labels, those left out, and the type of each."""
    names, types = (
        list(schema.names),
        [t.value_type if kinds.is_dictionary(t) else t for t in schema.types],
    )
    tests = kinds.is_integer, kinds.is_floating, kinds.is_boolean, kinds.is_decimal
    numeric = {i for i, kind in enumerate(types) if any(test(kind) for test in tests)}
    index = [
        names.index(n)
        for n in (schema.pandas_metadata or {}).get("index_columns", [])
        if n in names
    ]
    labels = (
        index or [0][: 0 not in numeric]
        if reading.labels is None
        else list(range(min(reading.labels, len(names))))
    )
    values = _selection.columns(names, len(names), sorted(numeric.difference(labels)), reading)
    if wrong := [i for i in values if i not in numeric]:
        raise FormatError(f"column {quoted(names[wrong[0]])} holds {types[wrong[0]]}, not numbers.")
    others = [i for i in range(len(names)) if i not in numeric and i not in labels[:1]]
    if labels:
        reading.note(f"took column {quoted(names[labels[0]])} as row labels")
    if others := sorted({*others, *labels[1:]}):
        reading.note(
            f"left out column {listed([f'{quoted(names[i])} ({types[i]})' for i in others])}"
        )
    return values, labels, others, types


def _read(file: Any, arrow: Any, reading: Reading) -> NDArray:
    names, kinds = list(file.schema_arrow.names), arrow.types
    values, labels, others, types = _columns(file.schema_arrow, kinds, reading)
    total = file.metadata.num_rows
    if (m := min(total, reading.max_rows or total)) < total:
        reading.note(f"kept the first {m} of {total} rows")
    dtype = np.dtype("f4" if all(kinds.is_float32(types[i]) for i in values) else "f8")
    _common.require_dimensions(m, len(values))
    _common.require_room(m * len(values) * dtype.itemsize)
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    _common.require_room(max((group.total_byte_size for group in groups), default=0))
    text = _selection.text_column(names, len(names), reading)
    texts: dict[int, list[str]] = {i: [] for i in [*labels[: reading.named], text] if i is not None}

    matrix, done = np.empty((m, len(values)), dtype, order="F"), 0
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
        if (done := done + len(batch)) == m:
            break
    if done < m:
        raise FormatError(f"it claims {total} rows, but holds {done}.")
    if not reading.drop_missing and not (finite := np.isfinite(matrix)).all():
        row, j = np.argwhere(~finite)[0]
        raise FormatError(
            f"row {row + 1} of column {quoted(names[values[j]])} is missing or not finite. Fill it "
            f"in, or drop such rows with {reading.option('drop_missing', True)}."
        )
    reading.positions, reading.column_names = values, [names[i] for i in values]
    reading.row_names = texts.get(labels[0]) if labels else None
    reading.text = None if text is None else texts[text]
    return matrix
