"""PCA of data with missing values."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
from sklearn import datasets
from sklearn.model_selection import cross_val_score

from randqlp._stats import impute
from randqlp.estimators import PCA
from randqlp.exceptions import FitWarning, ToleranceWarning

from helpers import gaussian, need


def incomplete(m=200, n=30, k=3, noise=0.1, share=0.1):
    truth = gaussian(m, k) @ gaussian(k, n, seed=1) + 100 * np.arange(n)
    missing = np.random.default_rng(2).random((m, n)) < share
    return np.where(missing, np.nan, truth + noise * gaussian(m, n, seed=3)), truth, missing


def refilled(X, k=3, **options):
    pca = PCA(k, missing="impute", **options)
    return pca.inverse_transform(pca.fit_transform(X))


@pytest.mark.parametrize("share", [0.1, 0.4])
@pytest.mark.parametrize("k", [3, 4])
def test_it_recovers_as_well_as_statsmodels(share, k):
    X, truth, missing = incomplete(share=share)
    theirs = need("statsmodels.multivariate.pca").PCA(X, k, standardize=False, missing="fill-em")
    ours, theirs = (
        np.linalg.norm((Y - truth)[missing]) for Y in (refilled(X, k), theirs.projection)
    )
    assert ours < 1.01 * theirs


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("whiten", [False, True])
def test_exact_data_are_recovered(unit, whiten):
    X, truth, missing = incomplete(noise=0)
    np.testing.assert_allclose(refilled(X * unit, whiten=whiten) / unit, truth, atol=1e-9)
    masked = np.ma.masked_array(np.nan_to_num(X), missing)
    np.testing.assert_allclose(refilled(masked), truth, atol=1e-9)
    assert (np.isnan(X) == missing).all()


def log_likelihoods(X, mean, covariance):
    """Of the cells that are present in each row, by SciPy."""
    return [
        scipy.stats.multivariate_normal.logpdf(x[seen], mean[seen], covariance[seen][:, seen])
        for x, seen in zip(X, ~np.isnan(X), strict=True)
    ]


def test_it_maximizes_the_likelihood_of_the_cells_that_are_present():
    X = incomplete(m=40, n=4, k=1, noise=0.5)[0]
    pca = PCA(1, missing="impute").fit(pd.DataFrame(X))

    def cost(parameters):
        mean, w, (noise,) = np.split(parameters, [4, 8])
        return -sum(log_likelihoods(X, mean, np.outer(w, w) + noise**2 * np.eye(4)))

    best = scipy.optimize.minimize(cost, [*np.nanmean(X, axis=0), 1, 0, 0, 0, 1], tol=1e-3).x
    covariance = np.outer(best[4:8], best[4:8]) + best[8] ** 2 * np.eye(4)
    np.testing.assert_allclose(pca.mean_, best[:4], atol=2e-3)
    np.testing.assert_allclose(pca.get_covariance() * 39 / 40, covariance, atol=3e-3)
    share = np.linalg.eigvalsh(covariance)[-1] / covariance.trace()
    assert pca.explained_variance_ratio_[0] == pytest.approx(share, abs=2e-3)


@pytest.mark.parametrize("whiten", [False, True])
def test_scores_and_likelihoods_are_those_of_the_fitted_gaussian(whiten):
    X, _, missing = incomplete(noise=1)
    pca = PCA(3, missing="impute", whiten=whiten).fit(X)
    expected = log_likelihoods(X, pca.mean_, pca.get_covariance())
    np.testing.assert_allclose(pca.score_samples(X), expected)
    filled = pca.inverse_transform(pca.transform(X))
    C = pca.set_params(whiten=False).get_covariance()
    for x, fill, absent in zip(X - pca.mean_, filled - pca.mean_, missing, strict=True):
        conditional = C[absent][:, ~absent] @ np.linalg.solve(C[~absent][:, ~absent], x[~absent])
        np.testing.assert_allclose(fill[absent], conditional, atol=1e-9)
    complete = ~missing.any(axis=1)
    np.testing.assert_allclose(pca.transform(X)[complete], pca.transform(X[complete]))
    assert pca.fit_transform(X.astype("f4")).dtype == np.float32


def test_cross_validation_finds_the_number_of_components():
    X = incomplete(m=150, n=12, k=2, noise=0.3, share=0.05)[0]
    scores = [cross_val_score(PCA(k, missing="impute"), X, cv=3).mean() for k in (1, 2, 5)]
    assert np.isfinite(scores).all()
    assert np.argmax(scores) == 1


def error_against_means(truth, k, seed):
    missing = np.random.default_rng(seed).random(truth.shape) < 0.05
    X = np.where(missing, np.nan, truth)
    ours, means = ((fill - truth)[missing] for fill in (refilled(X, k), np.nanmean(X, axis=0)))
    return np.linalg.norm(ours) / np.linalg.norm(means)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "k"), [("diabetes", 5), ("wine", 5), ("iris", 2), ("digits", 8)])
def test_real_tables_are_filled_better_than_by_their_means(name, k, seed):
    assert error_against_means(getattr(datasets, f"load_{name}")().data, k, seed) < 0.85


def test_a_fill_that_is_worse_than_the_means_gets_a_warning():
    with pytest.warns(FitWarning, match="worse than its column's mean.*Scale"):
        errors = [error_against_means(datasets.load_wine().data, 1, seed) for seed in range(3)]
    assert max(errors) > 1.5


@pytest.mark.parametrize("seed", range(20))
def test_series_that_start_late_get_the_right_share_or_a_warning(seed):
    walks = gaussian(200, 10, seed=seed).cumsum(axis=0)
    walks = (walks - walks.mean(axis=0)) / walks.std(axis=0)
    X = walks.copy()
    X[:120, 0] = X[80:, 1] = X[:100, 2] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        share = PCA(2, missing="impute").fit(X).explained_variance_ratio_[0]
    assert all(each.category is FitWarning for each in caught)
    assert caught or abs(share - PCA(1).fit(walks).explained_variance_ratio_[0]) < 0.12


@pytest.mark.parametrize("k", [4, 6])
def test_small_components_are_found_beside_large_ones(k):
    truth = gaussian(200, 4) * [1, 1e-2, 1e-4, 1e-6] @ gaussian(4, 30, seed=1)
    X = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, np.nan, truth)
    np.testing.assert_allclose(refilled(X, k), truth, rtol=0, atol=1e-11)


def test_constant_data():
    X = np.full((10, 4), 3.0)
    X[2, 1] = np.nan
    pca = PCA(1, missing="impute").fit(X)
    assert pca.explained_variance_ratio_ == 0
    np.testing.assert_array_equal(pca.inverse_transform(pca.transform(X)), 3)


def test_without_missing_values_it_is_the_ordinary_pca():
    X = incomplete(share=0)[0]
    np.testing.assert_array_equal(
        PCA(0.9, missing="impute").fit_transform(X), PCA(0.9).fit_transform(X)
    )


def test_the_messages(monkeypatch):
    X = incomplete()[0]
    fitted = PCA(3).fit(np.nan_to_num(X))
    for call in PCA(3).fit, fitted.transform:
        with pytest.raises(ValueError, match='NaN.*missing="impute"'):
            call(X)
    row, column, endless = X.copy(), X.copy(), X.copy()
    row[7, 2:], column[3:, 4], endless[0, 0] = np.nan, np.nan, np.inf
    for data, k, message in (
        (row, 3, "row 7 has too few"),
        (pd.DataFrame(column).add_prefix("c"), 3, "column 'c4' has too few"),
        (endless, 3, "infinity"),
        (X, 0.9, "must be a count"),
        (scipy.sparse.csr_array(X), 3, "dense data"),
    ):
        with pytest.raises(ValueError, match=message):
            PCA(k, missing="impute").fit(data)
    pca = PCA(3, missing="impute").fit(X)
    with pytest.warns(FitWarning, match="too few values"):
        assert not pca.transform(np.full((1, 30), np.nan)).any()
    monkeypatch.setattr(impute, "_MOST_STEPS", 2)
    with pytest.warns(ToleranceWarning, match="did not converge"):
        pca.fit(X)
