"""The warnings and errors that randqlp raises, for `warnings.filterwarnings` and ``except``.

All other errors are Python's `ValueError`, `TypeError`, `OSError` and `ImportError`, or NumPy's
`LinAlgError`.
"""

__all__ = [
    "AssumptionWarning",
    "FitWarning",
    "FormatError",
    "GradientWarning",
    "ToleranceWarning",
    "TooLargeError",
    "UnitsWarning",
]


class ToleranceWarning(UserWarning, RuntimeWarning):
    """The accuracy that was asked for was not reached."""


class UnitsWarning(UserWarning):
    """A direction was dropped, or digits were lost, because of the units of a column or a row."""


class GradientWarning(UserWarning, RuntimeWarning):
    """A derivative was asked for where there is none."""


class FitWarning(UserWarning):
    """The data do not determine part of a fit: a standard error, a prediction or a score."""


class AssumptionWarning(UserWarning):
    """A file could be read in more than one way. The message says which way was taken."""


class TooLargeError(MemoryError, ValueError):
    """The work was refused for its size. Nothing has been allocated."""


class FormatError(ValueError):
    """A file cannot be read. `line` and `column` count from 1, and are None if they are unknown."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.line = line
        self.column = column

    def located(self, name: str) -> str:
        """The message, after the name of the file and the place in it."""
        place = {"line": self.line, "column": self.column}
        return name + "".join(f", {word} {n}" for word, n in place.items() if n) + f": {self}"
