"""Finding the BLAS, and holding it at one thread.

While tasks run, OpenBLAS is held at one thread; the last caller to finish puts the user's
setting back. Any other BLAS keeps its own threads.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found below)
from threadpoolctl import ThreadpoolController

_AVX512 = ("skylakex", "cooperlake", "sapphirerapids")


class _Library(NamedTuple):
    get_threads: Callable[[], int]
    set_threads: Callable[[int], None] | None
    kernel: str


def _setter(controller: Any) -> Callable[[int], None] | None:
    # threadpoolctl's own setter obeys only the first thread that used it.
    if controller.internal_api == "openblas" and controller.threading_layer != "openmp":
        for prefix, suffix in itertools.product(("scipy_", ""), ("", "64_", "_64")):
            name = f"{prefix}openblas_set_num_threads{suffix}"
            if (function := getattr(controller.dynlib, name, None)) is not None:
                return function
    return None


@functools.cache
def _libraries() -> tuple[_Library, ...]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    # Other wheels bring copies of their own, often set to one thread, which we never call.
    found = [each for each in found if each.prefix == "libscipy_openblas"] or found
    return tuple(
        _Library(each.get_num_threads, _setter(each), str(getattr(each, "architecture", "")))
        for each in found
    )


@functools.cache
def is_controlled() -> bool:
    """Whether the BLAS of NumPy and SciPy can be held at one thread."""
    libraries = _libraries()
    return bool(libraries) and all(each.set_threads for each in libraries)


def has_small_kernels() -> bool:
    """Whether the BLAS multiplies small real matrices without packing them first."""
    return is_controlled() and all(each.kernel.lower() in _AVX512 for each in _libraries())


class _Hold:
    """Who holds the BLAS at one thread, and the settings to go back to."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: set[object] = set()
        self.saved: list[int] = []

    def take(self, holder: object) -> None:
        with self.lock:
            self.holders.add(holder)
            if not self.saved:
                self.saved = [each.get_threads() for each in _libraries()]
                self._set([1] * len(self.saved))

    def release(self, holder: object) -> None:
        with self.lock:
            self.holders.discard(holder)
            if not self.holders:
                self._restore()

    def reset_after_fork(self) -> None:
        self.lock = threading.Lock()
        self.holders = set()
        self._restore()

    def _restore(self) -> None:
        if self.saved:
            self._set(self.saved)
            self.saved = []

    @staticmethod
    def _set(counts: list[int]) -> None:
        for library, threads in zip(_libraries(), counts, strict=True):
            if library.set_threads is not None:
                library.set_threads(threads)


_hold = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.reset_after_fork)


@contextmanager
def serial() -> Iterator[None]:
    """Hold OpenBLAS at one thread."""
    holder = object()
    try:
        if is_controlled():
            _hold.take(holder)
        yield
    finally:
        _hold.release(holder)


def thread_limit() -> int:
    """The number of threads that the user allows the BLAS."""
    with _hold.lock:
        counts = _hold.saved or [each.get_threads() for each in _libraries()]
    return max(1, min(counts, default=os.cpu_count() or 1))
