"""A pytest plugin that puts our functions in the place of those that they stand in for.

With it, the tests that SciPy, NumPy and scikit-learn install judge ours. Only the tests
that call one of ours count.
"""

import contextlib
import functools
import importlib
import json
import os
from pathlib import Path

import pytest
import tunings

import randqlp
from randqlp._support.tuning import tuning

SWAPS = {
    "scipy": ("scipy.linalg", "randqlp.linalg", ["lstsq", "pinv", "orth", "null_space"]),
    "numpy": ("numpy.linalg", "randqlp.linalg", ["lstsq", "pinv", "matrix_rank"]),
    "sklearn": ("sklearn.decomposition", "randqlp.estimators", ["PCA", "TruncatedSVD"]),
    "svds": ("scipy.sparse.linalg", "randqlp.linalg", ["svds"]),
    "randomized_svd": ("sklearn.utils.extmath", "randqlp.linalg", ["randomized_svd"]),
    "numpy svd": ("numpy.linalg", "randqlp.linalg", ["svd", "svdvals", "cond"]),
    "scipy svd": ("scipy.linalg", "randqlp.linalg", ["svd", "svdvals"]),
    "norm": ("numpy.linalg", "randqlp.linalg", ["norm"]),
}
calls, outcomes, switch = [], {}, contextlib.ExitStack()


def watched(function):
    @functools.wraps(function)
    def call(*arguments, **options):
        calls.append(1)
        return function(*arguments, **options)

    return call


def switch_on():
    """Leave the originals in place, and let `accelerate` take every call that it can."""
    tunings.use(tunings.ALWAYS_ACCELERATED)
    if os.environ["SWAP_FORCED"]:  # the tests of qr use matrices that are barely tall
        tuning.tall_ratio = 1
    report = switch.enter_context(randqlp.accelerate())
    report.add = lambda name, shape, outcome, *_: outcome == "randqlp" and calls.append(1)


def pytest_configure():
    if os.environ["SWAP_LIBRARY"] == "accelerate":
        return switch_on()
    if os.environ["SWAP_FORCED"]:
        tunings.use(tunings.SMALL_BLOCKS)
    theirs, ours, names = SWAPS[os.environ["SWAP_LIBRARY"]]
    ours = importlib.import_module(ours)
    for name in names:
        if isinstance(value := getattr(ours, name), type):
            value.fit, value.fit_transform = watched(value.fit), watched(value.fit_transform)
        else:
            value = watched(value)
        setattr(importlib.import_module(theirs), name, value)
    return None


def pytest_runtest_setup():
    calls.clear()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed or (calls and call.when == "call" and not report.skipped):
        name = item.nodeid.rpartition(".py::")[2].lstrip(":")
        outcomes[name] = report.longreprtext[-600:] if report.failed else None
    return report


def pytest_sessionfinish():
    Path(os.environ["SWAP_REPORT"]).write_text(json.dumps(outcomes))
