"""The first and last rows of a file as they were read, and how a report names a row."""

from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.base import Kind
from randqlp._cli import console, sources
from randqlp._operators import select
from randqlp._support.text import aligned
from randqlp._support.types import NDArray
from randqlp.io._common import Reading, quoted

# Stray rows gather at the foot: a table of gene counts ends in five.
_FIRST_ROWS = 3
_LAST_ROWS = 5
_FIRST_COLUMNS = 5
_LAST_COLUMNS = 1
_LONGEST_LABEL = 40
_LONGEST_CELL = 24


def lines(source: str, matrix: Any, reading: Reading) -> list[str]:
    """The corners of the matrix, with its labels, the way round that the file has it."""
    if source.startswith(sources.GALLERY) or 0 in matrix.shape:
        return []
    if len(matrix.shape) == 1:
        matrix = np.asarray(matrix)[:, None]
    m, n = matrix.shape
    turn = -1 if reading.transpose else 1
    limits = [(_FIRST_ROWS, _LAST_ROWS), (_FIRST_COLUMNS, _LAST_COLUMNS)][::turn]
    rows, columns = (_ends(size, *limit) for size, limit in zip((m, n), limits, strict=True))
    names = sources.column_names(reading, n) if reading.column_names else None
    places = reading.positions or range(n)
    head = [names[j] if names else str(places[j] + 1) for part in columns for j in part]
    table = [["", *head, *reading.aside]]
    for part in rows:
        values = np.hstack([_block(matrix, part, each) for each in columns]).tolist()
        for i, row in zip(part, values, strict=True):
            label = reading.row_names[i] if reading.row_names else str(reading.row_number(i))
            aside = (column.cells[i] for column in reading.aside.values())
            table.append([label, *(f"{value:.8g}" for value in row), *aside])
    if len(columns) > 1:
        for row in table:
            row.insert(1 + len(columns[0]), "...")
    if len(rows) > 1:
        table.insert(1 + len(rows[0]), ["..."] * len(table[0]))
    return aligned(
        [
            [_cut(label, _LONGEST_LABEL), *(_cut(cell, _LONGEST_CELL) for cell in cells)]
            for label, *cells in (zip(*table, strict=True) if reading.transpose else table)
        ]
    )


def _ends(size: int, first: int, last: int) -> list[range]:
    if size <= first + last:
        return [range(size)]
    return [range(first), range(size - last, size)]


def _block(matrix: Any, rows: range, columns: range) -> NDArray:
    if select.kind(matrix) is not Kind.SPARSE:
        return np.asarray(matrix[rows.start : rows.stop, columns.start : columns.stop])
    entries = matrix.tocoo()  # compressed rows could take more memory than the entries do
    i = entries.row - rows.start
    j = entries.col - columns.start
    inside = (i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns))
    triplets = entries.data[inside], (i[inside], j[inside])
    return scipy.sparse.coo_array(triplets, (len(rows), len(columns))).toarray()


def _cut(text: str, longest: int) -> str:
    """Long names often differ only at one end, so the middle goes. A number is never cut."""
    is_number = text.removesuffix("j")[-1:].isdigit() and text.lstrip("-")[:1].isdigit()
    if len(text) <= longest * (1 + is_number):
        return text
    half = (longest - 3) // 2
    return f"{text[:half]}...{text[-half:]}"


def show(table: list[str], name: str = "") -> None:
    if table:
        console.say()
        console.say(f"The first and last rows{name and ' of '}{name}, as they were read:")
    for line in table:
        console.say(f"  {line}")


def row_name(reading: Reading, i: int) -> str:
    """Its label, and its number among the rows of data unless the label is its alone."""
    labels = reading.row_names
    number = reading.row_number(i)
    if not (labels and labels[i]):
        return str(number)
    if labels.count(labels[i]) == 1:
        return labels[i]
    return f"{number} ({labels[i]})"


def dominance(reading: Reading, i: int, what: str) -> str:
    """The warning about a row that decides a result nearly alone."""
    name = row_name(reading, i)
    labels = reading.row_names
    if not labels or labels[i] != name:
        return f"row {name} of the data dominates {what}; check that it is data"
    option = "skip_columns" if reading.transpose else "skip_labels"
    return by_label("column" if reading.transpose else "row", name, what, reading, option)


def by_label(line: str, label: str, what: str, reading: Reading, option: str) -> str:
    remedy = reading.option(option, [f'"{label}"' if "," in label else label])
    return f"{line} {quoted(label)} dominates {what}; if it is not data, leave it out with {remedy}"
