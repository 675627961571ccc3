"""Code that Ctrl-C cannot leave half done, and cannot get lost in.

Python runs a signal's handler in the main thread: when a Python function starts, when a C function
returns, and at the end of a loop's body.
"""

import _thread
import functools
import io
import queue
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


class _Block(io.IOBase):
    """The `__exit__` of this base class is written in C, and does nothing but call `close`."""

    close: Any


def restoring(
    change: Callable[Arguments, Generator[None]],
) -> Callable[Arguments, AbstractContextManager[Any]]:
    """Like `contextlib.contextmanager`, for a generator that undoes a setting in its `finally`.

    An `__exit__` that is written in Python can be interrupted as it starts, and would then leave
    the setting changed. Here no Python code runs between the block and the generator.
    """

    @functools.wraps(change)
    def start(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> _Block:
        block, steps = _Block(), change(*arguments, **keywords)
        block.close = steps.close
        try:
            next(steps)
        except BaseException:
            steps.close()
            raise
        return block

    return start


def in_other_thread(call: Callable[[], T]) -> T:
    """The result of a call that runs Python callbacks from C, where an interrupt is ignored."""
    outcomes: queue.SimpleQueue[T | Exception] = queue.SimpleQueue()

    def run() -> None:
        try:
            outcomes.put(call())
        except Exception as error:
            outcomes.put(error)

    try:
        _thread.start_new_thread(run, ())
    except RuntimeError:  # this platform has no threads, or none to spare
        return call()
    if isinstance(outcome := outcomes.get(), Exception):
        raise outcome
    return outcome
