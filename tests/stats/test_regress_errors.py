"""Predictions, covariances and robust errors, against statsmodels and plain formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from randqlp import regress
from randqlp._support.tuning import tuning
from randqlp.exceptions import FitWarning

from helpers import gaussian, need, peak_bytes

KINDS = ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"]
STORES = [np.asarray, scipy.sparse.csr_array]


def problem(m=90, n=5):
    X, rng = gaussian(m, n) * np.geomspace(1, 1e3, n), np.random.default_rng(1)
    y = X[:, 0] + rng.standard_normal(m) * np.exp(X[:, 0])
    return X, y, rng.uniform(0.2, 5, m), rng.integers(11, size=m)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("redundant", [False, True])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_they_are_statsmodels(kind, store, weighted, redundant, always_sparse):
    X, y, w, groups = problem()
    X, w = np.c_[X, X[:, 1] + X[:, 2], 0 * y] if redundant else X, w if weighted else 1 + 0 * w
    extra = {"groups": groups} if kind == "cluster" else {}
    model = need("statsmodels.api").WLS(y, np.c_[np.ones(len(y)), X], w)
    theirs = model.fit(cov_type=kind, cov_kwds=extra, use_t=True)
    fit = regress(store(X), y, weights=w, intercept=True, cov_type=kind, **extra)
    fit = pickle.loads(pickle.dumps(fit))
    known = np.array([name not in fit.redundant for name in fit.names])
    assert known.sum() == (4 if redundant else 6)
    both = np.outer(known, known)
    np.testing.assert_allclose(fit.standard_errors[known], theirs.bse[known], rtol=1e-9)
    np.testing.assert_allclose(fit.covariance[both], theirs.cov_params()[both], rtol=1e-8)
    np.testing.assert_allclose(fit.conf_int(0.1)[known], theirs.conf_int(0.1)[known], rtol=1e-8)
    np.testing.assert_allclose(fit.p_values[known], theirs.pvalues[known], rtol=1e-7)
    assert np.isnan(fit.covariance[~both]).all()
    np.testing.assert_allclose(fit.predict(store(X[:9])), theirs.fittedvalues[:9], rtol=1e-9)
    assert {"nonrobust": "classical", "cluster": "in 11 groups"}.get(kind, kind) in str(fit)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_units_offsets_and_rows_of_weight_zero_change_nothing(kind):
    X, y, w, groups = problem()
    extra = {"groups": groups} if kind == "cluster" else {}
    plain = regress(X, y, weights=w, intercept=True, cov_type=kind, **extra)
    units = np.array([1e-6, 1, 1e3, 1, 1e5])
    extra = {"groups": [None, *map(str, groups)]} if extra else {}
    X, y, w = np.r_[X[:1], X] * units + [0, 1e6, 0, 0, 0], np.r_[1e9, y], np.r_[0, w]
    fit = regress(X, y, weights=w, intercept=True, cov_type=kind, **extra)
    np.testing.assert_allclose(
        fit.standard_errors[1:] * units, plain.standard_errors[1:], rtol=1e-8
    )


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("kind", ["HC0", "HC2", "HC3"])
def test_a_row_of_leverage_one(kind, store, always_sparse):
    X, y, _, _ = problem()
    with pytest.warns(FitWarning, match=f"no {kind} error for 'x6'.*leverage one"):
        fit = regress(store(np.c_[X, np.arange(90) == 0]), y, cov_type=kind)
    expected = regress(X[1:], y[1:], cov_type=kind).standard_errors
    np.testing.assert_allclose(fit.standard_errors, [*expected, np.nan])


def clustered(store, columns, groups, seed, **options):
    """A fit of pure noise by a slope and these columns, and statsmodels' errors for it."""
    X = np.c_[gaussian(len(groups), 1, seed=seed + 100), columns]
    y = gaussian(len(groups), 1, seed=seed)[:, 0]
    model = need("statsmodels.api").WLS(y, np.c_[np.ones(len(y)), X], options.get("weights", 1.0))
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
    fit = regress(
        store(X), y, intercept=True, cov_type="cluster", groups=groups, rng=seed, **options
    )
    return fit, expected


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "known"),
    [
        ("a dummy for each", [1]),
        ("one treated", [0, 1]),
        ("one untreated", [1]),
        ("treated from midway", [0, 1]),
        ("a slope of its own", [0, 1]),
        ("nearly one treated", [0, 1]),
    ],
)
def test_a_coefficient_that_rests_on_one_cluster(kind, known, seed, store, always_sparse):
    groups = np.repeat(np.arange(30), 10)
    first = groups == 0
    columns = {
        "a dummy for each": np.eye(30)[groups][:, 1:],
        "one treated": first,
        "one untreated": 1e6 * ~first,
        "treated from midway": first & (np.arange(300) >= 5),
        "a slope of its own": first * np.cos(np.arange(300)),
        "nearly one treated": first + 0.01 * np.cos(np.arange(300)),
    }[kind]
    weights = {"weights": np.linspace(1, 3, 300)} if seed % 2 else {}
    with pytest.warns(FitWarning, match="no cluster error for .*'x2'.*single cluster"):
        fit, expected = clustered(store, columns, groups, seed, **weights)
    is_known = np.isfinite(fit.standard_errors)
    assert np.flatnonzero(is_known).tolist() == known
    assert np.isnan(fit.p_values[~is_known]).all()
    np.testing.assert_allclose(fit.standard_errors[is_known], expected[is_known], rtol=1e-8)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("count", "treated"), [(30, 2), (30, 15), (4, 2), (2, 0)])
def test_two_clusters_are_enough_for_an_error(count, treated, seed):
    groups = np.arange(300) % count
    columns = groups < treated if treated else np.empty((300, 0))
    fit, expected = clustered(np.asarray, columns, groups, seed)
    np.testing.assert_allclose(fit.standard_errors, expected, rtol=1e-8)


def test_clusters_that_have_only_their_own_constants():
    _, y, _, groups = problem()
    with pytest.warns(FitWarning, match="cluster with a constant of its own"):
        fit = regress(np.eye(11)[groups], y, cov_type="cluster", groups=groups)
    assert np.isnan(fit.p_values).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC9"}, "must be one of"),
        ({"cov_type": "cluster"}, "go together"),
        ({"groups": [1, 1, 2, 2]}, "go together"),
        ({"cov_type": "HC1", "ridge": 1}, "ridge penalty"),
        ({"cov_type": "cluster", "groups": [1, 1, 1, 1]}, "two groups"),
        ({"cov_type": "cluster", "groups": [1, 2]}, "each of the 4 rows"),
        ({"cov_type": "cluster", "groups": [1, 2, np.nan, 2]}, "row 2 is missing"),
        ({"cov_type": "cluster", "groups": ["a", "b", np.nan, "a"]}, "row 2 is missing"),
        (
            {"cov_type": "cluster", "groups": pd.Series(["a", pd.NA, "b", "b"], dtype="string")},
            "1 is",
        ),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        regress([1, 2, 3, 5], [1, 3, 2, 4], **options)


@pytest.mark.parametrize("names", [["Age", "Height", "Mass"], ["c", "a", "b"]])
def test_predict_takes_the_frame_that_was_fitted_under_other_names(names):
    X, y, _, _ = problem(n=3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    fit = pickle.loads(pickle.dumps(regress(frame, y, names=names, intercept=True)))
    for rows in frame, frame[["b", "c", "a"]], X:
        np.testing.assert_allclose(fit.predict(rows), y - fit.residuals)
    if "Age" in names:
        renamed = frame.set_axis(names, axis=1)[names[::-1]]
        np.testing.assert_allclose(fit.predict(renamed), y - fit.residuals)


def test_predict_matches_columns_by_name():
    X, y, _, _ = problem(n=3)
    frame = pd.DataFrame(X, columns=["a", "intercept", "c"])
    fit = regress(frame, y, intercept=True)
    others = frame[["c", "a", "intercept"]].assign(text="x")
    for rows in others, X, need("pyarrow").table(others):
        np.testing.assert_allclose(fit.predict(rows), y - fit.residuals)
    np.testing.assert_allclose(regress(X, y, intercept=True).predict(frame), y - fit.residuals)
    assert fit.predict(X[:0]).shape == (0,)
    for rows, message in (frame[["a"]], "lacks.*'c'"), (X[0], "reshape"), (X * np.nan, "finite"):
        with pytest.raises(ValueError, match=message):
            fit.predict(rows)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_row_that_the_data_do_not_determine(store, dtype, always_sparse):
    X, y, _, _ = problem()
    X = np.c_[X, 2.54 * X[:, 1], 0 * y].astype(dtype)
    fit, rows = regress(store(X[:60]), y[:60], intercept=True), 7 * X[60:]
    fit.predict(store(rows))
    rows[3, 1] *= 1.01
    rows[8, -1] = 1
    with pytest.warns(FitWarning, match="value of row 3, 8: "):
        assert np.isfinite(fit.predict(store(rows))).all()


def test_the_rows_of_the_fit_are_determined_at_any_cutoff():
    X, y = gaussian(20, 40) * np.geomspace(1, 1e-5, 40), gaussian(20, 1)[:, 0]
    fit = regress(X, y, rtol=0.1)
    np.testing.assert_allclose(fit.predict(X), y - fit.residuals)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("unit", [1, 1e7])
def test_a_wide_ridge_fit(store, intercept, unit):
    X, y, w, _ = problem(8, 170)
    X, w[2] = X / 100 * np.append(unit, np.ones(169)), 0
    fit = regress(store(X), y, weights=w, ridge=3, intercept=intercept)
    tuning.wide_ridge_ratio = tuning.sparse_wide_ridge_ratio = 10**6
    plain = regress(X, y, weights=w, ridge=3, intercept=intercept)
    assert "basis" in fit._kept.keys() - plain._kept.keys()
    for name in "rank", "sigma", "r_squared", "degrees_of_freedom", "standard_errors":
        np.testing.assert_allclose(getattr(fit, name), getattr(plain, name), rtol=1e-7)
    errors = plain.standard_errors
    assert abs((fit.coefficients - plain.coefficients) / errors).max() < 1e-7
    assert abs((fit.covariance - plain.covariance) / np.outer(errors, errors)).max() < 1e-7


def test_a_covariance_is_refused_only_when_it_is_asked_for():
    X, fits = gaussian(10, 300_000), []
    assert peak_bytes(lambda: fits.append(regress(X, X[:, 0], ridge=1))) < 10 * X.nbytes
    with pytest.raises(MemoryError, match="300000 x 300000 covariance"):
        _ = fits[0].covariance
