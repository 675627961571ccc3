"""CSV, TSV and spaced text: reading the rows, down to the footing."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, quoted
from randqlp.io._streams import Lines
from randqlp.io._tables import _dialect, _layout, _lists, _lookalikes, _numbers
from randqlp.io._tables._dialect import SPACES
from randqlp.io._tables._layout import Layout
from randqlp.io._tables._missing import Codes
from randqlp.io._tables._numbers import Row

# The layout is judged from 200 lines, or from fewer if they are long.
_SAMPLE_LINES = 200
_LEAST_SAMPLE_LINES = 12
_SAMPLE_CHARACTERS = 2**16

# A quoted cell may run over 50 lines.
_LONGEST_QUOTE = 50

_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_REMARK = re.compile(r"(?i)(sources?|notes?)\b|[*\u00a9]|.*:(\s|$)")

Block = tuple[int, list[str]]


def read(lines: Lines, reading: Reading) -> NDArray:
    while lines.number < (reading.skip_rows or 0) and lines.next() is not None:
        pass
    if reading.skip_rows:
        reading.note(f"passed over the first {reading.skip_rows} lines")
    blocks = _blocks(lines.rest())
    held = list[Block]()
    sample = _after_declared_delimiter(_sample(blocks, held), reading)
    _lookalikes.refuse_foreign("\n".join(text[:200] for _, text in sample))
    annotations, stated = _gct(sample, reading) or (range(0), None)
    taken: dict[str, list[str]] = {}
    if annotations or reading.skip_labels or (reading.transpose and reading.set_aside):
        sieve = _Sieve(sample, annotations, reading)
        blocks = map(sieve.sifted, itertools.chain(held, blocks))
        held = []
        taken = sieve.taken
        first_line = sample[0][0] if sample else 0
        sample = [line for line in _sample(blocks, held) if line[0] >= first_line]
    if stated is not None:
        layout = _layout.detect(sample[2:], reading, 1)
    else:
        layout = _layout.detect(sample, reading)
    body = _Body(layout, reading)
    for first, text in itertools.chain(held, blocks):
        skipped = max(layout.first_line - first, 0)
        if text[skipped:] and not body.add(first + skipped, text[skipped:]):
            break
    else:
        _numbers.check_ending(lines.tail, body.last, reading)
        if stated is not None:
            count = body.rows.count + len(reading.skipped)
            if count != stated:
                claim = f"the header claims {stated} rows, but there are {count}"
                raise FormatError(f"{claim}. It may be cut off.", body.last)
    if body.cut_off and not lines.tail.endswith("\n") and lines.tail.endswith(body.cut_off):
        raise FormatError("the file ends inside this row. It is cut off.", body.last, 2)
    return body.finish(taken)


def _after_declared_delimiter(
    sample: list[tuple[int, str]], reading: Reading
) -> list[tuple[int, str]]:
    """Apply Excel's first line, `sep=;`, if it is there, and give the lines after it."""
    declared = sample and re.fullmatch(r'(?i)"?sep=(.)"?', sample[0][1].strip(" "))
    if not declared:
        return sample
    reading.delimiter = reading.delimiter or declared[1]
    reading.note("took the delimiter from the first line")
    return sample[1:]


def _blocks(source: Iterator[tuple[int, str]]) -> Iterator[Block]:
    """Lines, with quoted line breaks closed up. Blank lines stand in for those that were joined."""
    carried: list[str] = []
    first = 0
    for first, block in source:
        text = carried + block.removesuffix("\n").split("\n")
        first = first - len(carried)
        carried = []
        count = len(text)
        for i in range(count) if '"' in block else ():
            if text[i].count('"') % 2 and _OPEN_QUOTE.search(text[i]):
                reach = range(i + 1, min(i + _LONGEST_QUOTE, count))
                end = next((j for j in reach if text[j].count('"') % 2), None)
                if end is not None:
                    text[i : end + 1] = [" ".join(text[i : end + 1])] + [""] * (end - i)
                elif i + _LONGEST_QUOTE > count:
                    carried = text[i:]
                    text = text[:i]
                    break
        yield first, text
        first += len(text)
    if carried:
        yield first, carried


def _sample(blocks: Iterator[Block], held: list[Block]) -> list[tuple[int, str]]:
    """The first lines that are not blank. The blocks that they come from are left in `held`."""
    sample = list[tuple[int, str]]()
    size = 0
    count = 0
    for first, text in blocks:
        held.append((first, text))
        for number, line in enumerate(text, first):
            if count >= (_SAMPLE_LINES if size < _SAMPLE_CHARACTERS else _LEAST_SAMPLE_LINES):
                return sample
            if not line.strip():
                continue
            if count or not _dialect.is_marked(line):
                count = count + 1
                size = size + len(line)
            elif len(sample) > 2 * _SAMPLE_LINES:  # of a long opening comment, the ends will do
                del sample[_SAMPLE_LINES]
            sample.append((number, line))
    return sample


def _gct(sample: list[tuple[int, str]], reading: Reading) -> tuple[range, int] | None:
    """The lines of annotations and the number of rows, in the Broad Institute's format.

    That is a version, the sizes, a header, the annotations, and the rows.
    """
    if len(sample) < 4 or not re.fullmatch(r"#1\.[23]\s*", sample[0][1]):
        return None
    if not re.fullmatch(r"([0-9]{1,10}\s+){2}(([0-9]{1,10}\s+){2})?", sample[1][1] + " "):
        raise FormatError("a GCT file must give its sizes here.", sample[1][0])
    rows, _, labels, annotations = [*map(int, sample[1][1].split()), 1, 0][:4]
    reading.delimiter = "\t"
    reading.labels = labels + 1
    reading.note(f"read it as GCT, with {annotations} rows of annotations left out")
    return range(sample[2][0] + 1, sample[2][0] + 1 + annotations), rows


class _Sieve:
    """Blanks the lines that are known not to be data, so that they cannot sway the layout.

    Those are annotations, the rows with the labels to skip, and the rows to be set aside.
    """

    def __init__(self, sample: list[tuple[int, str]], annotations: range, reading: Reading) -> None:
        self._annotations = annotations
        self._reading = reading
        self._dialect = _dialect.detect([text for _, text in sample], reading)
        self._first = sample[0][0] if sample else 0
        items = reading.set_aside if reading.transpose else ()
        self._wanted = {part for item in items for part in (item, *_lists.parts(item))}
        self._labels = self._wanted.union(reading.skip_labels)
        #: The cells of the rows that were set aside.
        self.taken: dict[str, list[str]] = {}

    def sifted(self, block: Block) -> Block:
        first, lines = block
        return first, ["" if self._takes(n, line) else line for n, line in enumerate(lines, first)]

    def _takes(self, number: int, line: str) -> bool:
        is_annotation = number in self._annotations
        if not any(label.partition('"')[0] in line for label in self._labels):
            return is_annotation
        cells = self._dialect.split(line) or [""]
        label = cells[0] or next((c for c in cells if c and _numbers.kind(c) == "t"), "")
        if label in self._wanted and label not in self.taken:
            self.taken[label] = cells
            return number != self._first  # the first line may be the only header
        if label in self._reading.skip_labels and not is_annotation:
            self._reading.skipped.append(label)
            return True
        return is_annotation


def _nothing(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


class _Body:
    """The rows of data, and the text that goes with them."""

    def __init__(self, layout: Layout, reading: Reading) -> None:
        self._layout = layout
        self._reading = reading
        self.rows = _numbers.Rows(len(layout.values))
        self.last = layout.first_line - 1
        self.cut_off = ""
        self._label = ""
        self._codes = Codes(reading, layout.decimal)
        wanted = layout.label if reading.named else None, *layout.aside.values()
        self._texts: dict[int, list[str]] = {i: [] for i in wanted if i is not None}
        self._others = set(range(layout.width)).difference(layout.values)
        #: The text in each column whose first rows were all missing, with its line numbers.
        self._late: dict[int, list[tuple[int, str]]] = {}

    def add(self, first: int, lines: list[str]) -> bool:
        """Take these lines. False means that the table has ended."""
        filled = list(filter(str.strip, lines))
        layout = self._layout
        limit = self._reading.max_rows
        if not filled:
            return True
        start = first + next(i for i in range(len(lines)) if lines[i].strip())
        end = first + next(i for i in range(len(lines))[::-1] if lines[i].strip())
        if (
            layout.width == 1
            and self.rows.count + len(filled) > 1
            and end - max(self.last, layout.first_line - 1) > len(filled)
        ):
            self._reading.assume(
                "blank lines in this single column were skipped, not read as missing values"
            )
        if (limit is not None and self.rows.count + len(filled) > limit) or not self._fast(filled):
            return self._slow(start, lines[start - first :])
        self.last = end
        if layout.label is not None:
            self._label = "".join(layout.dialect.split(filled[-1])[layout.label : layout.label + 1])
        return True

    def _fast(self, lines: list[str]) -> bool:
        layout = self._layout
        marks = _numbers.SWAP_MARKS if self._layout.decimal == "," else {}
        delimiter = layout.dialect.delimiter.translate(marks)
        if layout.label is None and self._others and any(map(_dialect.is_marked, lines)):
            return False
        if not self._others.issuperset(self._texts):
            return False
        text_cells: dict[int, list[str]] = {i: [] for i in self._texts}
        converters: dict[int, Any] = dict.fromkeys(self._others, len)
        converters |= {
            i: lambda cell, cells=cells: cells.append(cell) or 0 for i, cells in text_cells.items()
        }
        values = _numbers.parse_block(
            [line.translate(marks) for line in lines] if marks else lines,
            layout.width,
            delimiter=None if delimiter == SPACES else delimiter,
            quotechar='"',
            converters=converters | dict.fromkeys(layout.empty + layout.vacant, _nothing) or None,
        )
        if values is None:
            return False
        values[:, layout.vacant] = math.nan
        if converters or self._reading.columns:
            values = values[:, layout.values]
        if not self._reading.drop_missing and np.isin(values, [*self._codes.numbers]).any():
            return False
        self.rows.extend(values)
        for i, cells in text_cells.items():
            self._texts[i] += [cell.translate(marks).strip().strip('"') for cell in cells]
        return True

    def _slow(self, first: int, lines: list[str]) -> bool:
        """Cell by cell: this takes every spelling of a number, and finds what is wrong."""
        layout = self._layout
        reading = self._reading
        rows = list[list[complex]]()
        going = True
        for number, line in enumerate(lines, first):
            cells = self._cells(number, line)
            if not any(cells) and (layout.width > 1 or not line.strip() or layout.dialect.printed):
                if line.strip():
                    self._once("skipped rows of empty cells", number)
                continue
            if self.rows.count + len(rows) == reading.max_rows:
                reading.note(f"stopped after {reading.max_rows} rows, before line {number}")
                going = False
                break
            values = [self._value(cells[i], i) if i < len(cells) else None for i in layout.values]
            marked = _dialect.is_marked(line) and (
                layout.label is None or None in values or len(cells) != layout.width
            )
            if (
                marked
                or None in values
                or len(cells) != layout.width
                or any(cells[i] for i in layout.empty)
            ):
                row = _numbers.row_of(number, line, cells)
                if marked or cells == layout.header:
                    self._skip(row, marked)
                    continue
                if self.rows.count + len(rows) and self._end_at_footing(row):
                    going = False
                    break
                values = self._mended(row, values)
            elif "%" in line and any(cells[i].endswith("%") for i in layout.values):
                reading.note("read percentages as fractions of one")
            rows.append(values)  # type: ignore[arg-type]
            self._keep_text(number, cells)
        self.rows.extend(np.array(rows).reshape(-1, len(layout.values)))
        return going

    def _keep_text(self, number: int, cells: list[str]) -> None:
        layout = self._layout
        self.last = number
        self._label = "" if layout.label is None else cells[layout.label]
        for i, texts in self._texts.items():
            texts.append(cells[i] if i < len(cells) else "")
        for i in layout.vacant:
            if self._is_late_text(cells[i], i):
                self._late.setdefault(i, []).append((number, cells[i]))

    def _cells(self, number: int, line: str) -> list[str]:
        layout = self._layout
        cells = _layout.cells_of(line, layout.dialect, layout.width)
        rest = cells[layout.width :]
        if layout.takes_remarks and rest and _numbers.kind(rest[0]) == "t":
            self._once("left out remarks at the ends of rows", number)
            return cells[: layout.width]
        return cells

    def _is_missing(self, cell: str) -> bool:
        return _numbers.is_missing(cell) or cell in self._codes

    def _is_late_text(self, cell: str, column: int) -> bool:
        """Whether this is text in a column that may turn out to hold nothing else."""
        may_be_text = column in self._layout.vacant and not self._reading.columns
        return may_be_text and _numbers.kind(cell) == "t" and not self._is_missing(cell)

    def _value(self, cell: str, column: int) -> complex | None:
        is_vacant = column in self._layout.vacant
        if is_vacant and (self._is_missing(cell) or self._is_late_text(cell, column)):
            return math.nan
        value = _numbers.parse(cell, self._layout.decimal, grouped=self._layout.grouped)
        return None if value in self._codes.numbers else value

    def _once(self, note: str, number: int) -> None:
        if not any(earlier.startswith(note) for earlier in self._reading.notes):
            self._reading.note(f"{note}, the first at line {number}")

    def _skip(self, row: Row, comment: bool) -> None:
        self._once(
            f"skipped {'comments' if comment else 'the header again'} among the rows", row.number
        )
        if comment:
            _lookalikes.refuse_foreign(f"# name:\n{row.text}")
            if not any("was left out, but" in earlier for earlier in self._reading.assumptions):
                _lookalikes.check_left_out(row, self._layout.width, self._reading)

    def _end_at_footing(self, row: Row) -> bool:
        """End the table if this row is a remark or begins another, and say whether it did."""
        layout = self._layout
        own = row.at(self._layout.values)
        remark = _REMARK.match(row.text.strip('" \t,;')) and row.kinds.strip()[0] == "t"
        apart = row.number > self.last + 1
        if "n" in row.kinds:
            ends = (remark and row.kinds.count("t") >= row.kinds.count("n")) or (
                apart and own.count("t") > own.count("n") + 1
            )
        elif len(row.cells) == layout.width and "t" not in own:  # a label, with all values missing
            ends = "m" not in own and (remark or apart)
        else:
            ends = "t" in row.kinds and (
                remark or apart or len(own) > 1 or len(row.cells) != layout.width
            )
            if ends and layout.label is not None and len(row.cells) == 1 and not (remark or apart):
                self.cut_off = row.text
                self.last = row.number
        if ends:
            self._reading.assume(
                f"the table was taken to end before line {row.number} ({quoted(row.text)}), and "
                f"the rest was not read; {self._reading.remedy('max_rows', 'N')}, or read on with "
                f"{self._reading.option('skip_rows', row.number - 1)}"
            )
        return bool(ends)

    def _mended(self, row: Row, values: list[complex | None]) -> list[complex | None]:
        """The values, with NaN for those that are missing if that is allowed. Or else an error."""
        layout = self._layout
        reading = self._reading
        cells = row.cells
        hint = ""
        if row.number == layout.first_line:
            options = f"{reading.option('header', True)} or {reading.option('skip_rows', 'N')}"
            hint = f" If this line is not data, use {options}."
        stray = [i for i in [*layout.empty, *range(layout.width, len(cells))] if row.cell(i)]
        shifted = layout.dialect.delimiter == SPACES and len(cells) < layout.width
        if stray or shifted or len(cells) <= max(layout.values):
            raise FormatError(
                f"this row has {len(cells)} cells where the others have {layout.width}. The table "
                f"is ragged or cut off.{hint}"
                if len(cells) != layout.width
                else f"{quoted(cells[stray[0]])} stands in a column that is otherwise empty.",
                row.number,
                stray[0] + 1 if stray else len(cells) + 1,
            )
        for i, value in zip(layout.values, values, strict=True):
            if value is None and not (reading.drop_missing and self._is_missing(cells[i])):
                raise FormatError(self._complaint(cells[i], i) + hint, row.number, i + 1)
        return [math.nan if value is None else value for value in values]

    def _complaint(self, cell: str, column: int) -> str:
        reading = self._reading
        skip = f"leave the column out with {reading.option('skip_columns', [column + 1])}"
        if self._is_missing(cell):
            what = "counts as missing" if cell in self._codes else "is not a finite number"
            what = f"{quoted(cell)} {what}" if cell else "the cell is empty"
            drop = reading.option("drop_missing", True)
            return (
                f"{what}. Fill it in, drop such rows with {drop}, or {skip}.{reading.for_missing}"
            )
        for mark in ".,":
            if _numbers.parse(cell, mark, grouped=True) is not None:
                return (
                    f"{quoted(cell)} is not written like the numbers above it. If it is right, use "
                    f"{reading.option('decimal', mark)}."
                )
        if (
            column == min(self._layout.values)
            and self._layout.label is None
            and not reading.columns
        ):
            labels = reading.option(
                "labels", column + 1 - sum(i < column for i in self._layout.empty)
            )
            return f"{quoted(cell)} is not a number. If this column holds row labels, use {labels}."
        code = f"call it missing with {reading.option('missing', [cell[:40]])}"
        return f"{quoted(cell)} is not a number. Correct it, {code}, or {skip}."

    def _without_late_text(self, matrix: NDArray) -> NDArray:
        """Leave out each such column with more text than numbers. In another, text is an error."""
        reading = self._reading
        values = self._layout.values
        names = reading.column_names or [""] * len(values)
        for i, late in sorted(self._late.items()):
            line, cell = late[0]
            j = values.index(i)
            numbers = matrix[~np.isnan(matrix[:, j]), j]
            if len(numbers) >= len(late) or len(self._late) == len(values):
                raise FormatError(self._complaint(cell, i), line, i + 1)
            called = f"{i + 1} ({quoted(names[j] or cell)})"
            reading.note(f"left out the text in column {called}")
            reading.text_columns.append(names[j] or str(i + 1))
            cells = [*map("{:g}".format, numbers[:1]), *(text for _, text in late)]
            _lookalikes.check_text_column(cells, called, i, False, reading)
        kept = [j for j, i in enumerate(values) if i not in self._late]
        reading.positions = [values[j] for j in kept]
        reading.column_names = reading.column_names and [names[j] for j in kept]
        return matrix[:, kept]

    def finish(self, taken: dict[str, list[str]]) -> NDArray:
        """`taken` are the cells of the rows that were set aside, by label."""
        matrix = self.rows.finish()
        layout = self._layout
        reading = self._reading
        if self._late:
            matrix = self._without_late_text(matrix)
        if len(matrix):
            _lookalikes.check_ends(matrix[0].tolist(), matrix.shape, self._label, reading)
        if layout.label is not None:
            reading.row_names = self._texts.get(layout.label)
        reading.is_table = True
        reading.decimal = layout.decimal
        reading.aside = {n: self._codes.column(self._texts[i]) for n, i in layout.aside.items()}
        for label, cells in taken.items():
            own = {i: cells[i] for i in layout.values if i < len(cells)}
            row = [own.get(i, "") for i in range(layout.width)]
            reading.aside_rows[label] = self._codes.column(row)
        reading.set_aside = _lists.without(reading.set_aside, taken)
        return matrix
