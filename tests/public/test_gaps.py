"""PCA of data with missing values."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from randqlp import _gaps
from randqlp.estimators import PCA
from randqlp.exceptions import FitWarning, ToleranceWarning

from helpers import gaussian, need


def with_gaps(m=200, n=30, k=3, noise=0.1, share=0.1):
    truth = gaussian(m, k) @ gaussian(k, n, seed=1) + 100 * np.arange(n)
    missing = np.random.default_rng(2).random((m, n)) < share
    return np.where(missing, np.nan, truth + noise * gaussian(m, n, seed=3)), truth, missing


def refilled(X, k=3, **options):
    pca = PCA(k, missing="impute", **options)
    return pca.inverse_transform(pca.fit_transform(X))


@pytest.mark.parametrize("share", [0.1, 0.4])
@pytest.mark.parametrize("k", [3, 4])
def test_it_recovers_as_well_as_statsmodels(share, k):
    X, truth, missing = with_gaps(share=share)
    theirs = need("statsmodels.multivariate.pca").PCA(X, k, standardize=False, missing="fill-em")
    ours, theirs = (
        np.linalg.norm((Y - truth)[missing]) for Y in (refilled(X, k), theirs.projection)
    )
    assert ours < 1.01 * theirs


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
@pytest.mark.parametrize("whiten", [False, True])
def test_exact_data_are_recovered(unit, whiten):
    X, truth, missing = with_gaps(noise=0)
    np.testing.assert_allclose(refilled(X * unit, whiten=whiten) / unit, truth, atol=1e-9)
    masked = np.ma.masked_array(np.nan_to_num(X), missing)
    np.testing.assert_allclose(refilled(masked), truth, atol=1e-9)
    assert (np.isnan(X) == missing).all()


def test_it_is_the_least_squares_fit_of_the_cells_that_are_present():
    X, _, missing = with_gaps()
    pca = PCA(3, missing="impute")
    scores = pca.fit_transform(pd.DataFrame(X))
    residual = np.where(missing, 0, X - pca.inverse_transform(scores))
    basis = np.linalg.qr(np.c_[np.ones(len(X)), scores]).Q
    assert np.linalg.norm(basis.T @ residual) < 1e-3 * np.linalg.norm(residual)
    assert abs(residual @ pca.components_.T).max() < 1e-10
    assert pca.fit_transform(X.astype("f4")).dtype == np.float32


def test_without_gaps_it_is_the_ordinary_pca():
    X = with_gaps(share=0)[0]
    np.testing.assert_array_equal(
        PCA(0.9, missing="impute").fit_transform(X), PCA(0.9).fit_transform(X)
    )


def test_the_messages(monkeypatch):
    X = with_gaps()[0]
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
    monkeypatch.setattr(_gaps, "_MOST_ROUNDS", 2)
    with pytest.warns(ToleranceWarning, match="did not converge"):
        pca.fit(X)
