"""Warnings that point at the caller's line."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ToleranceWarning(UserWarning, RuntimeWarning):
    """A requested accuracy was not reached."""


class UnitsWarning(UserWarning):
    """A direction was dropped, or digits were lost, because of the units of a column or a row."""


class GradientWarning(UserWarning, RuntimeWarning):
    """A derivative was asked for where there is none."""


def warn(message: str, category: type[Warning] = ToleranceWarning) -> None:
    """Warn from the first frame outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
