"""Making figures and writing them to files, with no display and no global state."""

import os
import warnings
from pathlib import Path
from typing import Any

from randqlp._support import atomic, extras
from randqlp._support.text import printable

FORMATS = (".png", ".svg", ".pdf")


def require() -> Any:
    """Matplotlib's figure module."""
    return extras.require("matplotlib.figure", "plot", "Drawing")


def new(rows: int, columns: int, title: str) -> tuple[Any, Any]:
    """A figure and its axes, flattened. The title is shown as it is, never as a formula."""
    figure = require().Figure(figsize=(4.8 * columns, 3.6 * rows + 0.4), layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    """Write a figure atomically, in the format that the file's ending names."""
    with atomic.replacing(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a file's name
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=110)
