"""Running a graph of single-threaded BLAS tasks on as many threads as the user allows.

Small LAPACK calls side by side use the cores far better than a threaded BLAS does on one
call after another. A BLAS that cannot be held at one thread gets its tasks one at a time.
"""

import functools
import heapq
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, Generic, TypeVar

from randqlp._kernels import blas, subnormals
from randqlp._support import progress

Key = TypeVar("Key")

# Waking a thread and trading the GIL with it costs about this many flops.
_FLOPS_PER_THREAD = 8e6

# No BLAS starts threads for less work than this, so there is nothing to hold back.
_UNTHREADED_FLOPS = 2**18

_inside = threading.local()


@contextmanager
def alone() -> Iterator[None]:
    """Start no threads inside the block: the caller is itself one task among many."""
    before, _inside.task = getattr(_inside, "task", False), True
    try:
        yield
    finally:
        _inside.task = before


def limit(*, uses_blas: bool = True) -> int:
    """How many tasks may run at once: the user's BLAS thread limit."""
    if getattr(_inside, "task", False) or (uses_blas and not blas.is_controlled()):
        return 1
    return blas.thread_limit()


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
        self.results: list[Any] = [None] * len(keys)
        self.left = len(keys)
        self.error: BaseException | None = None
        self.changed = threading.Condition()
        self.helping = 0

    def help(self, task: Callable[[Key], Any], flush: bool) -> None:
        """Join in from another thread, in the caller's floating-point mode, unless it is over."""
        with self.changed:
            if not self.left or self.error is not None:
                return
            self.helping += 1
        try:
            with subnormals.mode(flush), blas.serial_here():
                self.work(task)
        finally:
            with self.changed:
                self.helping -= 1
                self.changed.notify_all()

    def work(self, task: Callable[[Key], Any]) -> None:
        try:
            with alone():
                _inside.graph = self
                while (i := self._next()) is not None:
                    self.results[i] = task(self.keys[i])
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

    def join(self) -> None:
        """Wait for the helpers, through any Ctrl-C: they are inside LAPACK, on our arrays."""
        while True:
            try:
                with self.changed:
                    self.changed.wait_for(lambda: not self.helping)
                return
            except BaseException as error:
                self.error = self.error or error

    def outcome(self) -> list[Any]:
        """The results, or else the first error is raised."""
        if self.error is None:
            return self.results
        try:
            raise self.error
        finally:
            # Its traceback leads back here, and that cycle would keep every task's arrays alive.
            # Some error must stay, to turn away a helper that arrives late.
            self.error = InterruptedError()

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
    task: Callable[[Key], Any],
    keys: Sequence[Key],
    *,
    flops: float,
    needs: Callable[[Key], Iterable[Key]] | None = None,
    uses_blas: bool = True,
    breadth: int | None = None,
) -> list[Any]:
    """The result of `task` for every key, each called after the keys that it `needs`.

    `keys` is in an order that would be right for one thread. `flops` is the rough cost of
    it all, `uses_blas` says whether the tasks call the BLAS, and `breadth` is how many of them
    can usefully run at once.
    """
    if flops < _UNTHREADED_FLOPS:
        return [task(key) for key in keys]
    count = min(len(keys) if breadth is None else breadth, int(flops / _FLOPS_PER_THREAD))
    if count > 1:
        count = min(count, limit(uses_blas=uses_blas))
    with blas.serial():
        if count <= 1:
            results = []
            for key in keys:
                results.append(task(key))
                progress.advance(len(results) / len(keys))
            return results
        graph = _Graph(keys, needs)
        try:
            for _ in range(count - 1):
                submit(functools.partial(graph.help, task, subnormals.is_flushed()))
            graph.work(task)
        except BaseException as error:
            graph.stop(error)
        graph.join()
    return graph.outcome()


def run_panels(
    task: Callable[[int, int], None], panels: int, blocks: int, flops: float, lead: int = 0
) -> None:
    """Run a right-looking factorization of a matrix that is cut into `blocks` of columns.

    ``task(k, k)`` factors block k, for each k below `panels`, and ``task(k, j)`` updates the later
    block j with it. A block is factored as soon as it is up to date, ahead of the other updates.
    All the work on the first `lead` blocks comes before any on the rest.
    """

    if blocks == panels == 1:
        with blas.serial() if flops >= _UNTHREADED_FLOPS else nullcontext():
            return task(0, 0)

    def needs(key: tuple[int, int]) -> list[tuple[int, int]]:
        k, j = key
        return [(k - 1, j)] if k == j else [(k - 1, j), (k, k)]

    keys = [(k, j) for j in range(blocks) for k in range(min(j + 1, panels))]
    keys.sort(key=lambda key: (key[1] >= lead, key[0] - (key[0] == key[1]), key[1]))
    run(lambda key: task(*key), keys, flops=flops, needs=needs, breadth=blocks - 1)


def checkpoint() -> None:
    """End a long task early if its run has failed, or was interrupted."""
    if (graph := getattr(_inside, "graph", None)) is not None and graph.error is not None:
        raise InterruptedError


# A thread that has been idle for this long ends.
_IDLE_SECONDS = 0.5

Job = Callable[[], None]


class _Pool:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock, self._idle = threading.Lock(), list[queue.SimpleQueue[Job]]()

    def submit(self, job: Job) -> None:
        """Run `job`, which raises nothing, on another thread. It never queues behind other jobs."""
        with self._lock:
            if self._idle:
                return self._idle.pop().put(job)
        inbox: queue.SimpleQueue[Job] = queue.SimpleQueue()
        inbox.put(job)
        threading.Thread(target=self._serve, args=(inbox,), name="randqlp", daemon=True).start()

    def _serve(self, inbox: queue.SimpleQueue[Job]) -> None:
        while True:
            try:
                job = inbox.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    if inbox.empty():
                        if inbox in self._idle:
                            self._idle.remove(inbox)
                        return
                continue
            job()
            del job
            with self._lock:
                self._idle.append(inbox)


_pool = _Pool()
submit = _pool.submit
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget)
