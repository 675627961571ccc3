"""A `cached_property` that takes no lock.

In Python 3.11, that of `functools` has one lock for all instances. Threads then wait for each
other's factorizations, and a child that is forked meanwhile waits for ever.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property  # noqa: TID251
else:

    class cached_property:
        def __init__(self, method: Callable[[Any], Any]) -> None:
            self.func = method
            self.__doc__ = method.__doc__
            self.__module__ = method.__module__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.func.__name__, self.func(instance))
