"""Keeping harmless underflow from the caller's `np.errstate`.

Squares of tiny entries underflow in every norm and Gram matrix, far below roundoff. LAPACK does not
report that, and a program that runs under ``np.errstate(all="raise")`` must not hear of ours.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def ignored(function: Function) -> Function:
    """A decorator for public functions.

    NumPy keeps the setting in a context variable. It is changed in a copy of the context, so
    there is nothing to restore, even after Ctrl-C.
    """

    def run(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        np.seterr(under="ignore")
        return function(*arguments, **keywords)

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return contextvars.copy_context().run(run, arguments, keywords)

    return cast(Function, wrapped)
