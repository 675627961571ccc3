"""`regress` against statsmodels, both with standard errors."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from sparse_solvers import dummies

import randqlp

import harness
from harness import gaussian, race, report

KINDS = "Gaussian", "one offset of 1e3", "one offset of 1e6", "a redundant column"


def _data(kind: str, m: int = 100_000, n: int = 200) -> tuple[np.ndarray, np.ndarray]:
    X = gaussian(m, n)
    X[:, 0] += float(kind.split()[-1]) if "offset" in kind else 0
    X[:, -1] = X[:, 1] - X[:, 2] if "redundant" in kind else X[:, -1]
    return X, X[:, 1] + gaussian(m, 1, seed=1)[:, 0]


def _against_statsmodels(title: str, X: np.ndarray, y: np.ndarray) -> None:
    A = sm.add_constant(X)
    calls = {
        "ours": lambda: randqlp.regress(X, y, intercept=True).standard_errors,
        "OLS": lambda: sm.OLS(y, A).fit().bse,
        "OLS by QR": lambda: sm.OLS(y, A).fit(method="qr").bse,
    }
    report(title, race(calls))


def speed() -> None:
    """With an intercept. statsmodels is given its column of ones beforehand."""
    warnings.filterwarnings("ignore", "The design matrix is rank-deficient")  # from statsmodels
    for kind in KINDS:
        _against_statsmodels(f"100000 x 200, {kind}", *_data(kind))
    for m, n in (100, 5), (10_000, 20):
        _against_statsmodels(f"{m} x {n}", *_data("Gaussian", m, n))


def _prepared(kind: str) -> Callable[[], Any]:
    if kind in KINDS:
        return functools.partial(randqlp.regress, *_data(kind), intercept=True)
    baselines = [1, 2001, 2301]
    X = dummies(1_000_000)[:, np.delete(np.arange(2316), baselines)]
    return functools.partial(randqlp.regress, X, gaussian(1_000_000, 1)[:, 0])


def memory() -> None:
    """Peak memory beyond the input, which is 160 MB in the dense cases."""
    for kind in *KINDS, "a million rows, 2313 sparse columns":
        seconds, peak = harness.in_new_process(_prepared, kind)
        print(f"{kind:<36} {seconds:6.2f} s {peak / 1e6:6.0f} MB", flush=True)


if __name__ == "__main__":
    harness.main(__doc__, [speed, memory])
