import _thread
import contextlib
import gc
import multiprocessing
import os
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import randqlp
from randqlp._backends.implicit import Implicit
from randqlp._kernels import blas, lapack, scheduler

from helpers import assert_qlp, gaussian, spec

pytestmark = pytest.mark.usefixtures("two_threads")


def blas_threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_tasks_wait_for_what_they_need(tiny_blocks):
    done = []
    scheduler.run(done.append, range(200), flops=1e12, needs=lambda i: [i - 1])
    assert done == list(range(200))


def test_a_failing_task_stops_the_others_and_restores_the_blas(tiny_blocks):
    before, done = blas_threads(), []

    def task(i):
        done.append(1 // (i - 5))

    with pytest.raises(ZeroDivisionError):
        scheduler.run(task, range(100), flops=1e12, needs=lambda i: [i - 1])
    assert len(done) == 5
    assert blas_threads() == before


def test_a_helper_that_wakes_late_holds_no_arrays(tiny_blocks, monkeypatch):
    jobs, a = [], np.ones(3)
    monkeypatch.setattr(scheduler, "submit", jobs.append)
    held = [weakref.ref(each) for each in (a, *scheduler.run(a.repeat, range(4), flops=1e12))]
    del a
    assert jobs
    assert all(each() is None for each in held)
    jobs[0]()


def test_with_no_thread_to_spare(tiny_blocks, monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(scheduler, "submit", scheduler._Pool().submit)
    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    assert scheduler.run(abs, range(-3, 0), flops=1e12) == [3, 2, 1]


@pytest.fixture
def ctrl_c():
    """A test run that was started in the background would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_a_run_between_blocks(monkeypatch, ctrl_c):
    before, calls, original = blas_threads(), [], lapack.gemqrt

    def interrupting(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            _thread.interrupt_main()
        original(*arguments, **options)

    monkeypatch.setattr(lapack, "gemqrt", interrupting)
    with pytest.raises(KeyboardInterrupt):
        randqlp.qlp(gaussian(1500, 1500))
    assert len(calls) < 10
    assert blas_threads() == before
    deadline = time.monotonic() + 20  # the helpers end by themselves, once they are idle
    while scheduler._pool._idle and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not scheduler._pool._idle
    assert np.float64(1e-310) * 2 > 0, "subnormals are still being flushed"


def test_calls_from_several_threads_at_once():
    before = blas_threads()
    matrices = [gaussian(400 + i, 380, seed=i) for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda A: tuple(randqlp.qlp(A)), matrices))
    for A, factors in zip(matrices, results, strict=True):
        assert_qlp(A, factors)
    assert blas_threads() == before


@pytest.mark.parametrize("options", [{}, {"rank": 20}, {"tol": 0.2}])
@pytest.mark.parametrize("shape", [(700, 700), (9000, 150), (150, 900)])
@pytest.mark.medium
def test_the_thread_count_does_not_change_the_result(monkeypatch, shape, options):
    A = spec(*shape, 1 / np.arange(1, min(shape) + 1))
    with threadpool_limits(1):
        one = tuple(randqlp.qlp(A, **options))
    for count in (2, 8):
        monkeypatch.setattr(scheduler, "limit", lambda uses_blas=True, count=count: count)
        for ours, expected in zip(randqlp.qlp(A, **options), one, strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_a_limit_of_one_starts_no_thread(monkeypatch):
    A = gaussian(700, 700)
    monkeypatch.setattr(scheduler, "submit", lambda job: pytest.fail("a thread started"))
    with threadpool_limits(1):
        assert_qlp(A, randqlp.qlp(A))


@pytest.mark.medium
def test_a_blas_that_cannot_be_held_keeps_its_own_threads(monkeypatch):
    monkeypatch.setattr(blas, "is_controlled", lambda: False)
    A = gaussian(1100, 1050)
    assert_qlp(A, randqlp.qlp(A))
    assert randqlp.qlp(A, rank=5).L.shape == (5, 5)


def test_a_limit_for_each_thread_is_the_only_one_set(monkeypatch):
    limits, seen = threading.local(), set()

    def swap(count):
        before, limits.count = getattr(limits, "count", 0), count
        return before

    def get():
        return getattr(limits, "count", 0) or 3

    def task(key):
        barrier.wait(20)
        seen.add((threading.get_ident(), get()))

    library = blas.Library(get, lambda count: pytest.fail("a global limit was set"), swap, "")
    monkeypatch.setattr(blas, "_libraries", lambda: (library,))
    monkeypatch.setattr(blas, "is_controlled", blas.is_controlled.__wrapped__)  # it is cached
    barrier = threading.Barrier(3)
    with blas.serial():
        scheduler.run(task, range(3), flops=1e12)
    assert ([count for _, count in seen], limits.count) == ([1, 1, 1], 0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_starts_its_own_helpers(monkeypatch):
    monkeypatch.setattr(scheduler, "limit", lambda uses_blas=True: 2)

    def meet():
        barrier = threading.Barrier(2)
        scheduler.run(lambda key: barrier.wait(20), range(2), flops=1e12)

    meet()
    (child := multiprocessing.get_context("fork").Process(target=meet)).start()
    child.join()
    assert child.exitcode == 0


def test_ctrl_c_again_and_again_still_waits_for_the_helpers(monkeypatch):
    main, started, finished = threading.main_thread(), threading.Event(), []
    if threading.current_thread() is not main or not hasattr(signal, "pthread_kill"):
        pytest.skip("needs signals, which go to the main thread")

    def task(key):
        if threading.current_thread() is main:
            return started.wait(20)
        started.set()
        for _ in range(3):
            time.sleep(0.1)
            signal.pthread_kill(main.ident, signal.SIGINT)
        time.sleep(0.1)
        return finished.append(key)

    monkeypatch.setattr(scheduler, "limit", lambda uses_blas: 2)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            scheduler.run(task, [0, 1], flops=1e12)
        assert len(finished) == 1
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_failed_run_frees_its_arrays_without_the_garbage_collector():
    def failed_run():
        work = np.zeros(8)

        def task(key):
            if not work[key]:
                raise ZeroDivisionError

        with contextlib.suppress(ZeroDivisionError):
            scheduler.run(task, range(8), flops=1e9)
        return weakref.ref(work)

    gc.disable()
    try:
        work = failed_run()
        deadline = time.monotonic() + 10  # a helper that starts late still holds the task
        while work() is not None and time.monotonic() < deadline:
            time.sleep(0.01)
        assert work() is None
    finally:
        gc.enable()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_is_inside_a_cached_property(monkeypatch):
    inside, done, original = threading.Event(), threading.Event(), Implicit.matrix

    def waiting(basis):
        if threading.current_thread().name == "other":
            inside.set()
            done.wait(60)
        return original(basis)

    def form():
        return randqlp.qlp(gaussian(150, 150)).Q

    monkeypatch.setattr(Implicit, "matrix", waiting)
    threading.Thread(target=form, name="other").start()
    assert inside.wait(20)
    (child := multiprocessing.get_context("fork").Process(target=form)).start()
    child.join(20)
    child.kill()
    done.set()
    assert child.exitcode == 0


def test_each_run_has_the_errstate_of_its_caller(monkeypatch):
    monkeypatch.setattr(scheduler, "limit", lambda uses_blas=True: 2)
    barrier = threading.Barrier(2)

    def task(key):
        barrier.wait(20)
        return np.geterr()["over"]

    for setting in "raise", "ignore", "warn":
        with np.errstate(over=setting):
            assert scheduler.run(task, range(2), flops=1e12) == [setting] * 2
