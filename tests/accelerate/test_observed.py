"""Whatever a program can observe of an original function, it observes with the switch on."""

import ctypes
import functools
import inspect
import os
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import tunings

from randqlp import accelerate
from randqlp._accelerate import conditions, distance

from helpers import gaussian, need, spec

pytestmark = pytest.mark.usefixtures("any_gain")

TALL = gaussian(5000, 40)


class Observed(NamedTuple):
    result: Any
    error: tuple | None
    warnings: list


def observe(function, *arguments, **options):
    result = error = None
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = function(*arguments, **options)
        except Exception as raised:
            error = type(raised), str(raised), repr(raised.__context__)
    return Observed(result, error, [(each.category, str(each.message)) for each in caught])


def parts(result):
    return list(result) if isinstance(result, tuple | list) else [result]


def memory_order(a):
    """The axes that have one, from the slowest to the fastest."""
    return sorted((i for i in range(a.ndim) if a.shape[i] > 1), key=lambda i: -a.strides[i])


def assert_alike(ours, theirs, measure, values, tolerance):
    """`values` is the place of the singular values among the results, if they are there."""
    assert (ours.error, ours.warnings) == (theirs.error, theirs.warnings)
    if theirs.error:
        return
    assert distance.form(ours.result) == distance.form(theirs.result)
    for place, (x, y) in enumerate(zip(parts(ours.result), parts(theirs.result), strict=True)):
        if isinstance(y, np.ndarray) and y.size:
            assert memory_order(x) == memory_order(y)
            assert x.flags.writeable == y.flags.writeable
            assert x.flags.forc or not y.flags.forc
        np.testing.assert_array_equal(np.isfinite(x), np.isfinite(y))
        if place == values:
            np.testing.assert_array_equal(x == 0, y == 0)
    if all(np.isfinite(y).all() for y in parts(theirs.result)):
        with np.errstate(all="ignore"):
            assert measure(ours.result, theirs.result) <= tolerance


def of_lstsq(ours, theirs):
    return max(map(distance.of_arrays, ours, theirs))


def of_least(ours, theirs):
    """The least value is known only beside the largest, so only its zeros are compared."""
    return 0


def every_call(A):
    """The function, its arguments and options, the measure, and the place of the values."""
    N, S, plain = np.linalg, scipy.linalg, distance.of_results
    b = gaussian(A.shape[-2], 3, np.result_type(np.asarray(A), "f4"), seed=5)
    yield N.svd, (A, False), {}, distance.of_svds, 1
    yield N.svd, (), {"a": A, "compute_uv": False}, plain, 0
    yield S.svd, (A, False), {}, distance.of_svds, 1
    yield S.svd, (A, False), {"lapack_driver": "gesvd"}, distance.of_svds, 1
    yield S.svd, (A, False), {"check_finite": False, "compute_uv": False}, plain, 0
    yield N.svdvals, (A,), {}, plain, 0
    yield S.svdvals, (A,), {}, plain, 0
    yield N.cond, (A,), {}, distance.of_conditions, 0
    yield N.norm, (A, 2, (-2, -1)), {}, plain, 0
    yield N.norm, (A, "nuc", (-2, -1)), {}, plain, 0
    yield N.norm, (A, -2, (-2, -1)), {}, of_least, 0
    yield N.matrix_rank, (A,), {}, plain, None
    yield N.pinv, (A, 1e-4), {}, plain, None
    yield N.pinv, (A,), {"rtol": None}, plain, None
    yield S.pinv, (A,), {"rtol": 1e-4, "return_rank": True}, plain, None
    if A.ndim == 2:
        yield N.svd, (A,), {}, distance.of_svds, 1
        yield S.svd, (A,), {}, distance.of_svds, 1
        yield S.svd, (A,), {"lapack_driver": "gesvd"}, distance.of_svds, 1
        if A.shape[0] > A.shape[1]:
            for mode in "reduced", "complete", "r":
                yield N.qr, (A, mode), {}, distance.of_qrs, None
            for mode in "economic", "full", "r":
                yield S.qr, (A,), {"mode": mode}, distance.of_qrs, None
        yield S.orth, (A, 1e-4), {}, distance.of_bases, None
        yield S.null_space, (A, 1e-4), {}, distance.of_bases, None
        yield N.lstsq, (A, b, 1e-4), {}, of_lstsq, 3
        yield S.lstsq, (A,), {"b": b, "cond": 1e-4}, of_lstsq, 3
        yield S.lstsq, (A, b[:, 0], 1e-4), {}, of_lstsq, 3


def changed(A, index, value):
    A[index] = value
    return A


def read_only(A):
    A.flags.writeable = False
    return A


AWKWARD = {
    "plain": lambda A: A,
    "Fortran order": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[::-1, ::2],
    "read only": read_only,
    "byte-swapped": lambda A: A.astype(A.dtype.newbyteorder()),
    "integers": lambda A: (A.real * 100).astype(int),
    "booleans": lambda A: A.real > 0,
    "frame": pd.DataFrame,
    "low rank": lambda A: spec(*A.shape, np.linspace(2, 1, 5), A.dtype),
    "first column empty": lambda A: changed(A, np.s_[:, 0], 0),
    "inner columns empty": lambda A: changed(A, np.s_[:, [3, 7]], 0),
    "last columns empty": lambda A: changed(A, np.s_[:, -2:], 0),
    "nearly empty": lambda A: changed(A, np.s_[5:], 0),
    "zero": lambda A: 0 * A,
    "tiny": lambda A: A * np.finfo(A.dtype).tiny * 2**10,
    "subnormal": lambda A: A * np.finfo(A.dtype).tiny / 2**8,
    "huge": lambda A: A * (np.finfo(A.dtype).max / 2**10),
    "overflowing": lambda A: A * (np.finfo(A.dtype).max / 8),
    "NaN": lambda A: changed(A, (3, 4), np.nan),
    "inf": lambda A: changed(A, (3, 4), np.inf),
    "stack": lambda A: np.stack([A, A[::-1], 2 * A]),
    "stack with an empty column": lambda A: np.stack([A, changed(A.copy(), np.s_[:, 3], 0)]),
}


@pytest.mark.parametrize("dtype", ["f8", "f4", pytest.param("c16", marks=pytest.mark.medium)])
@pytest.mark.parametrize(
    "shape",
    [
        (200, 30),
        (30, 200),
        pytest.param((120, 12), marks=pytest.mark.medium),
        pytest.param((40, 40), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("kind", AWKWARD)
def test_every_function_on_awkward_matrices(kind, shape, dtype):
    tunings.use(tunings.ALWAYS_ACCELERATED)
    A = AWKWARD[kind](gaussian(*shape, dtype) if dtype != "f4" else gaussian(*shape).astype("f4"))
    before = np.array(A)
    tolerance = 1e4 * np.finfo("f4" if kind == "booleans" else dtype).eps
    is_finite = kind not in ("NaN", "inf")
    with accelerate() as report:
        # Some versions of LAPACK never return from an inf, so only SciPy's own check meets one.
        calls = [
            call
            for call in every_call(A)
            if kind != "inf" or ("scipy" in call[0].__module__ and "check_finite" not in call[2])
        ]
        ours = [observe(function, *given, **options) for function, given, options, *_ in calls]
    for (function, given, options, measure, values), mine in zip(calls, ours, strict=True):
        try:
            assert_alike(mine, observe(function, *given, **options), measure, values, tolerance)
        except AssertionError as error:
            error.add_note(f"in {function.__module__}.{function.__name__}, with {[*options]}")
            raise
    np.testing.assert_array_equal(A, before)
    outcomes = Counter()
    for (*_, outcome), row in report.rows().items():
        outcomes[outcome] += row.calls
    if is_finite and kind not in ("byte-swapped", "booleans", "overflowing", "subnormal"):
        assert outcomes["randqlp"] >= 2
    if kind == "plain" and shape != (40, 40):
        assert outcomes["randqlp"] + outcomes["only an SVD gives its basis"] >= len(calls) - 1


def test_that_comparison_sees_each_difference():
    U, s, Vh = result = tuple(np.linalg.svd(changed(gaussian(9, 4), np.s_[:, -1], 0), False))
    theirs = Observed(result, None, [])
    compare = functools.partial(assert_alike, measure=distance.of_svds, values=1, tolerance=1e-12)
    compare(theirs, theirs)
    for wrong in (
        theirs._replace(result=[U, s, Vh]),
        theirs._replace(result=(np.asfortranarray(U), s, Vh)),
        theirs._replace(result=(U.astype("f4"), s, Vh)),
        theirs._replace(result=(U, s + 1e-300, Vh)),
        theirs._replace(result=(-U, s, Vh)),
        theirs._replace(error=(ValueError, "", "None")),
        theirs._replace(warnings=[(RuntimeWarning, "")]),
    ):
        with pytest.raises(AssertionError):
            compare(wrong, theirs)


@pytest.mark.parametrize("cutoff", [-1, 0, 2, np.float32(1e-3), True, np.nan, "1e-3", [1e-3], 1j])
def test_odd_cutoffs(cutoff):
    b = gaussian(5000, 1, seed=1)[:, 0]
    for call in (
        lambda: np.linalg.lstsq(TALL, b, cutoff),
        lambda: scipy.linalg.lstsq(TALL, b, cutoff),
        lambda: np.linalg.pinv(TALL, cutoff),
        lambda: scipy.linalg.pinv(TALL, atol=cutoff),
        lambda: scipy.linalg.orth(TALL, cutoff).shape,
        lambda: np.linalg.matrix_rank(TALL, cutoff),
    ):
        with accelerate():
            ours = observe(call)
        assert_alike(ours, observe(call), distance.of_results, None, 1e-12)


def test_a_warning_of_the_original_is_given_once(monkeypatch):
    def svdvals(a, overwrite_a=False, check_finite=True):
        if a.dtype.kind == "i":
            warnings.warn("integers are deprecated", DeprecationWarning, stacklevel=2)
        return np.linalg.svdvals(a)

    svdvals.__module__ = "scipy.linalg"
    monkeypatch.setattr(scipy.linalg, "svdvals", svdvals)
    with accelerate() as report:
        seen = observe(scipy.linalg.svdvals, (9 * TALL).astype(int))
    assert seen.warnings == [(DeprecationWarning, "integers are deprecated")]
    assert "took 1 of 1" in str(report)


@pytest.mark.filterwarnings("ignore:FastICA did not converge", "ignore:There are some small")
def test_fastica_of_images_with_blank_pixels():
    X = need("sklearn.datasets").load_digits().data
    with accelerate() as report:
        sources = need("sklearn.decomposition").FastICA(random_state=0, max_iter=3).fit_transform(X)
    assert np.isfinite(sources).all()
    assert "took 1 of" in str(report)


def test_the_source_is_the_originals(tmp_path):
    joblib = need("joblib")
    functions = [scipy.linalg.svd, scipy.linalg.orth, np.linalg.pinv.__wrapped__]

    def sources():
        by_joblib = map(joblib.func_inspect.get_func_code, functions)
        return [*map(inspect.getsource, functions), *by_joblib]

    before = sources()
    with accelerate():
        assert sources() == before
        with pytest.raises(ValueError, match="lapack_driver") as raised:
            scipy.linalg.svd(TALL, lapack_driver="other")
    assert "lapack_driver must be" in "".join(traceback.format_exception(raised.value))


# Errors that are raised while we work


class Timeout(Exception):
    pass


def during_our_work(monkeypatch, action):
    reduce = conditions.gaining_plan

    def disturbed(*arguments, **options):
        action()
        return reduce(*arguments, **options)

    monkeypatch.setattr(conditions, "gaining_plan", disturbed)


def handlers(kind):
    def plain(number, frame):
        raise kind("from the handler")

    def without_its_arguments(number, frame):
        del number, frame
        raise kind("from the handler")

    def once(*_):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        plain(None, None)

    return plain, without_its_arguments, once, functools.partial(once, "extra")


@pytest.mark.parametrize("kind", [Timeout, TimeoutError, ValueError, RuntimeError, MemoryError])
@pytest.mark.parametrize("which", range(4))
def test_the_error_of_a_signal_handler_reaches_the_program(kind, which, monkeypatch):
    during_our_work(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, handlers(kind)[which])
    try:
        with accelerate(), pytest.raises(kind, match="from the handler"):
            np.linalg.svd(TALL, False)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_so_does_one_that_another_thread_raises_into_ours(monkeypatch):
    raise_into = functools.partial(
        ctypes.pythonapi.PyThreadState_SetAsyncExc,
        ctypes.c_ulong(threading.get_ident()),
        ctypes.py_object(Timeout),
    )
    monkeypatch.setattr(conditions.scheduler, "limit", raise_into)
    with accelerate(), pytest.raises(Timeout):
        np.linalg.svd(np.ones((2000, 20, 20)))


@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, np.linalg.LinAlgError, Timeout])
def test_a_bug_of_ours_is_a_warning(kind, monkeypatch):
    def fail():
        raise kind("not finite, it says")

    expected = np.linalg.svdvals(TALL)
    during_our_work(monkeypatch, fail)
    with accelerate() as report, pytest.warns(RuntimeWarning, match=f"failed.*{kind.__name__}"):
        np.testing.assert_array_equal(np.linalg.svdvals(TALL), expected)
    assert "the original: a fault in randqlp" in str(report)


def test_running_out_of_memory_is_no_bug(monkeypatch):
    during_our_work(monkeypatch, lambda: bytearray(sys.maxsize))
    with accelerate() as report:
        np.linalg.svdvals(TALL)
    assert "the original: too little memory" in str(report)


CAPPED = """
import resource, numpy as np, scipy.linalg
from randqlp import accelerate, linalg
A = np.random.default_rng(0).random((30000, 120))
scipy.linalg.svd(A[:600], False), np.linalg.svd(A[:600], False)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 100 * 2**20,) * 2)
with accelerate() as report:
    np.linalg.svd(A, False)
print(report)
linalg.svd(A, False)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.medium
def test_a_cap_on_the_address_space_that_the_original_just_fits():
    threads = {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    out = subprocess.check_output(
        [sys.executable, "-c", CAPPED], env=os.environ | threads, text=True, timeout=120
    )
    assert "the original: too little memory" in out
