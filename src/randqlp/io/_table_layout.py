"""Finding the numbers in a table: its delimiter, decimal mark, header and row labels."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from randqlp.io import _numbers
from randqlp.io._common import FormatError, Reading, quoted

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)

# A row is judged by this many of its cells, and a delimiter by this much of a line.
_CELLS_JUDGED = 200
_CHARACTERS_JUDGED = 2000

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')

# Text that is a damaged or decorated number, and so neither a name nor a label.
_NEAR_NUMBER = re.compile(r"[-+(<>$\u20ac\u00a3' ]*[0-9]+[.,]?[0-9]*[ ]?[%)$\u20ac\u00a3*]*")


@dataclass(frozen=True)
class Layout:
    """Where the numbers are."""

    delimiter: str
    decimal: str
    grouped: bool  #: whether the other mark may stand between thousands
    first_line: int
    width: int  #: the cells in a row
    values: Sequence[int]  #: which of them hold numbers
    labels: Sequence[int]  #: which hold labels
    skipped: frozenset[int]  #: which are left out on request; any others are empty

    @property
    def unread(self) -> list[int]:
        return [*self.labels, *self.skipped]

    @functools.cached_property
    def empty(self) -> list[int]:
        return sorted(set(range(self.width)).difference(self.values, self.unread))


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, unquoted and trimmed."""
    if delimiter == SPACES:
        return [a or b for a, b in _WORD.findall(line.strip())] if '"' in line else line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    """Whether a line starts as a comment does, and not as #N/A or a label such as #1."""
    return re.match(r"\s*(?:[#%]+(?:\s|$)|//)", line) is not None


def _is_number(cell: str) -> bool:
    return any(_numbers.parse(cell, mark, grouped=True) is not None for mark in ".,")


def _is_name(cell: str) -> bool:
    return not (_is_number(cell) or _numbers.is_missing(cell) or _NEAR_NUMBER.fullmatch(cell))


class _Row(NamedTuple):
    number: int
    text: str
    cells: list[str]


def detect(sample: list[tuple[int, str]], reading: Reading) -> Layout:
    """The layout of a table, from its first lines that are not blank."""
    delimiter = reading.delimiter
    if sample and (declared := re.fullmatch(r'(?i)"?sep=(.)"?', sample[0][1].strip("\n "))):
        delimiter, sample = delimiter or declared[1], sample[1:]
    lines = [(number, text) for number, text in sample if not is_comment(text)]
    delimiter = delimiter or _delimiter([text for _, text in lines], reading)
    skipped = frozenset(i - 1 for i in reading.skip_columns)
    rows = [_Row(number, text, split(text, delimiter)) for number, text in lines]
    if skipped:
        widest = max((len(row.cells) for row in rows), default=0)
        if max(skipped) >= widest:
            raise FormatError(
                f"it has {widest} columns, so column {max(skipped) + 1} cannot be skipped."
            )
        rows = [
            _Row(n, text, [c for i, c in enumerate(cells) if i not in skipped])
            for n, text, cells in rows
        ]
    rows = [row for row in rows if any(row.cells)]
    numeric = [row for row in rows if any(map(_is_number, row.cells[:_CELLS_JUDGED][::-1]))]
    if not numeric:
        if not rows:
            raise FormatError("it holds no rows of numbers.")
        bad = rows[min(1, len(rows) - 1)]
        message = f"found no numbers; {quoted(bad.text)} is not a row of them."
        raise FormatError(message, bad.number, 1)

    # The later rows show what a row of data looks like; a lone first one may be a header.
    widths = Counter(len(row.cells) for row in numeric)
    width = max(widths, key=widths.__getitem__)
    if widths[width] == 1 and len(numeric) > 1 and _is_name(numeric[-1].cells[0]):
        width = len(numeric[-1].cells)
    typical = [row for row in numeric if len(row.cells) == width]
    used = _used_columns(rows, typical, width)
    labels = reading.labels
    if labels is None:
        labels = _text_columns(typical, used)

    header, data = _Top(rows, used, labels, width, reading).separate()
    if reading.labels is None and labels == 0:
        labels = _index_columns(header, data, used, width, reading)
    values = used[labels:]
    if not values:
        raise FormatError(f"no column is left after {labels} of labels.", data[0].number)
    if labels:
        which = "column" if labels == 1 else f"{labels} columns"
        first = quoted("".join(data[0].cells[used.start : used.start + 1]))
        reading.notes.append(f"took the first {which} as row labels ({first}, ...)")
    if delimiter == "," and reading.delimiter is None and reading.decimal is None:
        _check_lone_comma(header, data, reading)
    decimal, grouped = _decimal(data, values, delimiter, reading)
    if len(used) < width:
        reading.notes.append("left out the empty columns at the side")
    width += len(skipped)
    kept = [i for i in range(width) if i not in skipped]
    columns = kept[values.start : values.stop], kept[used.start : values.start], skipped
    return Layout(delimiter, decimal, grouped, data[0].number, width, *columns)


def _delimiter(lines: list[str], reading: Reading) -> str:
    """The delimiter that leaves the most rows all numbers after their labels."""
    lines = [text[:_CHARACTERS_JUDGED] for text in lines[-20:]]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [split(text, delimiter) for text in lines]
        total = 0.0
        for text, row in zip(lines, rows, strict=True):
            cells = [
                cell for cell in row[: -1 if len(text) == _CHARACTERS_JUDGED else None] if cell
            ]
            # A first cell may be a label, but not one that another delimiter would split.
            if len(cells) > 1 and _is_name(cells[0]) and not re.search(r"[0-9][,;\t|]", cells[0]):
                cells = cells[1:]
            total += sum(map(_is_number, cells)) / max(len(cells), 1)
        return round(total, 6), any(len(row) > 1 for row in rows)

    allowed = [mark for mark in _DELIMITERS if mark != reading.decimal]
    present = [mark for mark in allowed if any(mark in text for text in lines)]
    best = max(present, key=merit, default=SPACES)
    if best == "\t" and all("\t\t" in text for text in lines):  # tabs that only align columns
        return SPACES
    return best if merit(best)[0] >= merit(SPACES)[0] else SPACES


def _used_columns(rows: list[_Row], typical: list[_Row], width: int) -> range:
    """The columns between any that a spreadsheet left empty at the sides."""
    full = [row.cells for row in rows if len(row.cells) == width and sum(map(bool, row.cells)) > 1]
    full += [row.cells for row in typical]
    start = min(next(i for i, cell in enumerate(cells) if cell) for cells in full)
    stop = max(width - next(i for i, cell in enumerate(cells[::-1]) if cell) for cells in full)
    return range(start, stop)


def _text_columns(rows: list[_Row], used: range) -> int:
    """How many leading columns are mostly names."""
    for count, column in enumerate(used[:-1]):
        cells = [row.cells[column] for row in rows if row.cells[column]]
        if 2 * sum(map(_is_name, cells)) <= len(cells):
            return count
    return len(used) - 1


def _integers(cells: list[str]) -> list[int] | None:
    plain = all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)
    return [int(cell) for cell in cells] if plain else None


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    numbers = _integers(cells)
    return numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _has_fractions(rows: list[_Row], columns: range) -> bool:
    cells = (c for row in rows for c in row.cells[columns.start : columns.stop][:_CELLS_JUDGED])
    return any(not re.fullmatch(r"[-+]?[0-9]+", cell) for cell in cells)


class _Top:
    """Tells the titles and the header from the first row of data."""

    def __init__(
        self, rows: list[_Row], used: range, labels: int, width: int, reading: Reading
    ) -> None:
        self.rows, self.used, self.width, self.reading = rows, used, width, reading
        self.labels, self.values = labels, used[labels:]

    def separate(self) -> tuple[_Row | None, list[_Row]]:
        rows, reading = self.rows, self.reading
        start = 0
        if reading.skip_rows is None or reading.header is None:
            while start < len(rows) - 1 and self._is_text(rows[start]):
                start += 1
        if reading.header is False:
            start = next((i for i in range(start) if self._is_wide(rows[i])), start)
        elif reading.header:
            start += not (start and self._is_wide(rows[start - 1]))
        elif start < len(rows) - 1 and not (start and self._is_wide(rows[start - 1])):
            start += self._is_numeric_header(rows[start], rows[start + 1 :])
        if start >= len(rows):
            raise FormatError("it holds no rows of numbers below its header.", rows[-1].number)
        above = rows[:start]
        header = None
        if above and reading.header is not False and (reading.header or self._is_wide(above[-1])):
            header = above.pop()
        for row in above[:3]:
            reading.notes.append(f"skipped line {row.number} as a title ({quoted(row.text)})")
        if len(above) > 3:
            reading.notes.append(f"skipped {len(above) - 3} more lines of text")
        if header is not None:
            reading.notes.append(f"took line {header.number} as a header ({quoted(header.text)})")
        return header, rows[start:]

    def _is_wide(self, row: _Row) -> bool:
        """Whether a row has a cell for each column, or for each but the labels."""
        filled = sum(map(bool, row.cells))
        return (
            len(row.cells) <= self.width + 1
            and filled >= max(len(self.used) - 1, 1)
            and (
                filled > 1
                or len(self.used) == 1
                or len(row.cells) < self.width
                or not row.cells[self.used[0]]
            )
        )

    def _is_text(self, row: _Row) -> bool:
        """Whether a row cannot be one of data, even a damaged one."""
        cells = row.cells[:_CELLS_JUDGED]
        if len(row.cells) == self.width and (own := cells[self.values.start : self.values.stop]):
            cells = own if any(own) or self._has_header_above(row) else cells
        names, numbers = sum(map(_is_name, cells)), sum(map(_is_number, cells))
        if len(row.cells) != self.width or not all(cells):
            ragged_label = self.labels and names <= self.labels and numbers
            return names >= max(numbers, 1) and not (
                ragged_label and not self._has_names_below(row)
            )
        if 0 < numbers < names and not self._has_header_above(row):
            if self.reading.header is None:
                self.reading.assume(
                    f"line {row.number} mixes text and numbers, and was taken as a header; "
                    f"settle it with {self.reading.option('header', True)}"
                )
            return True
        return names > 0 and numbers == 0

    def _has_names_below(self, row: _Row) -> bool:
        below = (other for other in self.rows if other.number > row.number)
        return any(self._is_wide(r) and not any(map(_is_number, r.cells)) for r in below)

    def _has_header_above(self, row: _Row) -> bool:
        return any(self._is_wide(other) for other in self.rows if other.number < row.number)

    def _is_numeric_header(self, row: _Row, below: list[_Row]) -> bool:
        """Whether a first row of numbers names the columns, as pandas' and years do."""
        reading, used = self.reading, self.used
        if len(row.cells) == self.width - 1:
            return self.labels > 0 and not _is_name(row.cells[0])
        if len(row.cells) != self.width:
            return False
        if not row.cells[used.start] and len(used) > 1:  # an unnamed index, or an empty cell
            index = [other.cells[used.start] for other in below if len(other.cells) > used.start]
            names = row.cells[used.start + 1 : used.stop]
            from_zero = _counts_up(names) and names[0] == "0"
            return bool(self.labels) or from_zero or (len(index) > 1 and _counts_up(index))
        numbers = _integers(row.cells[self.values.start : self.values.stop]) or []
        if len(numbers) < 2 or sorted(set(numbers)) != numbers:
            return False
        fractions = _has_fractions(below, self.values)
        second = _integers(below[0].cells[self.values.start : self.values.stop]) or [0]
        years = 1800 <= numbers[0] < numbers[-1] <= 2200 and not 1800 <= second[0] <= 2200
        positions = numbers == list(range(len(numbers)))
        header = years or (positions and fractions)
        if header or positions or (fractions and len(numbers) > 2):
            reading.assume(
                f"line {row.number} ({quoted(row.text)}) may be a header or data, and was taken as "
                f"{'a header' if header else 'data'}; settle it with "
                f"{reading.option('header', True)} or {reading.option('header', False)}"
            )
        return header


def _index_columns(
    header: _Row | None, data: list[_Row], used: range, width: int, reading: Reading
) -> int:
    """1 if the first column holds numbers that only label the rows, and otherwise 0."""
    if len(used) < 2:
        return 0
    index = [row.cells[used.start] for row in data if len(row.cells) == width]
    settle = f"settle it with {reading.option('labels', 1)} or {reading.option('labels', 0)}"
    whole = _integers(index) is not None and len(set(index)) == len(index)
    if header is not None and len(header.cells) == width - 1 and width == used.stop:
        if all(row.text.lstrip().startswith('"') for row in data) or (
            _counts_up(index) and width > 2
        ):
            return 1
        if whole and (width > 2 or "," in data[0].text or _counts_up(index)):
            raise FormatError(
                "this line is one cell shorter than the rows below, so their first column may "
                f"be labels or data; {settle}.",
                header.number,
            )
        if width > 2:
            reading.assume(
                f"line {header.number} is one cell short; the first column was kept as data; "
                f"{settle}"
            )
        return 0
    name = "".join(header.cells[used.start : used.start + 1]).lower() if header else None
    if name in ("", "unnamed: 0"):
        if not whole:
            reading.assume(f"the first column has no name, and was taken as row labels; {settle}")
        return 1
    named = name in ("id", "index", "row", "no", "no.", "nr", "#")
    if named or (len(index) > 2 and _counts_up(index) and _has_fractions(data, used[1:])):
        reading.assume(f"the first column may only number the rows, but was kept as data; {settle}")
    return 0


def _check_lone_comma(header: _Row | None, data: list[_Row], reading: Reading) -> None:
    """Say so if each row could as well be one number, like 1,5 or 1,234."""
    if header is not None and len(header.cells) > 1:
        return
    if all(_is_number(row.text.strip()) for row in data):
        reading.assume(
            f"{quoted(data[0].text)} may be one number, but the comma was taken as a delimiter; "
            f"settle it with {reading.option('delimiter', ',')} or {reading.option('decimal', ',')}"
        )


def _decimal(data: list[_Row], values: range, delimiter: str, reading: Reading) -> tuple[str, bool]:
    """The decimal mark, and whether the other mark is seen between thousands."""
    if reading.decimal is not None:
        return reading.decimal, True
    votes: Counter[str] = Counter()
    doubtful: dict[str, tuple[str, int, int]] = {}
    whole = False
    for row in data:
        for column, cell in enumerate(row.cells[values.start : values.stop][:_CELLS_JUDGED]):
            point, comma = (_numbers.parse(cell, mark, grouped=True) for mark in ".,")
            whole = whole or cell.isdigit()
            if (point is None) != (comma is None):
                votes["." if comma is None else ","] += 1
            elif point != comma:
                place = cell, row.number, values.start + column + 1
                doubtful.setdefault("," if "," in cell else ".", place)
    settle = f"settle it with {reading.option('decimal', '.')} or {reading.option('decimal', ',')}"
    if not votes and "," in doubtful:
        cell, line, column = doubtful[","]
        raise FormatError(
            f"the comma in {quoted(cell)} may mark decimals or thousands; {settle}.", line, column
        )
    decimal = "," if votes[","] > votes["."] else "."
    other = "." if decimal == "," else ","
    if not votes and doubtful and (delimiter == ";" or (whole and delimiter != ",")):
        reading.assume(
            f"the point in {quoted(doubtful['.'][0])} was taken as a decimal point; {settle}"
        )
    if other in doubtful:
        reading.assume(
            f"the {other!r} in {quoted(doubtful[other][0])} was taken to mark thousands; {settle}"
        )
    if decimal == ",":
        reading.notes.append("took the comma as the decimal mark")
    cells = (cell for row in data for cell in row.cells[values.start : values.stop][:_CELLS_JUDGED])
    return decimal, any(other in cell for cell in cells)
