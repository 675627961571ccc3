"""Threads that wait a moment for further work, since starting one can take a millisecond."""

import os
import queue
import threading
from collections.abc import Callable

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
