"""Warnings that point at the caller's line."""

import inspect
import os
import warnings

from randqlp.exceptions import GradientWarning, ToleranceWarning

# Released pickles look for both warnings here.
__all__ = ["GradientWarning", "ToleranceWarning", "warn"]

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = ToleranceWarning) -> None:
    """Warn from the first frame outside this package."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
