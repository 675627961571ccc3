"""Matrix Market files.

The entries go through `numpy.loadtxt`. `scipy.io.mmread` is faster, but ignores whatever
follows the part of a line that it can use: it reads "1,5" as 1.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common
from randqlp.io._common import Reading, quoted
from randqlp.io._streams import Lines
from randqlp.io._tables import _numbers

BANNER = re.compile(r"\s*%+\s*matrixmarket\b", re.IGNORECASE)

_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)

# The numbers that make up one value.
_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}


class _Header(NamedTuple):
    shape: tuple[int, int]
    sparse: bool
    symmetry: str
    entries: int
    columns: int  # numbers on a line


def read(lines: Lines, reading: Reading) -> Any:
    header = _header(lines)
    table = _entries(lines, header, reading)
    first = 2 if header.sparse else 0
    values = table[:, first] if header.columns > first else np.ones(len(table))
    if header.columns - first == 2:
        values = np.ascontiguousarray(table[:, first:]).view(complex)[:, 0]
    if header.sparse:
        rows, columns = table[:, :2].astype(np.int64).T - 1
        return _common.from_triplets(header.shape, rows, columns, values.copy(), header.symmetry)
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    # The lower triangle is stored by columns, which is the transpose's upper by rows.
    matrix = np.zeros(header.shape, values.dtype)
    stored = np.tri(len(matrix), k=-(header.symmetry == "skew-symmetric"), dtype=bool).T
    matrix[stored] = _common.MIRRORS[header.symmetry](values)
    matrix.T[stored] = values
    return matrix


def _header(lines: Lines) -> _Header:
    while (banner := lines.next()) is not None and not banner.strip():
        pass
    match = BANNER.match(banner or "")
    if banner is None or not match:
        raise FormatError(
            "the Matrix Market banner is missing, so its layout and symmetry are unknown. Add a "
            "first line such as '%%MatrixMarket matrix coordinate real general'.",
            lines.number or None,
        )
    words = banner[match.end() :].lower().split()
    choices = ["matrix"], ["coordinate", "array"], [*_FIELDS], ["general", *_common.MIRRORS]
    for word, allowed in zip([*words, "", "", "", ""], choices, strict=False):
        if word not in allowed:
            message = f"the banner has {quoted(word)} where it needs {' or '.join(allowed)}."
            raise FormatError(message, lines.number)
    sparse = words[1] == "coordinate"
    field = words[2]
    symmetry = words[3]
    if field == "pattern" and not sparse:
        raise FormatError("a pattern matrix must have the coordinate layout.", lines.number)

    while (line := lines.next()) is not None and not line.partition("%")[0].strip():
        pass
    sizes = (line or "").partition("%")[0].split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch(r"\+?[0-9]{1,30}", size) for size in sizes):
        due = "rows, columns and entries" if sparse else "rows and columns"
        raise FormatError(
            f"the numbers of {due} are due, but found {quoted(line or '')}.", lines.number
        )
    m = int(sizes[0])
    n = int(sizes[1])
    _common.require_dimensions(m, n, lines.number)
    if symmetry != "general" and m != n:
        raise FormatError(f"a {symmetry} matrix must be square, not {m} x {n}.", lines.number)
    entries = int(sizes[2]) if sparse else m * n
    columns = 2 * sparse + _FIELDS[field]
    _common.require_room(8 * entries * columns, lines.number)
    if not sparse and symmetry != "general":
        entries = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    return _Header((m, n), sparse, symmetry, entries, columns)


def _entries(lines: Lines, header: _Header, reading: Reading) -> NDArray:
    table = _numbers.Rows(header.columns)
    last = lines.number
    for first, block in lines.rest():
        text = block.rstrip().split("\n")
        last = first + len(text) - 1
        room = header.entries - table.count
        if "%" in block:
            text = [line.partition("%")[0] for line in text]
        filled = [line for line in text if line.strip()]
        if not filled:
            continue
        if len(filled) <= room:
            values = _numbers.parse_block(filled, header.columns)
        else:
            values = None
        if values is None or not _indices_fit(values, header):
            values = _line_by_line(text, first, header, room)
        table.extend(values)
    if table.count < header.entries:
        raise FormatError(
            f"the file ends after {table.count} entries, but its header claims "
            f"{header.entries}. It is cut off, or the header is wrong.",
            last,
        )
    _numbers.check_ending(lines.tail, last, reading)
    return table.finish()


def _indices_fit(values: NDArray, header: _Header) -> bool:
    if not header.sparse:
        return True
    indices = values[:, :2]
    return bool(np.all((indices >= 1) & (indices <= header.shape) & (indices % 1 == 0)))


def _line_by_line(text: list[str], first: int, header: _Header, room: int) -> NDArray:
    """The slow reading, which takes Fortran's exponents too and finds what is wrong."""
    rows: list[list[float]] = []
    for number, line in enumerate(text, first):
        cells = line.split()
        if not cells:
            continue
        if len(rows) == room:
            raise FormatError(
                f"the header claims {header.entries} entries, but more follow.", number
            )
        if len(cells) != header.columns:
            message = f"an entry is {header.columns} numbers, but this line has {len(cells)}."
            raise FormatError(message, number, min(len(cells), header.columns) + 1)
        rows.append([])
        for column, cell in enumerate(cells):
            value = float(cell) if _INFINITY.fullmatch(cell) else _numbers.parse(cell)
            if not isinstance(value, float):
                raise FormatError(f"{quoted(cell)} is not a number.", number, column + 1)
            if (
                header.sparse
                and column < 2
                and (value % 1 or not 1 <= value <= header.shape[column])
            ):
                message = f"the index {quoted(cell)} is not in 1..{header.shape[column]}."
                raise FormatError(message, number, column + 1)
            rows[-1].append(value)
    return np.array(rows).reshape(-1, header.columns)
