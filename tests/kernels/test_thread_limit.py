import os
import sys

import pytest

from randqlp._kernels import blas


@pytest.fixture
def no_blas(monkeypatch):
    monkeypatch.setattr(blas, "_libraries", lambda: ())
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in blas._THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"])
@pytest.mark.parametrize(
    ("value", "limit"), [("1", 1), ("4,2", 4), ("99", 64), ("0", 64), ("x", 64)]
)
def test_the_usual_settings_hold_when_no_blas_is_found(no_blas, monkeypatch, name, value, limit):
    monkeypatch.setenv(name, value)
    assert blas.thread_limit() == limit


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has an affinity")
def test_so_does_the_affinity(no_blas, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {2, 5, 6})
    assert blas.thread_limit() == 3
