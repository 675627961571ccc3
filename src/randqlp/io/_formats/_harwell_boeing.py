"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields."""

import array
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted
from randqlp.io._streams import Lines

#: The first four lines: a title, line counts, the type and sizes, and formats.
HEADER = re.compile(r"(?i).*\n[ \t0-9]+\n[ \t]*[rcpiq][suhzr][ae][ \t0-9]+\n[ \t]*\(")

_SYMMETRIES = {"s": "symmetric", "z": "skew-symmetric", "h": "hermitian"}
_TYPE = re.compile(r"(?i)\s*([rcpiq])([suhzr])([ae])((?:\s+[0-9]{1,30}){3,4})\s*")
_FORMAT = re.compile(
    r"(?i)\((?:([-+]?[0-9]{1,2})P,?)?([0-9]{0,4})\(?(?:([-+]?[0-9]{1,2})P,?)?"
    r"(?:I|ES|EN|[EDFG])([0-9]{1,3})(?:\.([0-9]{1,2}))?(?:E[0-9])?\)?\)"
)
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_REAL = re.compile(
    r"(?i)([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([-+]?[0-9]{1,4})|([-+][0-9]{1,4}))?"
)


class _Format(NamedTuple):
    """A Fortran format such as (1P,5D16.9)."""

    per_line: int
    width: int
    decimals: int
    scale: int

    def real(self, field: str) -> float | None:
        """As Fortran reads it: the E may be left out, and so may the point."""
        match = _REAL.fullmatch(field)
        if not match:
            return None
        written = match[2] or match[3]
        exponent = int(written) if written else -self.scale
        value = float(f"{match[1]}e{exponent - (0 if '.' in field else self.decimals)}")
        return value if math.isfinite(value) else None


def read(lines: Lines, reading: Reading) -> Any:
    _, counts, sizes, formats = (_line(lines, "the header") for _ in range(4))
    match = _TYPE.fullmatch(sizes)
    if not match:
        raise FormatError(f"a type such as RUA and the sizes are due; found {quoted(sizes)}.", 3)
    field = match[1].lower()
    structure = match[2].lower()
    storage = match[3].lower()
    m, n, entries = map(int, match[4].split()[:3])
    symmetry = _SYMMETRIES.get(structure, "general")
    if storage == "e":
        raise FormatError(
            f"elemental storage (type {sizes.split()[0]}) is not supported. Use the assembled "
            "form of the matrix, whose type ends in A.",
            3,
        )
    if field == "q":
        raise FormatError("type Q keeps its values in another file. Use a file that has them.", 3)
    _common.require_dimensions(m, n, 3)
    _common.require_room(8 * n + 24 * entries, 3)
    if symmetry != "general" and m != n:
        raise FormatError(f"a {symmetry} matrix must be square, not {m} x {n}.", 3)
    layouts = _formats(formats, 2 if field == "p" else 3)
    if any(count.strip("0") for count in counts.split()[4:5]):
        _line(lines, "the header")
        reading.notes.append("left out the right-hand sides that the file also holds")

    pointers = _section(lines, "column pointers", n + 1, layouts[0], _index(entries + 1), "q")
    if pointers[0] != 1 or pointers[-1] != entries + 1 or (np.diff(pointers) < 0).any():
        raise FormatError(f"the column pointers do not rise from 1 to {entries + 1}.", lines.number)
    rows = _section(lines, "row indices", entries, layouts[1], _index(m), "q") - 1
    values = np.ones(entries)
    if field != "p":
        count = entries * (2 if field == "c" else 1)
        values = _section(lines, "values", count, layouts[2], layouts[2].real, "d")
    if field == "c":
        values = values.view(complex)
    columns = np.repeat(np.arange(n), np.diff(pointers))
    return _common.from_triplets((m, n), rows, columns, values, symmetry)


def _line(lines: Lines, section: str) -> str:
    line = lines.next()
    if line is None:
        raise FormatError(f"the file ends within {section}. It is cut off.", lines.number or None)
    return line


def _formats(line: str, count: int) -> list[_Format]:
    bracketed = re.findall(r"\((?:[^()]|\([^()]*\))*\)", re.sub(r"\s", "", line[:200]))
    matches = [match for text in bracketed[:count] if (match := _FORMAT.fullmatch(text))]
    formats = [
        _Format(int(m[2] or 1), int(m[4]), int(m[5] or 0), int(m[1] or m[3] or 0)) for m in matches
    ]
    if len(formats) < count or not all(each.per_line and each.width for each in formats):
        raise FormatError(
            f"{count} Fortran formats such as (16I5) are due; found {quoted(line)}.",
            4,
        )
    return formats


def _index(largest: int) -> Callable[[str], int | None]:
    def convert(field: str) -> int | None:
        if _INTEGER.fullmatch(field) and 1 <= int(field) <= largest:
            return int(field)
        return None

    return convert


def _section(
    lines: Lines, name: str, count: int, layout: _Format, convert: Callable[[str], Any], code: str
) -> NDArray:
    values = array.array(code)
    aligned = True
    while len(values) < count:
        line = _line(lines, f"the {name}")
        if not line.strip():
            continue
        due = min(layout.per_line, count - len(values))
        full = len(line) >= due * layout.width
        if aligned and not full and not lines.ended:
            raise FormatError(f"the file ends within the {name}. It is cut off.", lines.number)
        aligned = full
        for position, field in enumerate(_fields(line.rstrip(), due, layout.width)):
            value = convert(field)
            if value is None:
                what = f"{quoted(field)} is not valid among" if field else "a field is missing from"
                raise FormatError(f"{what} the {name}.", lines.number, position * layout.width + 1)
            values.append(value)
    return np.array(values, dtype=code)


def _fields(line: str, due: int, width: int) -> list[str]:
    """The fields of a line: by their width, or by spaces where a writer has not kept to it."""
    if len(line) != due * width:
        words = line.split()
        if len(words) == due:
            return words
    return [line[i : i + width].replace(" ", "") for i in range(0, due * width, width)]
