"""Where a command's matrices come from, and the options that the commands share."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

from randqlp import gallery
from randqlp._cli import console
from randqlp._support import progress
from randqlp.io import _read
from randqlp.io._common import Reading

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
        "type": click.IntRange(min=1),
        "multiple": True,
        "metavar": "N",
        "help": "Leave out column N, counted from 1. It can be repeated.",
    },
    "delimiter": {"metavar": "CHAR", "help": "One character, 'tab' or 'space'."},
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "encoding": {"metavar": "NAME", "help": "Of a text file, such as cp1252."},
}


def reading_options(prefix: str = "") -> Callable[[Command], Command]:
    """The options of `read_matrix`, with a prefix for a command's second file."""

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
    return Reading(**given, vector=vector, flag=prefix)


def load(source: str, reading: Reading) -> Any:
    """The matrix that a file or a gallery name stands for. What was assumed is said at once."""
    if not source.startswith(GALLERY):
        progress.step("reading")
        matrix = _read.read(source, reading)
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
        return getattr(gallery, name.replace("-", "_"))(*([int(order)] if order else []))


def notes(reading: Reading) -> list[str]:
    return reading.notes + reading.assumptions


@contextmanager
def about(source: str) -> Iterator[None]:
    """Put the file's name before an error in what was read from it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{source}: {re.sub(r'^[ab] must', 'the matrix must', str(error))}"
        ) from error
