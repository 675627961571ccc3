"""Numbers that may be names, text that may be numbers, and other formats that look like tables."""

import itertools
import re
from typing import Any

from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _dialect, _numbers
from randqlp.io._tables._numbers import CELLS_JUDGED, Row

_AS_CSV = "Save it as CSV."

_FOREIGN = {
    r"# type: (?!(float |complex )*matrix$)|# ndims:|# name:(?s:.*)# name:": (
        "Octave's text format, with more than one plain matrix. Use save -v7 in Octave."
    ),
    r"(?i:ncols)\s+\d+\s+(?i:nrows)\s": "an ESRI ASCII grid. Convert it, or skip its header rows.",
    r"\s*[0-9.]+e[-+][0-9]+ \*\s*$|\s*Columns \d+ through": (
        "a matrix as MATLAB displays it, scaled or in pieces. Use writematrix."
    ),
    r"[-+.0-9]+( +(qid:)?[0-9]+:[-+.0-9e]+){2,} *$|[-+]?[0-9] [0-9]+:[-0-9]*\.[0-9e-]+$": (
        f"the libsvm format, which is not supported. {_AS_CSV}"
    ),
}

# Words by which people head a column of labels, or a row of coordinates.
_HEADS = re.compile(
    r"(?i)(sample|name|id|label|gene|probe|subject|patient|country|region|state|city|site|station"
    r"|item|product|species|variable|feature|index|row|date|time|year|day|wave\w*|spectr\w*"
    r"|freq\w*|lambda|channel|nm|cm|ppm|mz|hz)s?"
)
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id|index|row|no\.?|nr|#|zip)|.*[a-z](ID|Id)")
_SUMMARY = re.compile(r"(?i)(grand |sub)?totals?:?|sum|mean|average")
_QUANTITY = re.compile(r"[-+(<>~=' ]*[0-9]*[.,]?[0-9]+(/[0-9]+|\s?[^\d\s]{1,3})?")


# This many rising or falling numbers in a row are no accident.
_LONG_RUN = 8

# Spreadsheets count days from 1900. These are the years 1954 to 2064.
_SERIAL_DAYS = range(20_000, 60_000)


def refuse_foreign(text: str) -> None:
    for pattern, what in _FOREIGN.items():
        if re.search(f"^(?:{pattern})", text, re.MULTILINE):
            raise FormatError(f"this is {what}")


def _integers(cells: list[str]) -> list[int] | None:
    plain = all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)
    return [int(cell) for cell in cells] if plain else None


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return _integers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _values(row: Row, columns: list[int]) -> list[float]:
    parsed = (_numbers.parse(row.cell(i).replace(",", ".")) for i in columns)
    return [value.real for value in parsed if value is not None]


def _is_sorted(values: list[float]) -> bool:
    steps = {(b > a) - (b < a) for a, b in itertools.pairwise(values)}
    return steps in ({1}, {-1})


def _has_fractions(rows: list[Row], columns: list[int]) -> bool:
    cells = (row.cell(i) for row in rows for i in columns[:CELLS_JUDGED])
    return any(re.search(r"[.,eE]", cell) for cell in cells)


def _words(label: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", label)}


def is_heading(row: Row, above: Row | None, below: list[Row], table: Any) -> bool:
    """Whether a row of numbers names the columns. `above` is a header over it, if any."""
    reading = table.reading
    labels = table.labels
    values = table.values
    if len(row.cells) != table.width:
        if above is None and len(row.cells) == table.width - 1 and labels:
            return row.kinds[0] != "t"
        return (
            above is None
            and _integers(row.cells[:2]) is not None
            and row.cells[1:] == [str(len(values))]
            and int(row.cells[0]) >= max(len(below), 1)
            and (int(row.cells[0]) == len(below) or len(below) > 10)
        )
    first = (labels or values)[0]
    corner = row.cells[first]
    index = [other.cell(first) for other in below]
    if not corner and (labels or values[1:]):  # as pandas and R write it
        from_zero = row.cells[first + 1 : first + 2] == ["0"] and counts_up(row.cells[first + 1 :])
        fits = (bool(labels) and all(index)) or from_zero or (len(index) > 1 and counts_up(index))
        return fits and not (above and above.cell(first))
    columns = [i for i in values if row.kinds[i] == "n"]
    if not _is_sorted(_values(row, columns[:CELLS_JUDGED])):
        columns = columns[:CELLS_JUDGED]
    numbers = _values(row, columns)
    nexts = [_values(other, columns[:CELLS_JUDGED]) for other in below[:10]]
    words = _words(corner) - _words(" ".join(index))
    named = row.kinds[first] == "t" and any(map(_HEADS.fullmatch, words))
    named = named and (bool(labels) or not above)
    ordered = _is_sorted(numbers)
    integers = _integers([row.cells[i] for i in columns]) is not None
    years = integers and ordered and all(1800 <= year <= 2200 for year in numbers)
    years = years and not any(1800 <= value <= 2200 for value in nexts[0][:1])
    if above and "n" not in above.at(values):  # only a second level can follow a header of text
        names = [above.cell(i) for i in values]
        header = doubt = (
            bool(labels and words)
            and 2 * len(set(names)) <= len(names)
            and integers
            and _has_fractions(below, values)
        )
    elif above and not (labels and words):
        return False
    elif named and ordered and not years:
        return True
    else:
        largest = max((abs(value) for other in nexts for value in other), default=0.0)
        apart = ordered and 10 * largest < min(map(abs, numbers))
        run = (
            ordered
            and len(numbers) >= _LONG_RUN
            and (apart or not any(map(_is_sorted, nexts[1:] or nexts)))
        )
        fractions = _has_fractions(below, values)
        positions = integers and ordered and numbers == list(range(len(numbers)))
        unlike = bool(labels and words) and not _SUMMARY.fullmatch(corner)
        header = named or years or (positions and fractions) or (run and unlike)
        rising = integers and ordered and fractions and len(numbers) > 2
        doubt = header or positions or run or rising or (apart and (unlike or len(numbers) > 2))
    if doubt:
        _doubt_heading(row, bool(header), reading)
    return bool(header)


def check_headers(headers: list[Row], width: int, reading: Reading) -> None:
    """Warn about a header with fractions in it that `is_heading` has not judged by its numbers.

    It is marked as a comment, is short of a cell, or stands above a header of text alone, and does
    not continue a first level of text.
    """
    for row in headers if reading.header is None else []:
        is_level = row is not headers[0] and row.kinds[0] != "n"
        is_on_top = not is_level and "n" not in headers[-1].kinds
        is_unjudged = _dialect.is_marked(row.text) or len(row.cells) != width or is_on_top
        numbers = [i for i, kind in enumerate(row.kinds) if kind == "n"]
        is_mentioned = any(text.startswith(f"line {row.number} ") for text in reading.assumptions)
        if is_unjudged and not is_mentioned and _has_fractions([row], numbers):
            _doubt_heading(row, True, reading)


def _doubt_heading(row: Row, is_header: bool, reading: Reading) -> None:
    reading.assume(
        f"line {row.number} ({quoted(row.text)}) may be a header or data, and was taken as "
        f"{'a header' if is_header else 'data'}; {reading.remedy('header', True, False)}"
    )


def is_index(
    headers: list[Row], data: list[Row], column: int, width: int, reading: Reading
) -> bool:
    """Whether the header shows that a first column of numbers only labels the rows."""
    if not headers:
        return False
    index = [row.cells[column] for row in data]
    header = headers[-1]
    remedy = reading.remedy("labels", 1, 0)
    integers = _integers(index) is not None and len(set(index)) == len(index)
    if len(header.cells) == width - 1 and data[0].kinds[-1] != " ":
        if all(row.text.lstrip().startswith('"') for row in data) or (
            counts_up(index) and width > 2
        ):
            return True
        if integers and (width > 2 or "," in data[0].text or counts_up(index)):
            raise FormatError(
                "this line is one cell shorter than the rows below, so their first column may "
                f"be labels or data; {remedy}.",
                header.number,
            )
        if width > 2:
            kept = "the first column was kept as data"
            reading.assume(f"line {header.number} is one cell short; {kept}; {remedy}")
        return False
    lone = len(headers) > 2 and header.kinds.strip() == "t"
    if not (lone or header.cell(column).lower() in ("", "unnamed: 0")):
        return False
    if not integers:
        reading.assume(f"the first column has no name, and was taken as row labels; {remedy}")
    return True


def check_first_column(
    names: list[str] | None, data: list[Row], values: list[int], leads: bool, reading: Reading
) -> None:
    """The first column of numbers. Unless it `leads` the table, the rows have labels already."""
    cells = [row.cells[values[0]] for row in data]
    numbers = _integers(cells) or []
    what = None
    if names and _IDENTIFIER.fullmatch(names[values[0]]):
        what = "identify"
    elif all(re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d", cell) for cell in cells) or (
        _is_sorted([*numbers]) and all(day in _SERIAL_DAYS for day in numbers)
    ):
        what = "date"
    elif leads and (
        all(re.fullmatch(r'\s*"[^"]*"[^"]*', row.text) and numbers for row in data)
        or (len(cells) > 2 and counts_up(cells) and _has_fractions(data, values[1:]))
    ):
        what = "number"
    if what:
        which = "the first column" if leads else f"column {values[0] + 1}"
        before = 0 if leads else len(data[0].kinds[: values[0]].lstrip())
        remedy = reading.remedy("labels", before + 1, before)
        reading.assume(f"{which} may only {what} the rows, but was kept as data; {remedy}")


def check_text_column(
    cells: list[str], called: str, column: int, names_rows: bool, reading: Reading
) -> None:
    like = [c for c in cells if _numbers.kind(c) == "n" or _QUANTITY.fullmatch(c)]
    if like and (2 * len(like) > len(cells) or not names_rows):
        if names_rows:
            remedy = reading.remedy("labels", 1)
        else:
            remedy = reading.remedy("skip_columns", [column + 1])
        reading.assume(
            f"column {called} was left out as text, though {quoted(like[0])} may be a number; "
            f"rewrite it, or {remedy}"
        )


def check_left_out(row: Row, width: int, reading: Reading) -> None:
    """Warn about a line that is left out, if it is mostly numbers."""
    kinds = "".join(map(_numbers.kind, [row.cells[0].lstrip("#%/ "), *row.cells[1:]]))
    values = kinds.count("n") + kinds.count("m") * ("n" in kinds)  # numbers, or missing ones
    if values > max(kinds.count("t"), 1) or kinds.strip() == "n" * width:
        where = reading.option("skip_rows", "N")
        reading.assume(
            f"line {row.number} ({quoted(row.text)}) was left out, but may be data; if it is not, "
            f"remove it, or pass over it with {where}"
        )


def check_lone_comma(data: list[Row], reading: Reading) -> None:
    """Say so if each row could as well be one number, like 1,5 or 1,234."""
    if all(_numbers.kind(row.text.strip()) == "n" for row in data):
        reading.assume(
            f"{quoted(data[0].text)} may be one number, but the comma was taken as a delimiter; "
            f"{reading.remedy('delimiter', ',')} or {reading.option('decimal', ',')}"
        )


def check_ends(first: list[Any], shape: tuple[int, int], label: str, reading: Reading) -> None:
    """A first row that gives the size of the rest, and a last row that sums it up."""
    rows = shape[0] - 1
    columns = shape[1]
    sizes = first[:2] == [rows, columns] and rows > 1 and not any(first[2:])
    triplets = (
        columns == 3
        and first[2] == rows > 3
        and all(x.real >= 2 and x.real % 1 == 0 for x in first)
    )
    if (sizes or triplets) and reading.column_names is None and reading.skip_rows is None:
        reading.assume(
            "the first row may give the size of the matrix, but was kept as data; "
            f"{reading.remedy('skip_rows', 1, 0)}"
        )
    if _SUMMARY.fullmatch(label) and label not in reading.skip_labels:
        reading.assume(
            f"the last row is labelled {quoted(label)}, but was kept as a row of data; leave it "
            f"out with {reading.option('skip_labels', [label])} or "
            f"{reading.option('max_rows', rows)}"
        )
