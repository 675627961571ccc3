"""`regress`, against statsmodels, scikit-learn and NIST's certified values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from randqlp import regress
from randqlp.exceptions import FitWarning, UnitsWarning

from helpers import gaussian

STORAGE = [np.asarray, np.asfortranarray, scipy.sparse.csc_array, pd.DataFrame]


def problem(m=300, n=6, seed=0):
    X = gaussian(m, n, seed=seed) + np.arange(n)
    y = X @ gaussian(n, 1, seed=seed + 1)[:, 0] + 3 + gaussian(m, 1, seed=seed + 2)[:, 0]
    return X, y, np.exp(gaussian(m, 1, seed=seed + 3)[:, 0])


def test_longley():
    data = sm.datasets.longley.load_pandas()
    fit = regress(data.exog, data.endog, intercept=True)
    certified = [  # NIST's Statistical Reference Datasets
        (-3482258.63459582, 890420.383607373),
        (15.0618722713733, 84.9149257747669),
        (-0.358191792925910e-01, 0.334910077722432e-01),
        (-2.02022980381683, 0.488399681651699),
        (-1.03322686717359, 0.214274163161675),
        (-0.511041056535807e-01, 0.226073200069370),
        (1829.15146461355, 455.478499142212),
    ]
    assert_allclose(np.c_[fit.coefficients, fit.standard_errors], certified, rtol=1e-9)
    assert_allclose([fit.sigma, fit.r_squared], [304.854073561965, 0.995479004577296], rtol=1e-11)
    assert (fit.names, fit.rank, fit.dominant_row) == (["intercept", *data.exog], 7, None)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(12, 3), (3000, 40)])
def test_against_statsmodels(store, intercept, weighted, shape, always_sparse):
    X, y, w = problem(*shape)
    units = np.geomspace(1e-5, 1e5, shape[1])
    fit = regress(store(X * units), y, weights=w if weighted else None, intercept=intercept)
    theirs = sm.WLS(y, sm.add_constant(X) if intercept else X, w if weighted else 1.0).fit()
    units = np.r_[[1.0] * intercept, units]
    assert_allclose(fit.coefficients * units, theirs.params, rtol=1e-9)
    assert_allclose(fit.standard_errors * units, theirs.bse, rtol=1e-9)
    assert_allclose(fit.p_values, theirs.pvalues, rtol=1e-6, atol=1e-200)
    assert_allclose(fit.residuals, theirs.resid, atol=1e-10)
    ours = fit.r_squared, fit.sigma**2, fit.degrees_of_freedom
    assert_allclose(ours, (theirs.rsquared, theirs.scale, theirs.df_resid), rtol=1e-11)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("shape", [(200, 5), (20, 50)])
def test_ridge(store, shape, always_sparse):
    X, y, w = problem(*shape)
    fit = regress(store(X), y, weights=w, ridge=7, intercept=True)
    theirs = Ridge(7).fit(X, y, w)
    assert_allclose(fit.coefficients, np.r_[theirs.intercept_, theirs.coef_], atol=1e-10)
    A = sm.add_constant(X) * np.sqrt(w)[:, None]
    inverse = np.linalg.inv(A.T @ A + np.diag([0] + [7] * shape[1]))
    freedom = len(y) - np.trace(A @ inverse @ A.T)
    variances = w @ fit.residuals**2 / freedom * inverse.diagonal()
    assert_allclose(
        np.r_[fit.degrees_of_freedom, fit.standard_errors**2], np.r_[freedom, variances]
    )
    assert "posterior" in str(fit)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("m", [40, 6000])
def test_only_the_redundant_columns_lose_their_errors(m, dtype):
    X, y, _ = problem(m, 4)
    dummies = np.eye(3)[np.arange(m) % 3]
    columns = np.c_[X * [1, 1e3, 1e-2, 1], 2.54 * X[:, 3], dummies, np.zeros(m)].astype(dtype)
    fit = regress(pd.DataFrame(columns, columns=list("abcdefghz")), y, intercept=True)
    theirs = sm.OLS(y, np.c_[columns[:, :4], dummies]).fit()
    assert (fit.redundant, fit.rank, fit.degrees_of_freedom) == (["intercept", *"defghz"], 7, m - 7)
    assert np.isnan(fit.standard_errors).tolist() == [name in fit.redundant for name in fit.names]
    assert_allclose(fit.standard_errors[1:4], theirs.bse[:3], rtol=1e-5 if dtype == "f4" else 1e-9)
    assert "redundant           intercept, d, e, f, g, h, z (rank 7 of 10" in str(fit)


def test_thousands_of_levels_stay_sparse(monkeypatch):
    monkeypatch.setattr("randqlp._support.memory.capacity", lambda: 10**8)
    group, x = np.arange(12_000) % 3000, gaussian(12_000, 1)[:, 0]
    y = 2 * x + np.sin(group) + gaussian(12_000, 1, seed=1)[:, 0]
    dummies = scipy.sparse.csr_array((np.ones(12_000), (np.arange(12_000), group)), (12_000, 3001))
    fit = regress(scipy.sparse.hstack([x[:, None], dummies]), y)
    means = np.bincount(group, x) / 4
    within = x - means[group]
    variances = np.r_[1 / (within @ within), 1 / 4 + means**2 / (within @ within), np.nan]
    assert fit.coefficients[0] == pytest.approx(within @ y / (within @ within))
    assert_allclose(fit.standard_errors, fit.sigma * np.sqrt(variances), rtol=1e-9)
    assert (fit.degrees_of_freedom, fit.redundant) == (8999, ["x3002"])


def test_a_row_of_weight_zero_is_not_counted():
    X, y, w = problem()
    y[:10], w[:10] = 1e6, 0
    fit, rest = regress(X, y, weights=w), regress(X[10:], y[10:], weights=w[10:])
    assert_allclose(fit.standard_errors, rest.standard_errors)
    assert (len(fit.residuals), fit.r_squared) == (300, pytest.approx(rest.r_squared))


@pytest.mark.parametrize("m", [30, 5000])
@pytest.mark.parametrize("stray", ["y", "x", "total", None])
def test_a_dominant_row_is_named(stray, m):
    X, y, _ = problem(m, 3)
    X = np.c_[X, np.arange(m) == 3]  # the only row of a category decides only that
    if stray == "total":
        X[7, :3], y[7] = X[:, :3].sum(axis=0), y.sum()
    X[7, 1], y[7] = -999 if stray == "x" else X[7, 1], -999 if stray == "y" else y[7]
    fit = regress(pd.DataFrame(X, [f"r{i}" for i in range(m)]), y, intercept=True)
    assert fit.dominant_row == ("r7" if stray else None)
    assert ("dominated by row    r7" in str(fit)) == bool(stray)


def test_clean_data_has_no_dominant_row():
    fits = (
        regress(*problem(m, 2, 4 * s)[:2], intercept=True) for m in (7, 12, 90) for s in range(60)
    )
    assert sum(fit.dominant_row is not None for fit in fits) <= 1


def test_degenerate_fits():
    X, y, _ = problem(4, 6)
    with pytest.warns(FitWarning, match="No degrees of freedom"):
        fit = regress(X, y)
    assert np.isnan(fit.p_values).all()
    assert abs(fit.residuals).max() < 1e-12
    mean = regress(X[:, :0], y, intercept=True)
    assert_allclose([*mean.coefficients, *mean.standard_errors], [y.mean(), y.std(ddof=1) / 2])
    for nothing in (
        regress(0 * X, y),
        regress(X[:, :0], y),
        regress(scipy.sparse.csr_array((4, 2)), y),
    ):
        assert (nothing.rank, nothing.r_squared) == (0, pytest.approx(0))
    assert np.isnan(regress(X[:, 0], np.full(4, 0.1), intercept=True).r_squared)
    with pytest.warns(UnitsWarning, match="'x2'"):
        assert regress(X[:, :2] * [1, 1e-20], y).redundant == ["x2"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [1, -2, 1, 1]}, "must not be negative, but row 1 has -2"),
        ({"weights": [1, np.nan, 1, 1]}, "weights.*NaN"),
        ({"weights": [1, np.inf, 1, 1]}, "weights.*inf"),
        ({"weights": [0, 0, 0, 0]}, "all zero"),
        ({"weights": [1, 1]}, "weights must have one number for each of the 4 rows"),
        ({"y": [1, 2, 3]}, "y must have one number for each of the 4 rows"),
        ({"y": pd.Series([1, None, 3, 4], dtype="Int64")}, "y.*NaN"),
        ({"y": pd.Series([1, 2, 3, 4], [3, 2, 1, 0])}, "different indexes"),
        ({"y": [1j, 2, 3, 4]}, "must be real"),
        ({"X": [1, np.nan, 3, 4]}, "X.*NaN"),
        ({"X": np.ma.array([1, 2, 3, 4], mask=[0, 1, 0, 0])}, "mask"),
        ({"X": pd.DataFrame({"a": range(4), "site": list("abab")})}, "'site'.*get_dummies"),
        ({"X": np.empty((0, 2))}, "no rows"),
        ({"ridge": -1}, "ridge"),
        ({"ridge": np.inf}, "ridge"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(**{"X": pd.Series([1, 2, 4, 8]), "y": [1, 2, 3, 4]} | change)


def test_names_stay_text_and_the_result_can_be_pickled():
    X, y, _ = problem(n=2)
    fit = regress(pd.DataFrame(X, columns=["\x1b[2J", "intercept"]), y, intercept=True)
    assert fit.names[2] == "intercept (column)"
    assert "\x1b" not in str(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


@pytest.mark.parametrize("weights", [None, np.linspace(0.3, 7, 10_000)])
@pytest.mark.parametrize("store", STORAGE)
def test_a_huge_predictor_keeps_the_intercept_and_the_dummies(weights, store, always_sparse):
    x, dummy = np.linspace(1e13, 2e14, 10_000), np.arange(10_000) % 2
    y = 70 + 1e-14 * x + 3 * dummy + 0.1 * np.cos(np.arange(10_000))
    fit = regress(store(np.c_[x, dummy]), y, weights=weights, intercept=True)
    assert_allclose(fit.coefficients, [70, 1e-14, 3], rtol=1e-3)


def test_whole_numbers_in_single_precision_give_the_same_fit():
    t, y = np.arange(2015, 2025), [9, 5, 3, 2, 1, 1, 2, 4, 6, 10]
    for weights in None, np.linspace(1, 2, 10):
        single, double = (
            regress(np.c_[t, t * t].astype(dtype), y, weights=weights, intercept=True)
            for dtype in ("f4", "f8")
        )
        assert (single.rank, str(single)) == (3, str(double))
    with pytest.warns(UnitsWarning, match="single precision"):
        regress(np.c_[t + 0.5, t * t].astype("f4"), y, intercept=True)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("span", "lag"), [(3600, 37), (86_400, 1), (600, 0.25), (3600, 0)])
@pytest.mark.parametrize("m", [30, 10_000])
def test_two_clocks_that_differ_by_a_constant(m, span, lag, weighted, store):
    z, y, w = problem(m, 1)
    t = 1.7e9 + np.random.default_rng(0).integers(span, size=m)
    fit = regress(store(np.c_[t, t + lag, z]), y, weights=w if weighted else None, intercept=True)
    assert (fit.rank, fit.redundant) == (3, ["intercept", "x1", "x2"][not lag :])


@pytest.mark.parametrize("weight", [1e12, 1e20, 1e40])
def test_a_heavy_weight_hides_no_slope(weight):
    (u, z, noise), d = gaussian(3, 2000), np.arange(2000) % 2
    y, w = 0.3 * u + z + d + noise, np.r_[weight, np.ones(1999)]
    fit = regress(np.c_[1.7e9 + u, z, d], y, weights=w, intercept=True)
    through_the_first = sm.OLS((y - y[0])[1:], (np.c_[u, z, d] - [u[0], z[0], 0])[1:]).fit()
    assert fit.rank == 4
    assert_allclose(fit.coefficients[1:], through_the_first.params, rtol=1e-4)
    assert_allclose(fit.standard_errors[1:], through_the_first.bse, rtol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_the_rounding_of_a_heavy_row_is_no_noise(seed):
    rng = np.random.default_rng(seed)
    u, d, z = rng.integers(1000, size=50), rng.integers(1, 60, 50), rng.standard_normal(50)
    y, w = u / 300 + d / 20 + z + rng.standard_normal(50), np.r_[1e20, np.ones(49)]
    fit = regress(np.c_[1e7 + u, 1e7 + u + d, d, z], y, weights=w, intercept=True)
    least = np.linalg.lstsq(np.c_[u - u[0], d - d[0], z - z[0]], y - y[0])[1][0]
    assert fit.sigma == pytest.approx((least / 46) ** 0.5, rel=1e-6)
    assert fit.redundant == ["x1", "x2", "x3"]


@pytest.mark.parametrize("m", [5, 12, 3000])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_an_exact_fit_has_no_p_values(m, offset):
    X, _, w = problem(m, 2)
    X += offset
    for y in np.full(m, 2.8), 0.1 + 0.7 * X[:, 0], 3 * (X[:, 1] - offset):
        for weights in None, w:
            fit = regress(X, y, weights=weights, intercept=True)
            assert (fit.sigma, np.isnan(fit.p_values).all()) == (0, True)
            assert "exact fit" in str(fit)
    noise = 1e-12 * (1 + offset) * np.cos(np.arange(m))
    assert regress(X, X[:, 0] + noise, intercept=True).p_values[1] < 1e-10


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("ridge", [0, 1e-9])
def test_r_squared_is_centred_if_the_columns_span_a_constant(store, ridge, always_sparse):
    dummies, y = np.eye(2)[[0, 0, 0, 1, 1, 1]], [99, 100, 101, 100, 101, 102]
    for X in dummies, dummies @ [[0.3, 0.7], [0.1, 0.9]], np.c_[dummies, 0 * dummies]:
        assert regress(store(X), y, ridge=ridge).r_squared == pytest.approx(3 / 11)
    times = 1.7e9 + np.arange(6.0)[:, None]
    assert regress(store(times), y, ridge=ridge).r_squared > 0.999


@pytest.mark.parametrize("store", STORAGE)
def test_a_row_of_weight_zero_changes_nothing(store, always_sparse):
    X, y = np.c_[np.ones(200), gaussian(200, 1)], 100 + gaussian(200, 1, seed=1)[:, 0]
    X[0], y[7] = [0, 1e200], 1e4
    fit, rest = regress(store(X), y, weights=np.arange(200) > 0), regress(store(X[1:]), y[1:])
    assert (fit.dominant_row, rest.dominant_row) == ("7", "6")
    assert str(fit).splitlines()[:-1] == str(rest).splitlines()[:-1]


def test_the_tables_of_other_libraries():
    import dask.dataframe
    import pyarrow

    X, y, _ = problem(40, 2)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})
    lazy, table = dask.dataframe.from_pandas(frame, 3), pyarrow.table(frame)
    expected = str(regress(frame[["a", "b"]], frame["y"]))
    assert str(regress(lazy[["a", "b"]], lazy["y"])) == expected
    assert str(regress(table.select(["a", "b"]), table["y"])) == expected
    assert str(regress(table.select(["a", "b"]).to_batches()[0], y)) == expected


def test_names_and_a_cutoff_can_be_given():
    X = gaussian(50, 3) * [1, 1, 1e-6]
    fit = regress(X, y := X @ [1, 2, 3e6], names=["a", "b", "c"], rtol=1e-3, rng=None)
    assert (fit.names, fit.rank) == (["a", "b", "c"], 2)
    np.testing.assert_allclose(fit.coefficients, np.linalg.lstsq(X, y, 1e-3)[0], atol=1e-9)
    assert regress(X, y, atol=1e-3).rank == 2
    with pytest.raises(ValueError, match="each of the 3 columns; got 2"):
        regress(X, y, names=["a", "b"])
