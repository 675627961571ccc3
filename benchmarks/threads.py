"""The full factorization on other kinds of BLAS, and a calculation for more cores."""

import contextlib
import ctypes
import functools
import heapq
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from threadpoolctl import ThreadpoolController

from randqlp import qlp
from randqlp._kernels import blas, lapack, scheduler
from randqlp._support.tuning import tuning

import harness
from harness import gaussian, options, race, report


@contextlib.contextmanager
def _finding(libraries: tuple[blas.Library, ...]) -> Iterator[None]:
    with mock.patch.object(blas, "_libraries", return_value=libraries):
        blas.is_controlled.cache_clear()
        yield
    blas.is_controlled.cache_clear()


def unknown() -> None:
    """n = 3000, all formed, as if threadpoolctl found no BLAS, which then keeps its threads."""
    A = gaussian(3000, 3000)

    def blind() -> Any:
        with _finding(()):
            return tuple(qlp(A))

    report(
        "qlp, n = 3000, with no BLAS found",
        race({"ours": blind, "ours as usual": lambda: tuple(qlp(A))}),
    )


def mkl() -> None:
    """n = 3000, all formed, with the kernels bound to --library, such as libmkl_rt.so.3."""
    if options.library is None:
        print("skipped: pip install mkl, and pass its libmkl_rt as --library")
        return
    runtime, A = ctypes.CDLL(options.library), gaussian(3000, 3000)
    runtime.MKL_Get_Max_Threads()
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    print("MKL", *(each.version for each in found if each.internal_api == "mkl"))

    @functools.cache
    def bind(name: str, count: int) -> Any:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(
            (f"{name}_", runtime)
        ), ctypes.c_int

    def bound(libraries: tuple[blas.Library, ...], call: Callable[[], Any]) -> Any:
        with _finding(libraries), mock.patch.object(lapack, "_bind", bind):
            return call()

    def svd() -> None:
        n, call = len(A), lapack._call  # noqa: SLF001
        a, U, Vh = (np.array(A, order="F") for _ in range(3))
        work, integers = np.empty(5 * n * n), np.empty(8 * n, np.int32)
        call(
            "gesdd",
            14,
            (a,),
            b"S",
            n,
            n,
            a,
            np.empty(n),
            U,
            Vh,
            work,
            len(work),
            integers,
            integers,
        )

    held = tuple(map(blas.library, found))
    calls = {
        "ours": lambda: bound(held, lambda: tuple(qlp(A))),
        "on MKL's own threads": lambda: bound((), lambda: tuple(qlp(A))),
        "on OpenBLAS": lambda: tuple(qlp(A)),
        "MKL's SVD": lambda: bound((), svd),
    }
    report("on MKL, as a task graph", race(calls))


def _makespan(seconds: list[float], graph: Any, threads: int) -> float:
    """When the scheduler would finish tasks of these lengths."""
    now, running = 0.0, list[tuple[float, int]]()
    while graph.ready or running:
        while graph.ready and len(running) < threads:
            i = heapq.heappop(graph.ready)
            heapq.heappush(running, (now + seconds[i], i))
        now, i = heapq.heappop(running)
        graph._finish(i)  # noqa: SLF001
    return now


def _calculated(A: np.ndarray, cores: int) -> Counter[str]:
    """Run the tasks for this many cores one at a time, and work out each graph's time."""
    spans, inside, real = Counter[str](), [0.0], scheduler.run

    def run(
        task: Any, keys: Any, *, flops: float, needs: Any = None, breadth: Any = None, **_: Any
    ) -> Any:
        if limit() == 1 and cores > 1:
            return real(task, keys, flops=0)
        results, seconds, entered = [], [], time.perf_counter()
        with blas.serial(), scheduler.alone():
            for key in keys:
                start = time.perf_counter()
                results.append(task(key))
                seconds.append(time.perf_counter() - start)
        worth = int(flops / tuning.flops_per_thread)
        threads = max(min(cores, worth, len(keys) if breadth is None else breadth), 1)
        name = f"{task.__module__.rpartition('.')[2]}.{task.__qualname__.partition('.<')[0]}"
        spans[name] += _makespan(seconds, scheduler._Graph(keys, needs), threads)  # noqa: SLF001
        inside[0] += time.perf_counter() - entered
        spans["work"] += sum(seconds)
        return results

    limit = scheduler.limit
    with (
        mock.patch.object(scheduler, "run", run),
        mock.patch.object(blas, "thread_limit", return_value=cores),
    ):
        start = time.perf_counter()
        tuple(qlp(A))
        spans["outside any task"] = time.perf_counter() - start - inside[0]
    spans["work"] += spans["outside any task"]
    return spans


def cores() -> None:
    """Calculated, not measured: n = 4000, all formed. Memory and the GIL are taken not to bind."""
    A, alone = gaussian(4000, 4000), None
    for count in 2, 8, 32:
        spans = _calculated(A, count)
        alone = alone or spans["work"]
        del spans["work"]
        longest = ", ".join(f"{name} {t / spans.total():.0%}" for name, t in spans.most_common(5))
        harness.note(f"{count} cores", f"{alone / spans.total():.1f} times as fast as one")
        print(f"    {longest}")


if __name__ == "__main__":
    harness.main(__doc__, [unknown, mkl, cores], library={"help": "the path of MKL's runtime"})
