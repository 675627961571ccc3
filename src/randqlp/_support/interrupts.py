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
    """The `__exit__` of this base class is written in C, and does nothing but call `close`.

    `__enter__` is written in Python, because Python 3.14 handles signals when one in C returns,
    before the block is protected.
    """

    close: Any
    steps: Generator[None]

    def __enter__(self) -> Any:
        try:
            next(self.steps)
        except BaseException:
            self.steps.close()
            raise


def restoring(
    change: Callable[Arguments, Generator[None]],
) -> Callable[Arguments, AbstractContextManager[Any]]:
    """Like `contextlib.contextmanager`, for a generator that undoes a setting in its `finally`.

    An `__exit__` that is written in Python can be interrupted as it starts, and would then leave
    the setting changed. Here no Python code runs between the block and the generator.
    """

    @functools.wraps(change)
    def start(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> _Block:
        block = _Block()
        block.steps = change(*arguments, **keywords)
        block.close = block.steps.close
        return block

    return start


@restoring
def holding(lock: Any) -> Generator[None]:
    """In place of ``with lock``, which Python 3.14 can interrupt just after it has the lock."""
    acquired: list[bool] = []
    try:
        acquired.extend(map(lock.acquire, [True]))  # in one step, which no interrupt can split
        yield
    finally:
        if acquired:
            lock.release()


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
