"""Everything that the commands print. Text from a user or a file is always escaped."""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import click

from randqlp._support import progress
from randqlp._support.text import aligned, printable


def say(text: str = "", *, err: bool = False) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    with progress.paused():
        click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def warn(text: str) -> None:
    say(f"Warning: {text}", err=True)


def fail(text: str) -> None:
    say(f"Error: {text}", err=True)


def bar() -> AbstractContextManager[None]:
    """A progress bar, if standard error is a terminal."""
    return progress.bar(sys.stderr.isatty())


def emit_json(report: dict[str, Any]) -> None:
    click.echo(json.dumps(report, allow_nan=False))


def fields(title: str, rows: Iterable[tuple[str, str]]) -> None:
    """A title, and named values below it."""
    say(title)
    for name, value in rows:
        say(f"  {name:<18} {value}")


def table(rows: Sequence[Sequence[str]]) -> None:
    for line in aligned(rows):
        say(line)


def numbers(values: Iterable[complex]) -> str:
    return "  ".join(f"{value:.4g}" for value in values)
