"""Running a graph of single-threaded BLAS tasks on as many threads as the user allows.

Small LAPACK calls side by side use the cores far better than a threaded BLAS does on one
call after another. While tasks run, OpenBLAS is held at one thread; the last caller to
finish puts the user's setting back. Any other BLAS keeps its own threads, and gets its
tasks one at a time.
"""

import functools
import heapq
import itertools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found below)
from threadpoolctl import ThreadpoolController

from randqlp._support import progress

Key = TypeVar("Key", bound=Hashable)

# Starting a thread and trading the GIL with it costs about this many flops.
_FLOPS_PER_THREAD = 1.5e7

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
def controls_blas() -> bool:
    """Whether the BLAS of NumPy and SciPy can be held at one thread."""
    libraries = _libraries()
    return bool(libraries) and all(each.set_threads for each in libraries)


def has_small_kernels() -> bool:
    """Whether the BLAS multiplies small real matrices without packing them first."""
    return controls_blas() and all(each.kernel.lower() in _AVX512 for each in _libraries())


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
_inside = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_hold.reset_after_fork)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold OpenBLAS at one thread."""
    holder = object()
    try:
        if controls_blas():
            _hold.take(holder)
        yield
    finally:
        _hold.release(holder)


@contextmanager
def alone() -> Iterator[None]:
    """Start no threads inside the block: the caller is itself one task among many."""
    before, _inside.task = getattr(_inside, "task", False), True
    try:
        yield
    finally:
        _inside.task = before


def limit(*, blas: bool = True) -> int:
    """How many tasks may run at once: the user's BLAS thread limit."""
    if getattr(_inside, "task", False) or (blas and not controls_blas()):
        return 1
    with _hold.lock:
        counts = _hold.saved or [each.get_threads() for each in _libraries()]
    return max(1, min(counts, default=os.cpu_count() or 1))


def spans(stop: int, width: int, start: int = 0) -> list[slice]:
    """Consecutive slices of `width` that cover start..stop."""
    return [slice(i, min(i + width, stop)) for i in range(start, stop, max(width, 1))]


def even_spans(stop: int, pieces: int) -> list[slice]:
    """At most `pieces` slices of nearly equal length that cover 0..stop."""
    pieces = max(1, min(pieces, stop))
    edges = [stop * i // pieces for i in range(pieces + 1)]
    return [slice(a, b) for a, b in itertools.pairwise(edges) if a < b]


class _Graph(Generic[Key]):
    """Hands out tasks whose prerequisites are done, earliest in the list first."""

    def __init__(self, keys: Sequence[Key], needs: Callable[[Key], Iterable[Key]] | None) -> None:
        self.keys = keys
        self.waiting = [0] * len(keys)
        self.followers: list[list[int]] = [[] for _ in keys]
        if needs is not None:
            position = {key: i for i, key in enumerate(keys)}
            for i, key in enumerate(keys):
                for earlier in {position[each] for each in needs(key) if each in position}:
                    self.waiting[i] += 1
                    self.followers[earlier].append(i)
        self.ready = [i for i, count in enumerate(self.waiting) if count == 0]
        self.left = len(keys)
        self.error: BaseException | None = None
        self.changed = threading.Condition()

    def work(self, task: Callable[[Key], None]) -> None:
        try:
            with alone():
                _inside.graph = self
                while (i := self._next()) is not None:
                    task(self.keys[i])
                    self._finish(i)
                    progress.advance(1 - self.left / len(self.keys))
        except BaseException as error:  # Ctrl-C too: the other threads must stop
            self.stop(error)
        finally:
            _inside.graph = None

    def stop(self, error: BaseException) -> None:
        with self.changed:
            self.error = self.error or error
            self.changed.notify_all()

    def _next(self) -> int | None:
        with self.changed:
            while self.left and self.error is None:
                if self.ready:
                    return heapq.heappop(self.ready)
                self.changed.wait()
        return None

    def _finish(self, i: int) -> None:
        with self.changed:
            self.left -= 1
            for follower in self.followers[i]:
                self.waiting[follower] -= 1
                if self.waiting[follower] == 0:
                    heapq.heappush(self.ready, follower)
            self.changed.notify_all()


def run(
    task: Callable[[Key], None],
    keys: Sequence[Key],
    *,
    flops: float,
    needs: Callable[[Key], Iterable[Key]] | None = None,
    blas: bool = True,
    breadth: int | None = None,
) -> None:
    """Call `task` on every key, each after the keys that it `needs`.

    `keys` is in an order that would be right for one thread. `flops` is the rough cost of
    it all, `blas` says whether the tasks call the BLAS, and `breadth` is how many of them
    can usefully run at once.
    """
    count = min(len(keys) if breadth is None else breadth, int(flops / _FLOPS_PER_THREAD))
    if count > 1:
        count = min(count, limit(blas=blas))
    with serial_blas():
        if count <= 1:
            for done, key in enumerate(keys, 1):
                task(key)
                progress.advance(done / len(keys))
            return
        graph = _Graph(keys, needs)
        helpers = []
        try:
            for _ in range(count - 1):
                helper = threading.Thread(target=graph.work, args=(task,), name="randqlp")
                helper.start()
                helpers.append(helper)
            graph.work(task)
        except BaseException as error:
            graph.stop(error)
        for helper in helpers:
            helper.join()
    if graph.error is not None:
        raise graph.error


def checkpoint() -> None:
    """End a long task early if its run has failed, or was interrupted."""
    if (graph := getattr(_inside, "graph", None)) is not None and graph.error is not None:
        raise InterruptedError


def each_span(
    task: Callable[[slice], None], parts: Sequence[slice], *, flops: float, blas: bool = True
) -> None:
    """Call `task` on independent slices."""
    run(lambda i: task(parts[i]), range(len(parts)), flops=flops, blas=blas)
