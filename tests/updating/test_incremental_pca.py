import pickle

import h5py
import numpy as np
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.utils.estimator_checks import parametrize_with_checks

from randqlp.estimators import IncrementalPCA

from helpers import gaussian, spec


@parametrize_with_checks([IncrementalPCA()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", ["dense", "sparse", "hdf5", "integers"])
def test_with_few_columns_it_is_the_pca(kind, tmp_path):
    X = np.rint(9 * gaussian(203, 12) * (gaussian(203, 12, seed=1) > 0))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["X"] = X
        data = {
            "sparse": scipy.sparse.csc_array(X),
            "hdf5": file["X"],
            "integers": X.astype("i2"),
        }.get(kind, X)
        ours = IncrementalPCA(4, batch_size=50, whiten=True).fit(data)
        theirs = decomposition.PCA(4, whiten=True, svd_solver="full").fit(X)
        np.testing.assert_allclose(ours.transform(data), theirs.transform(X), atol=1e-10)
    for name in "components_", "explained_variance_ratio_", "noise_variance_", "mean_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    np.testing.assert_allclose(ours.var_, X.var(axis=0))


@pytest.mark.parametrize(
    "s", [1 / np.arange(1, 241), 0.3 ** np.arange(240), np.linspace(2, 1, 240)]
)
@pytest.mark.parametrize("batch", [40, 300, 1200])
def test_it_is_at_least_as_close_as_scikit_learn(s, batch):
    X = spec(1200, 240, s)
    centred = X - X.mean(axis=0)
    exact, found = np.linalg.svdvals(centred)[:15], []
    for kind in IncrementalPCA, decomposition.IncrementalPCA:
        pca = kind(15, batch_size=batch).fit(X)
        V = pca.components_
        found.append(
            [
                np.linalg.norm(centred - centred @ V.T @ V),
                abs(pca.singular_values_ / exact - 1).max(),
            ]
        )
    assert np.less_equal(found[0], np.multiply(found[1], 1 + 1e-6) + np.array([0, 1e-8])).all()


@pytest.mark.parametrize(("dtype", "mean"), [("f4", 1e4), ("f8", 1e13)])
def test_a_large_mean_costs_no_digits(dtype, mean):
    X = (gaussian(500, 5) * [1, 0.5, 0.2, 0.1, 0.05] + mean).astype(dtype)
    small = X.astype(float) - mean
    pca = IncrementalPCA(batch_size=30).fit(X)
    np.testing.assert_allclose(
        pca.singular_values_, np.linalg.svdvals(small - small.mean(0)), 1e-12
    )


def test_its_state_does_not_grow_and_survives_a_bad_batch():
    pca, sizes = IncrementalPCA(3), []
    for seed in range(12):
        pca = pickle.loads(state := pickle.dumps(pca.partial_fit(gaussian(300, 100, seed=seed))))
        sizes.append(len(state))
    assert max(sizes) < 1.01 * min(sizes)
    for bad, message in (np.ones((5, 9)), "9 features"), (np.full((5, 100), np.nan), "NaN"):
        with pytest.raises(ValueError, match=message):
            pca.partial_fit(bad)
    assert pca.partial_fit(np.ones((1, 100))).n_samples_seen_ == 3601
