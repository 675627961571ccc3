"""Numbers as people and programs write them, and gathering them into an array."""

import cmath
import re
from typing import Any, NamedTuple

import numpy as np

from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common

_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_UNSIGNED = rf"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
_REAL = re.compile(rf"[-+]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED} ?(?=[-+]))?[-+]{{0,2}} ?{_UNSIGNED}[ij]\)?")
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([, '\u2019\u00a0\u202f])[0-9]{3}(?:\1[0-9]{3})*(\.[0-9]*)?"
)
_MONEY = re.compile(r"([-+]?)(?:[$\u20ac\u00a3\u00a5] ?(.+)|(.+?) ?[$\u20ac\u00a3\u00a5])")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPELLINGS = str.maketrans({"\u2212": "-", "d": "e", "D": "e", "i": "j"})

# Numbers written with 10 characters come from a program, and hardly vary in length.
_LONG_NUMBER = 10

#: Exchanges the decimal point and the decimal comma.
SWAP_MARKS = str.maketrans(".,", ",.")

_MISSING = re.compile(
    r"(?i)|[-+]?(nan|inf|infinity)|n\.?/?a\.?|<na>|null|none|nat|[-.?\u2013\u2014]+|#[a-z/0]+[!?a]"
)


class Code(str):
    """A cell of text that the caller has declared to be missing."""


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no finite value."""
    return isinstance(cell, Code) or _MISSING.fullmatch(cell) is not None


def parse(cell: str, decimal: str = ".", *, grouped: bool = False) -> complex | None:
    """The finite number in a cell, or None. `grouped` allows the other mark between thousands."""
    value = _plain(cell, decimal, grouped)
    if value is not None or not cell:
        return value
    if cell.endswith("%"):
        value = _plain(cell[:-1].strip(), decimal, grouped)
        if value is not None:
            return value / 100
    money = _MONEY.fullmatch(cell)
    if money:
        return _plain(money[1] + (money[2] or money[3]), decimal, grouped)
    return _BOOLEANS.get(cell.lower())


def kind(cell: str) -> str:
    """One letter: n for a number, t for text, m for a missing value, and a space for nothing."""
    if _REAL.fullmatch(cell) or any(parse(cell, mark, grouped=True) is not None for mark in ".,"):
        return "n"
    if not cell:
        return " "
    return "m" if is_missing(cell) else "t"


def _plain(cell: str, decimal: str, grouped: bool) -> complex | None:
    if decimal == ",":
        cell = cell.translate(SWAP_MARKS)
    cell = cell.replace("\u2212", "-")
    value: complex
    if _REAL.fullmatch(cell):
        value = float(cell.translate(_SPELLINGS))
    elif (match := _GROUPED.fullmatch(cell)) and (grouped or match[1] != ","):
        value = float(cell.replace(match[1], ""))
    elif _COMPLEX.fullmatch(cell):
        try:
            value = complex(cell.translate(_SPELLINGS).replace(" ", "").replace("+-", "-"))
        except ValueError:
            return None
    else:
        return None
    return value if cmath.isfinite(value) else None


def parse_block(lines: list[str], columns: int, **options: Any) -> NDArray | None:
    """NumPy's fast reading of non-blank lines; None unless each is `columns` finite numbers."""
    try:
        values = np.loadtxt(lines, comments=None, ndmin=2, **options)
    except (ValueError, IndexError):
        return None
    if values.shape == (len(lines), columns) and np.isfinite(values).all():
        return values
    return None


def check_ending(tail: str, line: int, reading: _common.Reading) -> None:
    """Catch a file that was cut inside its last number, as far as that can be seen.

    It has no final line end, and its last number is shorter than any of those above it.
    """
    *above, last = (
        "".join(re.findall(r"[0-9][-+.0-9eEdD]*$", text[-40:])) for text in tail.split("\n")[-20:]
    )
    above = [number for number in above if number]
    if not last or len(above) < 2 or not all("." in number for number in above):
        return
    shortest = min(map(len, above))
    message = f"the file has no final line end, and its last number, {last!r}, is short"
    if shortest >= _LONG_NUMBER and len(last) < shortest - 2:
        raise FormatError(f"{message}. It looks cut off; if it is whole, end the line.", line)
    if len(last) < shortest == max(map(len, above)):
        reading.assume(f"{message}, but was taken to be whole")


class Rows:
    """An array that grows in place, so that its memory stays near its final size."""

    def __init__(self, columns: int) -> None:
        self._array: NDArray = np.empty((0, columns))
        self.count = 0

    def extend(self, block: NDArray) -> None:
        if block.dtype.kind == "c":
            self._array = self._array.astype(complex, copy=False)
        count = self.count + len(block)
        columns = self._array.shape[1]
        if count > len(self._array):
            _common.require_room(count * columns * self._array.itemsize)
            self._array.resize((count + count // 16, columns), refcheck=False)
        self._array[self.count : count] = block
        self.count = count

    def finish(self) -> NDArray:
        self._array.resize((self.count, self._array.shape[1]), refcheck=False)
        return self._array


#: Of a long row, 200 cells show what it is like.
CELLS_JUDGED = 200


class Row(NamedTuple):
    number: int
    text: str
    cells: list[str]
    kinds: str  #: a letter for each cell

    def at(self, columns: list[int]) -> str:
        """The kinds in these columns."""
        return "".join(self.kinds[i : i + 1] or " " for i in columns)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def row_of(number: int, text: str, cells: list[str]) -> Row:
    """Far along a row, cells are taken to be numbers unless they start with a letter."""
    kinds = "".join(map(kind, cells[:CELLS_JUDGED]))
    rest = cells[CELLS_JUDGED:]
    if all(rest) and re.fullmatch(r"[-+.0-9eE]*", "".join(rest)):
        return Row(number, text, cells, kinds + "n" * len(rest))
    kinds += "".join("n" if c[-1:].isdigit() and not c[0].isalpha() else kind(c) for c in rest)
    return Row(number, text, cells, kinds)
