"""Excel and OpenDocument workbooks. A sheet is read by the rules of a text table."""

import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from randqlp._support import extras
from randqlp._support.types import NDArray
from randqlp.exceptions import FormatError
from randqlp.io import _common, _streams
from randqlp.io._common import Reading, quoted
from randqlp.io._tables import _table

#: A zip archive with one of these members is a workbook.
MEMBERS = {"xl/workbook.xml", "mimetype"}

# What a cell takes in calamine and then in Python. A sheet is held whole, empty cells and all.
_BYTES_PER_CELL = 64

_BLOCK_CELLS = 2**16
_BLOCK_BYTES = 2**22


def read(path: str, reading: Reading) -> NDArray:
    calamine = extras.require("python_calamine", "tables", "Reading a workbook")
    if zipfile.is_zipfile(path):
        _check_size(path)
    try:
        with open(path, "rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            names = [name for name in book.sheet_names if reading.key in (None, name)]
            sheets = {name: _rows(book, name) for name in names}
            described = {name: quoted(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise FormatError(f"it is not a workbook that can be read ({error}).") from None
    fit = [
        name
        for name, rows in sheets.items()
        if any(type(c) in (int, float) for row in rows for c in row)
    ]
    if not described:
        raise FormatError("it holds no sheets.")
    rows = sheets[_common.pick(described, fit or names[:1], reading)]
    reading.delimiter = "\t"
    if not any(
        type(cell) is str and re.search(r"[0-9],[0-9]", cell) for row in rows[:200] for cell in row
    ):
        reading.decimal = reading.decimal or "."
    return _table.read(_streams.Lines(_as_text(rows)), reading)


def _rows(book: Any, name: str) -> list[list[Any]]:
    # calamine 0.12 warns unless it is given `load_merged_cells`, which older ones refuse.
    # The values are the same either way.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default load_merged_cells", DeprecationWarning)
        sheet = book.get_sheet_by_name(name)
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    return rows


def _cell(value: Any) -> str:
    if type(value) is float:
        return repr(value).removesuffix(".0")
    text = " ".join(str(value).split())
    return '"{}"'.format(text.replace('"', '""')) if '"' in text else text


def _as_text(rows: list[list[Any]]) -> Iterator[tuple[int, str]]:
    height = _BLOCK_CELLS // max(len(rows[0]) if rows else 1, 1) + 1
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        yield first + 1, "".join("\t".join(map(_cell, row)) + "\n" for row in block)


def _check_size(path: str) -> None:
    """The limit on expansion, and the room for the rectangle that the cells span."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        _streams.require_modest(size, os.path.getsize(path))
        for name in archive.namelist():
            rows = columns = 0
            with archive.open(name) as stream:
                for block in _filled_cells(stream) if "worksheets/" in name else ():
                    for letters in set(re.findall(rb""" r=["']([A-Z]+)""", block)):
                        columns = max(
                            columns, sum((c - 64) * 26**i for i, c in enumerate(letters[:9][::-1]))
                        )
                    numbers = set(re.findall(rb""" r=["'][A-Z]*([0-9]{1,18})""", block))
                    rows = max(rows, *map(int, numbers), 0)
            _common.require_room(rows * columns * _BYTES_PER_CELL)


def _filled_cells(stream: IO[bytes]) -> Iterator[bytes]:
    """A sheet's XML in blocks, without the cells and rows that have only a format."""
    rest = b""
    while True:
        more = stream.read(_BLOCK_BYTES)
        block = rest + more
        if not block:
            return
        # The last row that begins here may end in the next block.
        end = block.rfind(b"<row", len(rest) + 1)
        if end < 0:
            end = len(block)
        rest = block[end:]
        block = block[:end]
        for tag in b"c", b"row":
            block = re.sub(rb"<(\w+:)?%b [^<>]*(/>|>\s*</(\w+:)?%b>)" % (tag, tag), b"", block)
        yield block
