import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import randqlp
from randqlp import estimators
from randqlp._support.tuning import tuning
from randqlp.estimators import PCA, IncrementalPCA, TruncatedSVD

from helpers import assert_orthonormal, gaussian, peak_bytes, spec


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([PCA(), PCA(2, whiten=True), TruncatedSVD()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def assert_same_fit(ours, theirs, atol):
    fitted = {name for name in vars(theirs) if name.endswith("_")}
    assert fitted == {name for name in vars(ours) if name.endswith("_")}
    for name in fitted:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=atol, err_msg=name
        )


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("n_components", [1, 5, 0.9, None, "mle"])
def test_pca_matches_its_namesake(n_components, whiten):
    X = spec(300, 30, 0.8 ** np.arange(30)) + np.arange(30)
    ours = PCA(n_components, whiten=whiten, svd_solver="full")
    theirs = decomposition.PCA(n_components, whiten=whiten, svd_solver="full")
    np.testing.assert_allclose(scores := ours.fit_transform(X), theirs.fit_transform(X), atol=1e-7)
    assert_same_fit(ours, theirs, 1e-8)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))
    assert ours.score(X) == pytest.approx(theirs.score(X), rel=1e-5)


@pytest.mark.parametrize("shape", [(900, 700), (60, 2000)])
def test_pca_on_larger_data(shape):
    X = spec(*shape, 1 / np.arange(1, min(shape) + 1)) + 5
    assert_same_fit(PCA(8).fit(X), decomposition.PCA(8, svd_solver="full").fit(X), 1e-4)
    assert PCA(0.95).fit(X).n_components_ == decomposition.PCA(0.95).fit(X).n_components_


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_truncated_svd_matches_its_namesake(wrap):
    X = wrap(spec(300, 80, 0.8 ** np.arange(80)) + 0.01)
    ours, theirs = TruncatedSVD(6), decomposition.TruncatedSVD(6, algorithm="arpack")
    np.testing.assert_allclose(ours.fit_transform(X), theirs.fit_transform(X), atol=1e-10)
    assert_same_fit(ours, theirs, 1e-10)
    ratios = TruncatedSVD(0.9).fit(X).explained_variance_ratio_
    assert ratios[:-1].sum() < 0.9 <= ratios.sum()


@pytest.mark.parametrize("shape", [(400, 60), (900, 700), (80, 900)])
@pytest.mark.parametrize("n_components", [5, 0.3])
def test_sparse_counts_give_the_same_components_and_stay_sparse(shape, n_components, monkeypatch):
    X = np.random.default_rng(0).poisson(3 / np.arange(1, shape[1] + 1) ** 0.7, shape)
    expected, sparse = PCA(n_components).fit(X), scipy.sparse.csr_array(X)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", None)
    ours = PCA(n_components).fit(sparse)
    assert_same_fit(ours, expected, 1e-8)
    np.testing.assert_allclose(ours.transform(sparse), expected.transform(X), atol=1e-8)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize(
    ("dtype", "mean", "atol"), [(np.float64, 1e12, 1e-6), (np.float32, 1e5, 1e-3)]
)
def test_a_large_mean_costs_no_accuracy(wrap, dtype, mean, atol):
    X = (gaussian(2000, 12) * np.arange(12, 0, -1) + mean).astype(dtype)
    ours = PCA(3).fit(wrap(X))
    exact = decomposition.PCA(3, svd_solver="full").fit(X.astype(float) - mean)
    np.testing.assert_allclose(ours.components_, exact.components_, atol=atol)
    np.testing.assert_allclose(ours.explained_variance_, exact.explained_variance_, rtol=atol)
    np.testing.assert_allclose(
        ours.transform(wrap(X)), exact.transform(X.astype(float) - mean), atol=0.02
    )
    assert ours.components_.dtype == ours.mean_.dtype == dtype


def test_in_a_pipeline_with_names():
    frame = pd.DataFrame(gaussian(50, 4), columns=list("abcd"), index=range(100, 150))
    for estimator, prefix in (PCA(2), "pca"), (TruncatedSVD(2), "truncatedsvd"):
        pipeline = make_pipeline(StandardScaler(), estimator).set_output(transform="pandas")
        result = pipeline.fit_transform(frame)
        assert (list(result.columns), result.index[0]) == ([f"{prefix}0", f"{prefix}1"], 100)
        assert list(estimator.feature_names_in_) == list("abcd")


def test_random_state():
    X = gaussian(1600, 1400)
    first, again, other = (
        PCA(2, random_state=seed).fit(X).components_ for seed in (1, 1, np.random.RandomState(2))
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("estimator", [PCA(0.5), PCA(1), TruncatedSVD(0.5)])
def test_constant_data_explains_nothing(estimator):
    assert list(estimator.fit(np.ones((9, 4))).explained_variance_ratio_) == [0]


@pytest.mark.parametrize(
    ("kind", "arguments", "sparse"),
    [
        ("PCA", {"n_components": 10}, True),
        ("TruncatedSVD", {"n_components": 10, "algorithm": "arpack"}, True),
        ("PCA", {"n_components": 10, "svd_solver": "full"}, False),
        ("PCA", {"n_components": 10, "svd_solver": "arpack"}, False),
        ("PCA", {"n_components": 10, "svd_solver": "covariance_eigh"}, False),
        ("PCA", {"n_components": 0.3}, False),
    ],
)
def test_exact_wherever_scikit_learn_is(kind, arguments, sparse):
    tuning.always_exact_entries = 0
    X = (
        scipy.sparse.random_array((2000, 800), density=0.02, rng=0)
        if sparse
        else gaussian(1000, 600)
    )
    ours, theirs = (
        getattr(module, kind)(**arguments).fit(X) for module in (estimators, decomposition)
    )
    assert_same_fit(ours, theirs, 1e-9)


@pytest.mark.parametrize("options", [{}, {"iterated_power": 15}])
@pytest.mark.parametrize("decay", [0, 0.3, 1, 3])
@pytest.mark.slow
def test_each_component_is_as_good_as_the_randomized_solvers(decay, options):
    tuning.always_exact_entries = 0
    X = gaussian(1200, 700) * np.arange(1.0, 701) ** -decay
    exact = decomposition.PCA(20, svd_solver="full").fit(X).components_
    ours, *theirs = (
        np.linalg.norm(
            fit.components_ - exact * np.sum(fit.components_ * exact, axis=1)[:, None], axis=1
        )
        for fit in [
            PCA(20, **options).fit(X),
            *(decomposition.PCA(20, random_state=seed, **options).fit(X) for seed in range(3)),
        ]
    )
    assert (ours <= np.max(theirs, axis=0) + 1e-11).all()


@pytest.mark.parametrize("shape", [(500, 20), (60, 20), (900, 600)])
def test_the_noise_variance_beside_a_large_signal(shape):
    X = gaussian(*shape, "f4")
    X[:, 4] *= 1e4
    for data in X, spec(*shape, [300, 200, 100]) + 1e-8 * gaussian(*shape, seed=5):
        ours, exact = (
            PCA(3).fit(data),
            decomposition.PCA(3, svd_solver="full").fit(data.astype(float)),
        )
        assert ours.noise_variance_ == pytest.approx(exact.noise_variance_, rel=0.01, abs=0)
        np.testing.assert_allclose(ours.explained_variance_, exact.explained_variance_, rtol=1e-3)
    assert np.isfinite(PCA(3).fit(X).score(X))


def test_a_steep_spectrum_of_tall_skinny_data():
    X = spec(4000, 40, 0.5 ** np.arange(40))
    exact = decomposition.PCA(svd_solver="full").fit(X)
    np.testing.assert_allclose(PCA().fit(X).singular_values_, exact.singular_values_, rtol=1e-3)


@pytest.mark.parametrize("estimator", [PCA(3), PCA(3, svd_solver="full"), TruncatedSVD(3)])
@pytest.mark.parametrize("order", "CF")
def test_tall_skinny_data_is_not_copied(estimator, order):
    X = np.asarray(gaussian(100_000, 60, "f4") * np.arange(60, 0, -1, "f4") + 1e5, order=order)
    assert peak_bytes(lambda: estimator.fit(X).transform(X)) < 0.4 * X.nbytes
    if isinstance(estimator, PCA):
        exact = decomposition.PCA(3).fit(X.astype(float) - 1e5)
        np.testing.assert_allclose(estimator.explained_variance_, exact.explained_variance_, 1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("seed", range(5))
def test_the_components_of_collinear_data_are_orthonormal(seed, dtype):
    X = (gaussian(200, 4, seed=seed) @ gaussian(4, 20, seed=seed + 9)).astype(dtype)
    pca = PCA().fit(X)
    assert_orthonormal(pca.components_.T)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), X, atol=1e-4)


@pytest.mark.parametrize("n", range(200, 331, 13))
@pytest.mark.parametrize("k", [1, 2, 5])
def test_equal_variances_give_as_many_components_as_were_asked_for(n, k):
    pca = PCA(k, svd_solver="covariance_eigh").fit(np.tile(np.eye(n), (3, 1)))
    np.testing.assert_allclose(pca.singular_values_, np.full(k, 3**0.5), strict=True)
    np.testing.assert_allclose(randqlp.svd(np.eye(n) - 1 / n, rank=k).S, np.ones(k), strict=True)


@pytest.mark.parametrize("shape", [(2000, 50), (50, 50), (600, 700)])
def test_no_components(shape):
    X = gaussian(*shape)
    pca = PCA(0, whiten=True).fit(X)
    assert (pca.components_.shape, pca.transform(X).shape) == ((0, shape[1]), (shape[0], 0))
    assert pca.noise_variance_ == pytest.approx(X.var(axis=0, ddof=1).sum() / min(shape))


@pytest.mark.parametrize("kind", [PCA, estimators.IncrementalPCA])
@pytest.mark.parametrize("scale", [1e-25, 1e-9, 1e9])
def test_whitening_does_not_depend_on_the_units(kind, scale):
    X = (gaussian(200, 5) * scale).astype("f4")
    pca = kind(5, whiten=True).fit(X)
    np.testing.assert_allclose(pca.transform(X).std(axis=0, ddof=1), 1, rtol=1e-4)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), X, atol=1e-4 * scale)


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD, estimators.IncrementalPCA])
def test_a_masked_entry_is_refused(kind):
    X = gaussian(30, 3)
    fitted, X[4, 1] = kind(3).fit(X), -9999
    masked = np.ma.masked_equal(X, -9999)
    for name in ["fit", "fit_transform", "partial_fit", "transform", "inverse_transform", "score"]:
        for given in [masked, list(masked)] if hasattr(fitted, name) else []:
            with pytest.raises(ValueError, match=r"masked entries, the first at \(4, 1\)"):
                getattr(fitted, name)(given)


def tied_loadings():
    yes = np.random.default_rng(0).integers(0, 2, 300)
    yield np.c_[yes, 1 - yes, 0.1 * gaussian(300, 3) * [1, 0.5, 0.2]]
    waves = np.sin(np.pi * np.outer([2, 4], np.linspace(0, 1, 41)))
    yield gaussian(300, 2) * [3, 1] @ waves


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("X", [*tied_loadings()])
def test_signs_do_not_depend_on_the_order_of_the_rows(X, dtype):
    def components(X):
        X = X.astype(dtype)
        fitted = PCA(2).fit(X), IncrementalPCA(2).fit(X), TruncatedSVD(2).fit(X - X.mean(axis=0))
        return [each.components_ for each in fitted]

    first = components(X)
    for seed in range(15):
        shuffled = np.random.default_rng(seed).permutation(X)
        np.testing.assert_allclose(components(shuffled), first, atol=1e-3)
