"""A table is named columns, each numeric or not, between a heading and a footing.

Every line and every column is in the matrix, or is a name, or is listed in the notes. Whatever
is left out that could be read as data is also a warning. This module judges the first lines.
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from randqlp._support.text import listed
from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _dialect, _lists, _lookalikes
from randqlp.io._tables._dialect import SPACES, Dialect
from randqlp.io._tables._missing import Codes
from randqlp.io._tables._numbers import CELLS_JUDGED, Row, is_missing, kind, row_of

# A line that is drawn under a header.
_RULE = re.compile(r"(?=.*(---|===))[-=+|:,; \t]+")

# The most rows of headers that are looked for.
_MOST_LEVELS = 8


class Layout(NamedTuple):
    dialect: Dialect
    width: int  #: the cells in a row
    first_line: int
    header: list[str] | None
    values: list[int]  #: the columns of the matrix
    empty: list[int]  #: those that must stay empty
    vacant: list[int]  #: those of the matrix with no value so far
    label: int | None  #: the one that names the rows
    aside: dict[str, int]  #: those that the caller wants beside the matrix
    takes_remarks: bool  #: whether text after a row's last cell is known to shift no value
    decimal: str
    grouped: bool  #: whether the other mark may stand between thousands


def cells_of(text: str, dialect: Dialect, width: int) -> list[str]:
    """Among spaces, a label may have several words."""
    cells = dialect.split(text)
    extra = len(cells) - width
    spaced = dialect.delimiter == SPACES and extra > 0 and width > 1
    if spaced and kind(cells[-1]) != "t" and all(kind(c) == "t" for c in cells[: extra + 1]):
        return [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]
    return cells


def detect(sample: list[tuple[int, str]], reading: Reading, heading: int | None = None) -> Layout:
    """The layout, from the first lines that are not blank. `heading` counts its lines, if known."""
    rules = [number for number, text in sample if _RULE.fullmatch(text)]
    sample = [line for line in sample if line[0] not in rules]
    dialect = _dialect.detect([text for _, text in sample], reading)
    rows = [row_of(number, text, dialect.split(text)) for number, text in sample]
    stacked = None if heading else _stacked_headers(rows, reading)
    rows = [row for row in rows if row.kinds.strip()]
    heading = heading or stacked
    body = rows[heading:] if heading else _body(rows)
    if not any("n" in row.kinds for row in body):
        raise _no_numbers(rows)

    width = _width(body, dialect)
    rows = [
        row_of(n, text, cells_of(text, dialect, width)) if len(c) > width else Row(n, text, c, k)
        for n, text, c, k in rows
    ]
    chosen = {row.number for row in body}
    typical = [row for row in rows if row.number in chosen and len(row.cells) == width]
    above = [row for row in rows if row.number < typical[0].number and len(row.cells) == width]
    used = _used([*typical, *(row for row in above if len(row.kinds.replace(" ", "")) > 1)], width)
    numbered = _lists.numbers(reading.skip_columns)
    candidates = [i for i in used if i + 1 not in numbered]
    texts, labels = _text_and_labels(typical, used, candidates, reading.labels)
    numeric = sorted(set(used).difference(texts, labels))

    judged = [i for i in numeric if i + 1 not in numbered] or numeric
    top = _Heading(rows, width, labels, judged, reading)
    start = heading or top.start(rows.index(typical[0]))
    data = [row for row in rows[start:] if row.number in chosen and len(row.cells) == width]
    if not data:
        raise FormatError("it holds no rows of numbers below its header.", rows[-1].number)
    headers = top.headers(start, dialect)
    _note_ruled_lines(rules, rows[start].number, reading)
    open_first = reading.labels is None and numeric[:1] == used[:1] == candidates[:1]
    if (
        open_first
        and numeric[1:]
        and (stacked or _lookalikes.is_index(headers, data, used[0], width, reading))
    ):
        labels = [numeric.pop(0)]
    names = _names(headers, width, dialect)
    values, aside = _lists.chosen(names, width, numeric, reading)
    if reading.labels is None and values[:1] == numeric[:1] and values[1:] and not reading.columns:
        _lookalikes.check_first_column(names, data, values, values[0] == used[0], reading)
    skipped = _lists.Columns(names, width, reading).find(reading.skip_columns)
    labels = [i for i in labels if i not in skipped and i not in values]
    unused = sorted(texts.union(labels[1:]).difference(skipped, values, aside.values()))
    _note_columns(data, names, labels, unused, reading)
    if len(used) < width:
        reading.note("left out the empty columns at the side")

    if dialect.delimiter == "," and not (reading.delimiter or reading.decimal or names):
        _lookalikes.check_lone_comma(data, reading)
    cells = ((row.cells[i], row.number, i + 1) for row in data for i in values[:CELLS_JUDGED])
    marks = _dialect.decimal(cells, dialect.delimiter, reading)
    reading.positions = values
    reading.column_names = names and [names[i] for i in values]
    codes = Codes(reading, marks[0])
    last = width - 1
    return Layout(
        dialect,
        width,
        rows[start].number,
        headers[0].cells if headers else None,
        values,
        sorted(set(range(width)).difference(used, values)),
        [
            i
            for i in values
            if (names or reading.drop_missing)
            and all(_is_vacant(row.cells[i], codes) for row in data)
        ],
        labels[0] if labels else None,
        aside,
        last in numeric and last not in (*values, *aside.values()),
        *marks,
    )


def _note_ruled_lines(rules: list[int], first_line: int, reading: Reading) -> None:
    above = [str(number) for number in rules if number < first_line]
    if above:
        reading.note(f"skipped line {listed(above)} as a ruled line")


def _is_vacant(cell: str, codes: Codes) -> bool:
    return (is_missing(cell) and "inf" not in cell.lower()) or cell in codes


def _stacked_headers(rows: list[Row], reading: Reading) -> int | None:
    """How many lines with text name the columns, where pandas has written several levels.

    It ends them with a row that has no values. Only levels of text below numeric ones need this.
    """
    top = rows[:_MOST_LEVELS]
    end = next((i for i, row in enumerate(top) if not row.kinds[1:].strip()), 0)
    shape = "".join("n" if "n" in row.kinds[1:] else "t" for row in top[:end])
    block = rows[: end + 2]
    if "nt" not in shape or reading.header is False or len(block) < end + 2:
        return None
    is_even = len({len(row.cells) for row in block}) == 1 and "n" in block[-1].kinds
    if not is_even or block[-1].number != rows[0].number + end + 1:
        return None
    if shape[0] == "t" and not reading.header:
        reading.assume(
            f"lines {rows[0].number} to {rows[end - 1].number} were all taken as headers, though "
            f"some hold numbers; {reading.remedy('header', True)}"
        )
    return end + bool(rows[end].kinds.strip())


def _no_numbers(rows: list[Row]) -> FormatError:
    rows = [row for row in rows if not _dialect.is_marked(row.text)]
    if not rows:
        return FormatError("it holds no rows of numbers.")
    bad = rows[min(1, len(rows) - 1)]
    message = (
        f"found no numbers; {quoted(bad.text)} is not a row of them. If its cells are categories, "
        "recode them: yes and no as 1 and 0, and others as a column of 0 and 1 for each."
    )
    return FormatError(message, bad.number, 1)


def _text_and_labels(
    typical: list[Row], used: list[int], candidates: list[int], count: int | None
) -> tuple[set[int], list[int]]:
    """The columns of text, and the labels: the first `count` candidates, or the leading text."""
    kinds = "".join(row.kinds for row in typical)
    width = len(typical[0].cells)
    texts = {i for i in used if _is_text(kinds[i::width])} if "t" in kinds else set()
    if count is None:
        return texts, list(itertools.takewhile(texts.__contains__, candidates))
    return texts, candidates[:count]


def _body(rows: list[Row]) -> list[Row]:
    """The first run of rows with numbers that is a table, and not some facts above one."""
    plain = [row for row in rows if not _dialect.is_marked(row.text)]
    if not any("n" in row.kinds for row in plain):  # then the marks begin labels, such as #1
        plain = [row for row in rows if not re.match(r"\s*([#%]+(\s|$|-?\d*\.)|//)", row.text)]
    runs: list[list[Row]] = []
    before: Row | None = None
    for numeric, group in itertools.groupby(plain, lambda row: bool({*"nm"} & {*row.kinds})):
        run = list(group)
        if numeric and "n" in "".join(row.kinds for row in run):
            headed = before and before.kinds.count("t") >= max(len(run[0].kinds.strip()) - 1, 2)
            if (headed or run[1:]) and sum(row.kinds.count("n") > 1 for row in run) > len(run) / 2:
                return run
            runs.append(run)
        before = run[-1]
    return max(runs, key=lambda run: sum(row.kinds.count("n") for row in run), default=[])


def _width(body: list[Row], dialect: Dialect) -> int:
    """The commonest. Of two rows, the first may be a header, and the last may be cut off."""
    widths = Counter(len(row.cells) for row in body if "n" in row.kinds)
    width, count = widths.most_common(1)[0]
    shapes = Counter(row.kinds.lstrip("t") for row in body if row.kinds[0] == "t")
    if dialect.delimiter == SPACES and 2 * shapes.total() > len(body):
        numbers = len(shapes.most_common(1)[0][0])
        alike = [len(row.cells) for row in body if len(row.kinds.lstrip("t")) == numbers]
        return min(alike) if count == 1 or len(alike) > count else width
    if count == 1 and body[-1].kinds[0] == "t":
        return len(body[-1].cells)
    return width


def _used(rows: list[Row], width: int) -> list[int]:
    """The columns between any that a spreadsheet left empty at the sides."""
    start = min(width - len(row.kinds.lstrip()) for row in rows)
    return list(range(start, max(len(row.kinds.rstrip()) for row in rows)))


def _is_text(kinds: str) -> bool:
    return kinds.count("t") > kinds.count("n")


class _Heading(NamedTuple):
    rows: list[Row]
    width: int
    labels: list[int]
    values: list[int]
    reading: Reading

    def is_wide(self, row: Row) -> bool:
        """Whether a row has a cell for each column, or for each but the labels."""
        filled = len(row.kinds.replace(" ", ""))
        if len(row.kinds.rstrip()) > self.width or not self.values:
            return False
        if len(row.cells) < self.width:
            least = max(len(self.values) - (not self.labels), 1)
            return filled >= least and (bool(self.labels) or "t" in row.kinds)
        own = row.at(self.values)
        return own.count(" ") <= (len(own) > 1) * max(len(own) // 2, 1) and (
            filled > 1 or own != "t "
        )

    def is_data(self, i: int) -> bool:
        """Whether a row is one of data, even a damaged one."""
        row = self.rows[i]
        own = self.rows[i].at(self.values)
        above = sum(map(self.is_wide, self.rows[max(i - 2, 0) : i]))
        if _dialect.is_marked(row.text) and not (self.labels and own == "n" * len(own)):
            return False
        if len(row.cells) != self.width:
            return "n" in row.kinds and row.kinds.count("t") <= len(self.labels)
        if "n" not in own:  # a lone label under two headers is the name of pandas' index
            return "t" not in own and ("m" in own or (above == 1 and bool(self.labels)))
        return bool(above) or own.count("n") >= own.count("t")

    def start(self, i: int) -> int:
        """The first row of data, given the first that has its width and a number."""
        rows = self.rows
        reading = self.reading
        while i < len(rows) - 1 and not self.is_data(i):
            if reading.header is None and "n" in rows[i].kinds and self.is_wide(rows[i]):
                reading.assume(
                    f"line {rows[i].number} mixes text and numbers, and was taken as a header; "
                    f"{reading.remedy('header', True)}"
                )
            i += 1
        while i and (self.is_data(i - 1) or (reading.header is False and self.is_plain(i - 1))):
            i -= 1
        if reading.header is not None:
            return i + (reading.header and not (i and self.is_plain(i - 1)))
        while i < len(rows) - 1 and _lookalikes.is_heading(
            rows[i], rows[i - 1] if i and self.is_plain(i - 1) else None, rows[i + 1 :], self
        ):
            i += 1
        return i

    def is_plain(self, i: int) -> bool:
        """Whether a row could be a header, and is no comment."""
        return self.is_wide(self.rows[i]) and not re.match(r"\s*[#%]+\s", self.rows[i].text)

    def headers(self, start: int, dialect: Dialect) -> list[Row]:
        """The rows that name the columns. All else above the data is noted."""
        reading = self.reading
        above = self.rows[:start]
        headers = list[Row]()
        if above and _dialect.is_marked(above[-1].text):  # as NumPy's savetxt writes a header
            bare = above[-1].text.lstrip("#%/ \t")
            row = row_of(above[-1].number, above[-1].text, dialect.split(bare))
            if len(row.cells) == self.width and "n" not in row.kinds:
                above[-1] = row._replace(text=bare)
        if (
            len(above) > 2
            and above[-1].kinds.strip() == "t"
            and all(map(self.is_wide, above[-3:-1]))
        ):
            headers = [] if self.is_wide(above[-1]) else [above.pop()]
        while above and reading.header is not False:
            row = above[-1]
            apart = headers and (row.number + 1 < headers[0].number or len(row.cells) != self.width)
            if apart or not (self.is_wide(row) or (reading.header and not headers)):
                break
            if re.match(r"\s*[#%]+\s", row.text):
                break
            headers.insert(0, above.pop())
        for row in above:
            _lookalikes.check_left_out(row, self.width, reading)
        if above:
            lines = listed([f"{row.number} ({quoted(row.text)})" for row in above[:3]])
            more = f", and {len(above) - 3} more," if above[3:] else ""
            reading.note(f"skipped line {lines}{more} as a title or comment")
        _lookalikes.check_headers(headers, self.width, reading)
        for row in headers:
            reading.note(f"took line {row.number} as a header ({quoted(row.text)})")
        return headers


def _names(headers: list[Row], width: int, dialect: Dialect) -> list[str] | None:
    """The first header's, unless it takes the others to tell the columns apart."""
    if not headers:
        return None
    levels = [
        ([""] * width + row.cells)[-width:] if len(row.cells) < width else row.cells[:width]
        for row in headers
    ]
    if dialect.delimiter == SPACES and not re.search(r"[(\[]", headers[-1].text):
        levels = levels[-1:]  # any line above is likely a title with as many words
    if (
        len(set(levels[0][1:]) - {""})
        >= len(set(zip(*levels, strict=True)) - {("",) * len(levels)}) - 1
    ):
        return levels[0]
    return [" ".join(filter(None, parts)) for parts in zip(*levels, strict=True)]


def _note_columns(
    data: list[Row], names: list[str] | None, labels: list[int], texts: list[int], reading: Reading
) -> None:
    def called(i: int) -> str:
        return f"{i + 1} ({quoted(names[i] if names and names[i] else data[0].cells[i])})"

    if labels:
        reading.note(f"took column {called(labels[0])} as row labels")
        reading.label_column = names[labels[0]] or None if names else None
    others = [i for i in texts if i not in labels[:1]]
    if others:
        reading.note(f"left out the text in column {', '.join(map(called, others))}")
    unasked = [i for i in others if i not in labels or reading.labels is None]
    reading.text_columns = [names[i] if names and names[i] else str(i + 1) for i in unasked]
    for i in () if reading.columns else texts:  # the caller has said which columns matter
        if i not in labels or reading.labels is None:
            _lookalikes.check_text_column(
                [row.cells[i] for row in data], called(i), i, i in labels[:1], reading
            )
