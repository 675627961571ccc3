"""`regress`, with standard errors, and a PCA of data with missing values, against statsmodels."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from sparse_solvers import dummies

import randqlp
from randqlp.estimators import PCA

import harness
from harness import gaussian, race, report

KINDS = "Gaussian", "one offset of 1e3", "one offset of 1e6", "a redundant column"
WIDE = "100 x 50000, with a ridge penalty"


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
    report(f"regress, {title}", race(calls))


def speed() -> None:
    """With an intercept. statsmodels is given its column of ones beforehand."""
    warnings.filterwarnings("ignore", "The design matrix is rank-deficient")  # from statsmodels
    for kind in KINDS:
        _against_statsmodels(f"100000 x 200, {kind}", *_data(kind))
    for m, n in (100, 5), (10_000, 20):
        _against_statsmodels(f"{m} x {n}", *_data("Gaussian", m, n))


def missing() -> None:
    """Ten components of 5000 x 500, of rank 10 with noise, with a tenth of the cells hidden."""
    truth, found = gaussian(5000, 10) @ gaussian(10, 500, seed=1), {}
    hidden = np.random.default_rng(2).random(truth.shape) < 0.1
    X = np.where(hidden, np.nan, truth + 0.3 * gaussian(5000, 500, seed=3))

    def ours() -> None:
        found["ours"] = (pca := PCA(10, missing="impute")).inverse_transform(pca.fit_transform(X))

    def theirs() -> None:
        found["theirs"] = sm.PCA(X, 10, standardize=False, missing="fill-em").projection

    times = race({"ours": ours, "statsmodels": theirs})
    errors = (f"{who} {np.std((fit - truth)[hidden]):.4f}" for who, fit in found.items())
    report(
        "PCA, 5000 x 500 with missing values",
        times,
        note=f"error in the filled cells: {', '.join(errors)}",
    )


def _prepared(kind: str) -> Callable[[], Any]:
    if kind == WIDE:
        return functools.partial(randqlp.regress, *_data("Gaussian", 100, 50_000), ridge=1)
    if kind in KINDS:
        return functools.partial(randqlp.regress, *_data(kind), intercept=True)
    baselines = [1, 2001, 2301]
    X = dummies(1_000_000)[:, np.delete(np.arange(2316), baselines)]
    return functools.partial(randqlp.regress, X, gaussian(1_000_000, 1)[:, 0])


def memory() -> None:
    """Peak memory beyond the input."""
    for kind in KINDS[0], KINDS[2], WIDE, "a million rows, 2313 sparse columns":
        seconds, peak = harness.in_new_process(_prepared, kind)
        title = f"regress, {'100000 x 200, ' * (kind in KINDS)}{kind}"
        harness.note(title, f"{peak / 1e6:.0f} MB, in {seconds:.2g} s")


if __name__ == "__main__":
    harness.main(__doc__, [speed, missing, memory])
