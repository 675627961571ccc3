"""How a table is written: what parts its cells, and what marks its decimals."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _missing, _numbers
from randqlp.io._tables._numbers import kind

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)

# A delimiter is judged by 20 lines.
_LINES_JUDGED = 20

# It is judged by 2000 characters of each.
_CHARACTERS_JUDGED = 2000

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')

# Fortran's fixed fields leave no space before a minus sign.
_FIELD = r"[0-9]*\.(?:[0-9]+[EeDd][-+][0-9]{2,3}|[0-9]{3,})"
_TOUCHING = re.compile(rf"(?<!\S)[-+]?{_FIELD}(?:-{_FIELD})+(?!\S)")

# A row as NumPy or MATLAB prints it, and what surrounds its numbers.
_PRINTED = re.compile(r"\s*(\w+ *= *)?\[+ *[-+.0-9][^\]]*[ ,][^\]]*\]*[;,]?\s*|[^;]*\S\s+[^;]+;\s*")
_BRACKETS = re.compile(r"^\s*(\w+ *= *)?\[+|\]+[;,]?\s*$|;\s*$")


class Dialect(NamedTuple):
    delimiter: str
    printed: bool = False
    missing: frozenset[str] = frozenset()

    def bare(self, line: str) -> str:
        return _BRACKETS.sub("", line) if self.printed else line

    def split(self, line: str) -> list[str]:
        """The cells of a line, unquoted and trimmed."""
        cells = self._split(line)
        if self.missing.isdisjoint(cells if self.missing else ()):
            return cells
        return [_numbers.Code(cell) if cell in self.missing else cell for cell in cells]

    def _split(self, line: str) -> list[str]:
        line = self.bare(line)
        delimiter = self.delimiter
        if delimiter == SPACES:
            line = _TOUCHING.sub(lambda run: re.sub(r"(?<=[0-9])-", " -", run[0]), line)
            if '"' in line:
                return [a or b for a, b in _WORD.findall(line.strip())]
            return line.split()
        cells = line.split(delimiter)
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                cells = line.split(delimiter)
        return [cell.strip() for cell in cells]


def is_marked(line: str) -> bool:
    """Whether a line starts as a comment does, and not as #N/A."""
    return re.match(r"\s*(?:%|//|#(?![A-Z/0]+[!?A]\b|[A-Z/0]+[!?]))", line) is not None


def detect(lines: list[str], reading: Reading) -> Dialect:
    """The delimiter is the one that finds the most numbers in rows of one width."""
    lines = [text for text in lines if not is_marked(text)] or lines
    numeric = [text for text in lines if re.search("[0-9]", text)] or lines
    ends = [text for text in numeric if text.rstrip().endswith((";", "]", "],"))]
    printed = bool(numeric and _PRINTED.fullmatch(numeric[0][:_CHARACTERS_JUDGED]))
    printed = printed and len(ends) >= len(numeric) - 1 and reading.delimiter != ";"
    codes = _missing.words(reading)
    if reading.delimiter is not None:
        return Dialect(reading.delimiter, printed, codes)
    numeric = numeric[:: len(numeric) // _LINES_JUDGED + 1]
    lines = [Dialect(SPACES, printed).bare(text)[:_CHARACTERS_JUDGED] for text in numeric]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = [Dialect(delimiter, False, codes).split(text) for text in lines]
        total = 0.0
        for text, row in zip(lines, rows, strict=True):
            cells = list(filter(None, row[: -1 if len(text) == _CHARACTERS_JUDGED else None]))
            # Text counts against a delimiter only if another one would split a number off it.
            rest = [
                cell
                for cell in cells
                if kind(cell) == "t" and re.search(r"[0-9][,;\t|]|[,;\t|][-0-9]", cell)
                if f'"{cell}"' not in text
            ]
            numbers = sum(kind(cell) in "nm" for cell in cells)
            total += numbers / max(numbers + len(rest), 1)
        return round(total, 6), any(len(row) > 1 for row in rows)

    allowed = [mark for mark in _DELIMITERS if mark != reading.decimal]
    present = [mark for mark in allowed if any(mark in text for text in lines)]
    best = max(present, key=merit, default=SPACES)
    aligned = all("\t\t" in text for text in lines) and not all(
        t[0] == "\t" or t[-1] == "\t" for t in lines
    )
    if best == "\t" and aligned:  # tabs that only align columns
        best = SPACES
    return Dialect(best if merit(best)[0] >= merit(SPACES)[0] else SPACES, printed, codes)


def decimal(
    cells: Iterable[tuple[str, int, int]], delimiter: str, reading: Reading
) -> tuple[str, bool]:
    """The decimal mark, and whether the other marks thousands. Cells come with their places."""
    if reading.decimal is not None:
        return reading.decimal, True
    votes: Counter[str] = Counter()
    doubtful: dict[str, tuple[str, int, int]] = {}
    has_integers = False
    marks = set()
    for cell, line, column in cells:
        point, comma = (_numbers.parse(cell, mark, grouped=True) for mark in ".,")
        has_integers = has_integers or cell.isdigit()
        marks |= set(cell)
        if (point is None) != (comma is None) or (point != comma and "$" in cell):
            votes["," if point is None else "."] += 1
        elif point != comma:
            doubtful.setdefault("," if "," in cell else ".", (cell, line, column))
    remedy = reading.remedy("decimal", ".", ",")
    if not votes and "," in doubtful:
        cell, line, column = doubtful[","]
        message = f"the comma in {quoted(cell)} may mark decimals or thousands; {remedy}."
        raise FormatError(message, line, column)
    mark, other = (",", ".") if votes[","] > votes["."] else (".", ",")
    if not votes and doubtful and (delimiter == ";" or (has_integers and delimiter != ",")):
        cell = quoted(doubtful["."][0])
        reading.assume(f"the point in {cell} was taken as a decimal point; {remedy}")
    if other in doubtful:
        cell = quoted(doubtful[other][0])
        reading.assume(f"the {other!r} in {cell} was taken to mark thousands; {remedy}")
    if mark == ",":
        reading.note("took the comma as the decimal mark")
    return mark, other in marks
