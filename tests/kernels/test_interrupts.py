"""No interrupt, at any moment, may be lost, crash the interpreter, or leave a setting changed."""

import contextlib
import gc
import inspect
import itertools
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

import randqlp
from randqlp import gallery, linalg
from randqlp._kernels import blas, scheduler, subnormals
from randqlp._support import interrupts

from helpers import gaussian, incidence
from matrices import seeds

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal"),
    # An interrupt can fall between `open` and its `with`. Python then closes the file itself.
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]


@pytest.fixture(autouse=True)
def no_collections():
    """They would run the callbacks of other libraries, in which Python ignores any error."""
    gc.disable()
    yield
    gc.enable()


def settings():
    threads = [each.get_threads() for each in blas._libraries()]
    return threads, scheduler.limit(), subnormals.is_flushed(), bool(np.float64(1e-310) * 2 > 0)


def is_start(frame, event):
    """A profiler also sees a generator being closed, where Python handles no signal."""
    return event == "call" and not frame.f_code.co_flags & inspect.CO_GENERATOR


def is_interrupted_at(moment, call):
    """Raise at this one of the places where Python would run a signal's handler, if any."""
    places, fired = itertools.count(), []

    def profile(frame, event, argument):
        if (is_start(frame, event) or event == "c_return") and next(places) == moment:
            fired.append(f"{frame.f_code.co_qualname}, line {frame.f_lineno}")
            raise KeyboardInterrupt

    before = settings()
    try:
        with np.errstate():  # NumPy's own setting has no such guard
            sys.setprofile(profile)
            call()
            sys.setprofile(None)
    except KeyboardInterrupt:
        assert settings() == before, fired  # while the traceback is still alive
        return True
    assert not fired, f"lost in {fired}"
    return False


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.usefixtures("two_threads")
def test_at_every_place_in_a_threaded_run(fails, monkeypatch):
    if not blas.is_controlled():  # it would get its tasks one at a time
        monkeypatch.setattr(scheduler, "limit", lambda uses_blas=True: 2)

    def task(key):
        time.sleep(1e-4)
        if fails and key == 2:
            raise ZeroDivisionError

    def run():
        try:
            with subnormals.flushed():
                scheduler.run(task, range(4), flops=1e12, needs=lambda key: [key - 2])
        except ZeroDivisionError:
            pass

    assert sum(is_interrupted_at(moment, run) for moment in range(400)) > 50
    assert not is_interrupted_at(400, run)


def test_at_every_place_in_a_hook(any_gain):
    def small_call():
        np.linalg.svdvals(np.eye(3))

    with randqlp.accelerate() as report:
        assert sum(is_interrupted_at(moment, small_call) for moment in range(200)) > 20
        np.linalg.svdvals(gaussian(5000, 40))
    assert "randqlp took 1 of" in str(report)


def test_no_lock_stays_held():
    lock = threading.Lock()

    def hold():
        with interrupts.holding(lock):
            assert lock.locked()

    for moment in itertools.count():
        was_interrupted = is_interrupted_at(moment, hold)
        assert not lock.locked()
        if not was_interrupted:
            break
    assert moment > 3


KERNEL, SQUARE, TALL = gallery.blur(420), gaussian(420, 420), gaussian(4000, 60)
GRID = incidence(20, 20)
CALLS = [
    lambda: linalg.null_space(KERNEL),
    lambda: linalg.lstsq(KERNEL, SQUARE[0], 1e-7),
    lambda: linalg.matrix_rank(SQUARE),
    lambda: linalg.pinv(TALL),
    lambda: linalg.svdvals(TALL),
    lambda: tuple(randqlp.qlp(SQUARE)),
    lambda: randqlp.svd(KERNEL, rank=10),
    lambda: randqlp.regress(TALL, TALL[:, 0] ** 2, intercept=True),
    lambda: linalg.svds(scipy.sparse.csr_array(GRID), 2),
    lambda: linalg.lstsq(GRID, np.ones(GRID.shape[0])),
    lambda: linalg.svds(GRID, 2, which="SM"),
    lambda: randqlp.regress(GRID, np.cos(np.arange(GRID.shape[0])), intercept=True),
]


@pytest.mark.slow
def test_as_each_function_starts(always_sparse):
    """C code that calls Python, as NumPy's conversions do, may ignore its errors."""
    seen = set()

    def profile(frame, event, argument):
        place = frame.f_code, frame.f_back.f_code, frame.f_back.f_lineno
        if is_start(frame, event) and place not in seen:
            seen.add(place)
            fired.append(f"{frame.f_code.co_qualname}, called from {frame.f_back.f_code.co_name}")
            raise KeyboardInterrupt

    for call in CALLS:
        call()
        while True:
            fired = []
            with contextlib.suppress(KeyboardInterrupt), np.errstate():
                sys.setprofile(profile)
                call()
                sys.setprofile(None)
                break
        assert not fired
    assert len(seen) > 1000


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("count", [10, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.medium
def test_at_random_times(threads, count, always_sparse):
    fired, caught = [], 0

    def handler(_, frame):
        fired.append(f"{frame.f_code.co_qualname}, line {frame.f_lineno}")
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, handler)
    try:
        with threadpool_limits(threads):
            for call in CALLS:
                before, _ = settings(), call()
                start = time.perf_counter()
                call()
                seconds = time.perf_counter() - start
                for seed in seeds(count):
                    try:
                        with np.errstate():
                            delay = 1e-5 + np.random.default_rng(seed).uniform(0, seconds)
                            signal.setitimer(signal.ITIMER_REAL, delay)
                            call()
                            signal.setitimer(signal.ITIMER_REAL, 0)
                            time.sleep(0)  # a signal that has arrived is handled here
                    except KeyboardInterrupt:
                        caught += 1
                    assert (caught, settings()) == (len(fired), before), fired[-1]
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert caught > count


@pytest.mark.parametrize("function", ["npy_ctypes_check", "match_library_callback"])
def test_no_code_that_ignores_errors_runs_where_signals_arrive(function):
    """One made the pivots an array of objects, and the other cut short the search for the BLAS."""
    script = f"""
import sys, numpy as np
from randqlp.linalg import matrix_rank
seen = set()
sys.setprofile(lambda frame, *_: seen.add(frame.f_code.co_name))
matrix_rank(np.eye(400))
sys.setprofile(None)
assert "getrf" in seen and {function!r} not in seen
"""
    subprocess.run([sys.executable, "-c", script], check=True)
