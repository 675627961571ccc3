"""CSV, TSV and spaced text: reading the rows once their layout is known."""

import itertools
import re
from typing import Any

import numpy as np

from randqlp._support.types import NDArray
from randqlp.io import _numbers, _table_layout
from randqlp.io._common import FormatError, Reading, quoted
from randqlp.io._streams import Lines
from randqlp.io._table_layout import SPACES, Layout

# The layout is judged from this many lines, or from fewer if they are long.
_SAMPLE_LINES = 200
_LEAST_SAMPLE_LINES = 12
_SAMPLE_CHARACTERS = 2**16

# A quoted name in a header may run over this many lines.
_LONGEST_QUOTE = 8

_SUMMARY = re.compile(r"(?i)(grand |sub)?totals?:?|sum|mean|average")


def read(lines: Lines, reading: Reading) -> NDArray:
    while lines.number < (reading.skip_rows or 0) and lines.next() is not None:
        pass
    sample = _sample(lines)
    layout = _table_layout.detect(_joined(sample), reading)
    start = [(number, text + "\n") for number, text in sample if number >= layout.first_line]
    table = _numbers.Rows(len(layout.values))
    last, block = layout.first_line, ""
    for first, block in itertools.chain(start, lines.rest()):
        text = block.rstrip("\n").split("\n")
        filled = list(filter(str.strip, text))
        if len(layout.values) == 1 == layout.width and (
            first > last + 1 or len(filled) < len(text)
        ):
            reading.assume(
                "blank lines in this single column were skipped, not read as missing values"
            )
        last = first + len(text) - 1
        values = _fast(filled, layout)
        table.extend(_slow(text, first, layout, reading) if values is None else values)
    _check_last_line(block.rstrip().rpartition("\n")[2], last, layout, reading)
    _numbers.check_ending(lines.tail, last, reading)
    return table.finish()


def _sample(lines: Lines) -> list[tuple[int, str]]:
    sample: list[tuple[int, str]] = []
    size = 0
    while len(sample) < (_SAMPLE_LINES if size < _SAMPLE_CHARACTERS else _LEAST_SAMPLE_LINES):
        if (line := lines.next()) is None:
            break
        if line.strip() and (sample or not _table_layout.is_comment(line)):
            sample.append((lines.number, line))
            size += len(line)
    return sample


def _joined(sample: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """The sample, with a header's quoted line breaks closed up."""
    for start, (number, text) in enumerate(sample[:_LONGEST_QUOTE]):
        if text.count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', text):
            for stop in range(start + 1, min(start + _LONGEST_QUOTE, len(sample))):
                text += " " + sample[stop][1]
                if text.count('"') % 2 == 0:
                    return [*sample[:start], (number, text), *sample[stop + 1 :]]
    return sample


def _nothing(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


def _fast(lines: list[str], layout: Layout) -> NDArray | None:
    delimiter = layout.delimiter
    if layout.decimal == ",":
        lines = [line.translate(_numbers.SWAP_MARKS) for line in lines]
        delimiter = delimiter.translate(_numbers.SWAP_MARKS)
    if layout.labels and any(map(_table_layout.is_comment, lines)):
        return None
    converters: dict[int, Any] = dict.fromkeys(layout.unread, lambda _: 0.0)
    converters |= dict.fromkeys(layout.empty, _nothing)
    values = _numbers.parse_block(
        lines,
        layout.width,
        delimiter=None if delimiter == SPACES else delimiter,
        quotechar='"',
        converters=converters or None,
    )
    return values if values is None or not converters else values[:, layout.values]


def _slow(lines: list[str], first: int, layout: Layout, reading: Reading) -> NDArray:
    """Cell by cell: this takes every spelling of a number, and finds what is wrong."""
    rows = []
    for number, line in enumerate(lines, first):
        cells = _table_layout.split(line, layout.delimiter)
        if not any(cells):
            if layout.width == 1 and line.strip():
                raise FormatError("the cell is empty. Fill it in, or remove the row.", number, 1)
            if line.strip() and not any("empty cells" in note for note in reading.notes):
                reading.notes.append(f"skipped rows of empty cells, the first at line {number}")
        elif _table_layout.is_comment(line):
            if not any("comments" in note for note in reading.notes):
                reading.notes.append(f"skipped comments among the rows, the first at line {number}")
        else:
            rows.append(_row(cells, number, layout, reading))
    return np.array(rows).reshape(-1, len(layout.values))


def _row(cells: list[str], number: int, layout: Layout, reading: Reading) -> list[complex]:
    values = layout.values
    hint = ""
    if number == layout.first_line:
        hint = (
            f" If this line is not data, use {reading.option('header', True)} or "
            f"{reading.option('skip_rows', 'N')}."
        )
    stray = [i for i in [*layout.empty, *range(layout.width, len(cells))] if any(cells[i : i + 1])]
    if stray or len(cells) <= values[-1]:
        raise FormatError(
            f"this row has {len(cells)} cells where the others have {layout.width}. The table is "
            f"ragged or cut off.{hint}"
            if len(cells) != layout.width
            else f"{quoted(cells[stray[0]])} stands in a column that is otherwise empty.",
            number,
            stray[0] + 1 if stray else len(cells) + 1,
        )
    row = []
    for i in values:
        if (value := _numbers.parse(cells[i], layout.decimal, grouped=layout.grouped)) is None:
            raise FormatError(_complaint(cells[i], i, layout, reading) + hint, number, i + 1)
        row.append(value)
    return row


def _complaint(cell: str, column: int, layout: Layout, reading: Reading) -> str:
    if _numbers.is_missing(cell):
        what = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
        return f"{what}. Fill in missing values, or remove their rows."
    for mark in ".,":
        if _numbers.parse(cell, mark, grouped=True) is not None:
            return (
                f"{quoted(cell)} is not written like the numbers above it. If it is right, use "
                f"{reading.option('decimal', mark)}."
            )
    if column == layout.values[0]:
        labels = reading.option("labels", len(layout.labels) + 1)
        return f"{quoted(cell)} is not a number. If this column holds row labels, use {labels}."
    skip = reading.option("skip_columns", [column + 1])
    return f"{quoted(cell)} is not a number. Correct it, or leave the column out with {skip}."


def _check_last_line(line: str, number: int, layout: Layout, reading: Reading) -> None:
    cells = _table_layout.split(line, layout.delimiter)
    labels = (cells[i] for i in layout.labels if i < len(cells))
    if label := next(filter(_SUMMARY.fullmatch, labels), None):
        reading.assume(f"line {number} is labelled {quoted(label)}, but was kept as a row of data")
