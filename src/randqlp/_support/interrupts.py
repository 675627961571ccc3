"""Code that Ctrl-C cannot leave half done, and cannot get lost in.

Python runs a signal's handler in the main thread: when a Python function starts, when a C function
returns, and at the end of a loop's body.
"""

import _thread
import functools
import io
import queue
import signal
import traceback
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from types import FrameType
from typing import Any, ParamSpec, TypeVar

from randqlp._support import memory

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

# The packages whose code runs, and whose exceptions can be raised, inside one of our calls.
_LIBRARIES = "builtins", "ctypes", "numpy", "scipy", "randqlp"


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


def is_interrupt(error: BaseException) -> bool:
    """Whether `error` did not come from the work, but was raised into it, as a timeout is.

    It may be of any class, and must reach the program. A signal's handler leaves its frame in the
    traceback. `PyThreadState_SetAsyncExc` leaves none, but its class is unknown to the code that
    appears to have raised it.
    """
    if isinstance(error, TimeoutError) or not isinstance(error, Exception):
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any(map(_is_handler, frames[1:], frames)):
        return True
    raised_in = frames[-1].f_globals.get("__name__", "")
    return _is_library(raised_in) and not _is_library(type(error).__module__)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _is_handler(frame: FrameType, interrupted: FrameType) -> bool:
    """A handler is passed the frame that it interrupts. If it drops that, it is still installed."""
    for value in frame.f_locals.values():
        if any(each is interrupted for each in (value if type(value) is tuple else [value])):
            return True
    installed = map(signal.getsignal, signal.valid_signals())
    return any(getattr(handler, "__code__", None) is frame.f_code for handler in installed)


def start_thread(function: Callable[..., Any], *arguments: Any) -> bool:
    """Start a thread, and return False if there is none to spare, as when Python 3.12 exits."""
    if not memory.has_addresses(memory.THREAD_ADDRESSES):
        return False
    try:
        _thread.start_new_thread(function, arguments)
    except RuntimeError as error:
        if is_interrupt(error):
            raise
        return False
    return True


def in_other_thread(call: Callable[[], T]) -> T:
    """The result of a call that runs Python callbacks from C, where an interrupt is ignored."""
    outcomes: queue.SimpleQueue[T | Exception] = queue.SimpleQueue()

    def run() -> None:
        try:
            outcomes.put(call())
        except Exception as error:
            outcomes.put(error)

    if not start_thread(run):
        return call()
    outcome = outcomes.get()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
