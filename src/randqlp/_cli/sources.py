"""Where a command's matrices come from, and the options that the commands share."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from randqlp import gallery
from randqlp._cli import console
from randqlp._support import progress
from randqlp.io import _public, _selection
from randqlp.io._common import Reading
from randqlp.io._tables import _lists

Command = TypeVar("Command", bound=Callable[..., Any])

GALLERY = "gallery:"
_GALLERY_NAMES = [name.replace("_", "-") for name in gallery.__all__]

COUNT = click.IntRange(min=0)


class Tolerance(click.FloatRange):
    """A finite number that is not negative."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


TOLERANCE = Tolerance(min=0)

seed_option = click.option(
    "--seed",
    type=COUNT,
    default=0,
    show_default=True,
    metavar="N",
    help="Seed of the random sketch.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object only.")
levels_option = click.option(
    "--keep-levels",
    multiple=True,
    metavar="LIST",
    help="Cells such as NA that are categories, and not missing values.",
)
device_option = click.option(
    "--device", default="cpu", metavar="NAME", help="cpu, or cuda to factor on a GPU."
)


def cutoff_options(command: Command) -> Command:
    """--atol and --rtol."""
    relative = "Singular values up to this share of the largest count as zero."
    absolute = "This is added to that cutoff."
    command = click.option("--atol", type=TOLERANCE, default=0.0, metavar="X", help=absolute)(
        command
    )
    return click.option("--rtol", type=TOLERANCE, metavar="X", help=relative)(command)


_READING_OPTIONS: dict[str, dict[str, Any]] = {
    "key": {"metavar": "NAME", "help": "Which matrix to read, if the file holds several."},
    "header": {"default": None, "help": "Whether a table has a row of column names."},
    "labels": {"type": COUNT, "metavar": "N", "help": "How many columns are row labels."},
    "skip-rows": {"type": COUNT, "metavar": "N", "help": "Lines to pass over at the top."},
    "skip-columns": {
        "multiple": True,
        "metavar": "LIST",
        "help": "Columns to leave out: names, numbers from 1, and ranges, as in id,3-5,a:f.",
    },
    "columns": {"multiple": True, "metavar": "LIST", "help": "Read only these columns."},
    "skip-labels": {
        "multiple": True,
        "metavar": "LIST",
        "help": "Rows to leave out, by their labels, as in Mean,SD.",
    },
    "missing": {
        "multiple": True,
        "metavar": "LIST",
        "help": "Further cells that count as missing, as in -999,-9.99.",
    },
    "drop-missing": {"is_flag": True, "help": "Leave out the rows that have a missing value."},
    "max-rows": {"type": click.IntRange(min=1), "metavar": "N", "help": "Read at most N rows."},
    "transpose": {"is_flag": True, "help": "Exchange rows and columns, once they are read."},
    "delimiter": {"metavar": "CHAR", "help": "One character, 'tab' or 'space'."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "encoding": {"metavar": "NAME", "help": "Of a text file, such as cp1252."},
}


def reading_options(prefix: str = "") -> Callable[[Command], Command]:
    """The options of `read_table`, with a prefix for a command's second file."""

    def decorate(command: Command) -> Command:
        for name, settings in reversed(_READING_OPTIONS.items()):
            flags = f"--{prefix}{name}" + (f"/--no-{prefix}{name}" if name == "header" else "")
            if prefix:
                settings = {**settings, "help": f"Like --{name}, for {prefix[0].upper()}."}
            command = click.option(flags, **settings)(command)
        return command

    return decorate


def reading(options: dict[str, Any], prefix: str = "", *, vector: bool = False) -> Reading:
    """The reading options that were given with this prefix."""
    given = {
        name.replace("-", "_"): options[f"{prefix}{name}".replace("-", "_")]
        for name in _READING_OPTIONS
    }
    given["skip_labels"] = [label for item in given["skip_labels"] for label in _lists.parts(item)]
    given["levels"] = [
        cell for item in options.get("keep_levels", ()) for cell in _lists.parts(item)
    ]
    return Reading(**given, vector=vector, flag=prefix)


def load(source: str, reading: Reading) -> Any:
    """The matrix that a file or a gallery name stands for. What was assumed is said at once."""
    if not source.startswith(GALLERY):
        progress.step("reading")
        matrix = _public.read(source, reading)
        for assumption in reading.assumptions:
            console.warn(f"{source}: {assumption}.")
        return matrix
    name, _, order = source.removeprefix(GALLERY).partition(":")
    if name.replace("_", "-") not in _GALLERY_NAMES or not re.fullmatch(r"[0-9]{0,12}", order):
        raise ValueError(
            f"{source} is not in the gallery. Use gallery:NAME or gallery:NAME:ORDER, where NAME "
            f"is one of {', '.join(_GALLERY_NAMES)}."
        )
    progress.step("building the matrix")
    with progress.listening(None):
        matrix = getattr(gallery, name.replace("-", "_"))(*([int(order)] if order else []))
    with about(source):
        return _selection.apply(matrix, reading)


def doubt(source: str, reading: Reading, text: str) -> None:
    """Warn at once of something found after the reading, and keep it for the report's notes."""
    if text not in reading.assumptions:
        console.warn(f"{source}: {text}.")
    reading.assume(text)


def column_names(reading: Reading, count: int) -> list[str]:
    """A different name for each column. One that has none goes by its place in the file."""
    places = reading.positions or range(count)
    seen = Counter[str]()
    names = []
    for given, place in zip(reading.column_names or [""] * count, places, strict=True):
        name = given or f"column {place + 1}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def title(source: str, shape: tuple[int, ...]) -> str:
    return f"{os.path.basename(source.rstrip('/'))}, {shape[0]} x {shape[1]}"


def notes(reading: Reading) -> list[str]:
    return reading.notes + reading.assumptions


@contextmanager
def about(source: str, reading: Reading | None = None) -> Iterator[None]:
    """Put the file's name before an error in what was read from it, and any lost rows after."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = re.sub(r"^[ab] must", "the matrix must", str(error))
        if reading and reading.dropped:
            message += f" Before that, --drop-missing {' and '.join(reading.dropped)}."
        raise ValueError(f"{source}: {message}") from error
