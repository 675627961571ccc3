"""The lists in which people give columns, labels and codes, as in "id,3-5,height:age"."""

import difflib
import re
from collections.abc import Container, Sequence

from randqlp._support.text import listed
from randqlp.exceptions import FormatError
from randqlp.io._common import Reading, quoted

Names = list[str] | None

_QUOTED = r"""\s*(?:"([^"]*)"|'([^']*)')\s*"""


class Name(str):
    """An item that stands for one column, and is a position only if no column has that name."""


def parts(text: str, separator: str = ",") -> list[str]:
    """The items between the matches of a pattern. One in quotes may hold it, and is a `Name`."""
    pattern = rf"(?:{_QUOTED}(?=,|$)|((?:(?!{separator}).)+))"
    return [
        bare.strip() if bare else Name(double or single)
        for double, single, bare in re.findall(pattern, text)
        if not bare.isspace()
    ]


def without(items: Sequence[str], found: Container[str]) -> list[str]:
    """The items of these lists that have not been found."""
    lists = ([item] if isinstance(item, Name) or item in found else parts(item) for item in items)
    return [item for each in lists for item in each if item not in found]


def numbers(items: Sequence[int | str]) -> set[int]:
    """The items that are plain column numbers."""
    return {int(item) for item in items if re.fullmatch(r"[0-9]{1,18}", str(item))}


def suggestion(item: str, names: Sequence[str]) -> str:
    """The name that was probably meant, or else all of them."""
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(item.casefold(), folded, 1)
    if near:
        return f"Did you mean {quoted(folded[near[0]])}?"
    return f"They are {listed([*map(quoted, filter(None, names))])}."


class Columns:
    """Finds the positions, counted from 0, that items stand for in a file of this width."""

    def __init__(self, names: Names, width: int, reading: Reading) -> None:
        self._names = names or []
        self._width = width
        self._reading = reading

    def find(self, items: Sequence[int | str], within: Sequence[int] | None = None) -> list[int]:
        """A range takes only the positions `within`."""
        if not items:
            return []
        places: list[int] = []
        allowed = set(range(self._width) if within is None else within)
        for item in items:
            one = self._one(item)
            if one is not None:
                places.append(one)
            elif not isinstance(item, str) or isinstance(item, Name):
                raise self._absent(str(item))
            elif (many := self._range(item)) is not None:
                places += [i for i in many if i in allowed]
            elif (pieces := parts(item)) and pieces != [item]:
                places += self.find(pieces, within)
            else:
                raise self._absent(item)
        return list(dict.fromkeys(places))

    def called(self, i: int) -> str:
        if self._names and self._names[i]:
            return self._names[i]
        return f"column {i + 1}"

    def _one(self, item: int | str, *, warn: bool = True) -> int | None:
        """A number counts the file's columns. Past their end it may still be a name, as 2024 is."""
        text = str(item)
        names = self._names
        is_name = isinstance(item, Name) and text in names
        if numbers([item]) and 1 <= int(item) <= self._width and not is_name:
            if warn and isinstance(item, str) and text in names and names[int(item) - 1] != text:
                self._reading.assume(
                    f"{text} was taken as a position, which is that of the column named "
                    f"{quoted(names[int(item) - 1])}; for the column named {text}, write "
                    f"'\"{text}\"' with both pairs of quotes"
                )
            return int(item) - 1
        if names.count(text) > 1:
            places = ", ".join(str(i + 1) for i, name in enumerate(names) if name == text)
            raise FormatError(
                f"columns {places} are all named {quoted(text)}. Give a number instead."
            )
        return names.index(text) if text in names else None

    def _range(self, item: str) -> range | None:
        """With a colon, the ends are names if each can be."""
        for mark in re.finditer(r"[-:]|\.\.", item):
            given = [_unquoted(end) for end in (item[: mark.start()], item[mark.end() :])]
            if mark[0] == ":" and all(end in self._names for end in given if end):
                given = [*map(Name, given)]
            ends = given[0] or 1, given[1] or self._width
            first, last = (self._one(end, warn=False) for end in ends)
            if first is not None and last is not None and first <= last:
                self.find(ends)  # for its warnings
                return range(first, last + 1)
        return None

    def _absent(self, item: str) -> FormatError:
        if numbers([item]) or not self._names:
            unnamed = "" if self._names else ", with no names"
            return FormatError(
                f"it has {self._width} columns{unnamed}, so there is no column {item}."
            )
        return FormatError(f"no column is named {quoted(item)}. {suggestion(item, self._names)}")


def _unquoted(text: str) -> str:
    match = re.fullmatch(_QUOTED, text)
    return Name(match[1] or match[2] or "") if match else text.strip()


def chosen(
    names: Names, width: int, numeric: list[int], reading: Reading
) -> tuple[list[int], dict[str, int]]:
    """The columns of the matrix in the order asked for, and those to set aside, by name."""
    columns = Columns(names, width, reading)
    aside = [] if reading.transpose else columns.find(reading.set_aside)
    values = columns.find(reading.columns, numeric) if reading.columns else numeric
    skipped = set(columns.find(reading.skip_columns))
    values = [i for i in values if i not in skipped and i not in aside]
    if not values:
        raise FormatError("no column of numbers is left.")
    others = sorted(skipped.union(numeric).difference(values, aside))
    if others:
        called = [f"{i + 1} ({quoted(names[i])})" if names else str(i + 1) for i in others]
        reading.note(f"left out column {listed(called)}, as asked")
    if not reading.transpose:
        reading.last_was_aside = len(columns.find(reading.set_aside[:-1])) == len(aside)
        reading.set_aside = []
    titles = [*map(columns.called, aside)]
    return values, {
        title if titles.count(title) == 1 else f"{title} (column {i + 1})": i
        for title, i in zip(titles, aside, strict=True)
    }
