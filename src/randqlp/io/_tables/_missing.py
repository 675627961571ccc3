"""Cells that count as missing because the caller says so."""

import math
import re

import numpy as np

from randqlp.io._common import Column, Reading
from randqlp.io._tables import _lists, _numbers

# In a column of text, "None" and "-" may well be categories. These are what R and pandas write.
_NO_TEXT = re.compile(r"|NA|#?N/A|<NA>|NaN|nan")


def words(reading: Reading) -> frozenset[str]:
    """The codes that are not numbers. These can be known before the decimal mark is."""
    return frozenset(text for text in Codes(reading, ".").texts if _numbers.kind(text) == "t")


class Codes:
    """The caller's codes, as text and as numbers. -999 stands for -999.00 too."""

    def __init__(self, reading: Reading, decimal: str) -> None:
        self._decimal = decimal
        self._levels = reading.levels
        # Where the file has decimal commas, so may the codes.
        separator = r"(?<![0-9]),|,(?![0-9])" if decimal == "," else ","
        self.texts = {part for item in reading.missing for part in _lists.parts(item, separator)}
        self.texts |= set(reading.missing)
        self.numbers = {value for text in self.texts for value in self._value(text)}

    def _value(self, text: str) -> list[float]:
        parsed = (_numbers.parse(text, mark) for mark in (self._decimal, "."))
        return [value.real for value in parsed if value is not None and not value.imag][:1]

    def __contains__(self, cell: str) -> bool:
        if cell in self.texts or not self.numbers:
            return cell in self.texts
        return _numbers.parse(cell, self._decimal, grouped=True) in self.numbers

    def column(self, cells: list[str], *, may_be_numeric: bool = True) -> Column:
        kept = {cell for cell in set(cells) if not (_NO_TEXT.fullmatch(cell) or cell in self)}
        kept |= set(self._levels).intersection(cells) - {""}
        values = {cell: _numbers.parse(cell, self._decimal, grouped=True) for cell in kept}
        is_numeric = may_be_numeric and all(
            isinstance(value, float) and not cell.isalpha() for cell, value in values.items()
        )
        if is_numeric:
            numbers = np.array([values.get(cell, math.nan) for cell in cells])
        else:
            numbers = None
        return Column([cell if cell in kept else "" for cell in cells], numbers)
