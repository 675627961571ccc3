"""What each release stored still opens whole. The files are never written again.

Those in data/version_1 were written by commit d9af555, and those in each of its folders by the
commit of that name, from the matrix A below.
"""

import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from sklearn import decomposition

import randqlp
from randqlp import estimators

from helpers import assert_qlp, assert_reconstructs, optimal_errors

FOLDER = Path(__file__).parents[1] / "data" / "version_1"

A = np.fromfunction(lambda i, j: 1 / (1 + i + j * j) + (i == j), (7, 5))
U, S, Vh = np.linalg.svd(A, full_matrices=False)
BEST = (U[:, :2] * S[:2]) @ Vh[:2]


def both(name, release="4032292"):
    return [f"{release}/{name}.npz", f"{release}/{name}.pickle"]


def opened(name):
    path = FOLDER / name
    return randqlp.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    "name", ["full.npz", "qlp.pickle", "complex.npz", *both("appended"), *both("full", "dfd9fd0")]
)
def test_a_full_result(name):
    f, matrix = opened(name), (A + 1j * A[::-1]).astype("c8") if "complex" in name else A
    assert_qlp(matrix, f)
    assert (f.dtype, f.rank(), f.left_null_space().shape) == (matrix.dtype, 5, (7, 2))
    np.testing.assert_allclose(f.solve(matrix[:, 0]), np.eye(5)[0], atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "low_rank.npz",
        "low_rank.pickle",
        *both("appended_low_rank"),
        *both("exact"),
        *both("atol", "14dd240"),
    ],
)
def test_a_low_rank_result(name):
    f = opened(name)
    assert repr(f) == "<QLP of a 7 x 5 float64 matrix, rank-2 approximation>"
    np.testing.assert_allclose(f.to_array(), BEST, atol=1e-13)
    np.testing.assert_allclose(f.errors, optimal_errors(S)[:3])


@pytest.mark.parametrize("name", ["svd.pickle", "14dd240/svd.pickle", "dfd9fd0/svd.pickle"])
def test_a_truncated_svd(name):
    left, values, right = svd = opened(name)
    assert type(svd) is type(randqlp.svd(A, rank=1))
    for product in (svd.U * svd.S) @ svd.Vh, (left * values) @ right:
        np.testing.assert_allclose(product, BEST, atol=1e-13)


def test_an_svd_keeps_its_error():
    assert opened("dfd9fd0/svd.pickle").error == pytest.approx(np.linalg.norm(S[2:]))


def test_the_result_of_linalg_svd():
    svd = opened("dfd9fd0/linalg_svd.pickle")
    assert (type(svd), svd.U.shape, svd.error) == (randqlp.SVDResult, (7, 7), 0)
    assert_reconstructs(A, svd.U[:, :5], np.diag(svd.S), svd.Vh.T)


def test_the_other_named_tuples():
    baseline = opened("baseline.pickle")
    assert_reconstructs(A, baseline.U, baseline.T, baseline.V)
    assert [row.measured <= row.bound for row in opened("bounds.pickle")] == [True] * 11


def test_a_refusal():
    assert isinstance(opened("too_large.pickle"), MemoryError)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "kind", "reference"),
    [
        ("pca.pickle", estimators.PCA, decomposition.PCA(2, whiten=True)),
        ("4032292/pca.pickle", estimators.PCA, decomposition.PCA(2, whiten=True)),
        ("14dd240/pca.pickle", estimators.PCA, decomposition.PCA(2, whiten=True)),
        ("14dd240/truncated_svd.pickle", estimators.TruncatedSVD, decomposition.TruncatedSVD(2)),
        ("truncated_svd.pickle", estimators.TruncatedSVD, decomposition.TruncatedSVD(2)),
    ],
)
def test_a_fitted_estimator(name, kind, reference):
    fitted, expected = opened(name), reference.fit_transform(A)
    assert type(fitted) is kind
    np.testing.assert_allclose(fitted.transform(A), expected, atol=1e-10)
    np.testing.assert_allclose(fitted.explained_variance_, reference.explained_variance_)
    np.testing.assert_allclose(fitted.fit_transform(A), expected, atol=1e-10)


@pytest.mark.parametrize("name", both("heavy_rows") + both("heavy_rows", "14dd240"))
def test_heavy_rows_still_cost_no_digits(name):
    heavy, x = A * np.array([1, 1e12, 1, 1, 1e12, 1, 1])[:, None], np.arange(1.0, 6)
    assert_qlp(heavy, f := opened(name))
    np.testing.assert_allclose(f.solve(heavy @ x), x, rtol=1e-12)


@pytest.mark.parametrize("name", both("units"))
def test_nor_do_mixed_units(name):
    units = np.array([1, 1e-9, 1, 1e3, 1])
    np.testing.assert_allclose(opened(name).solve(A.sum(axis=1)) * units, 1, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["incremental_pca", "incremental_pca_wide"])
@pytest.mark.parametrize("release", ["4032292", "14dd240"])
def test_a_half_fed_incremental_pca_takes_the_rest(name, release):
    X = np.fromfunction(lambda i, j: np.cos(i * j) + i * (j % 3), (8, 40)) if "wide" in name else A
    pca = opened(f"{release}/{name}.pickle")
    for rows in 4, len(X):
        expected = decomposition.PCA(2).fit(X[:rows])
        np.testing.assert_allclose(pca.transform(X), expected.transform(X), atol=1e-10)
        pca.partial_fit(X[4:])


def test_an_interpolative_decomposition():
    found, B = opened("4032292/interpolative.pickle"), np.column_stack([A, A[:, 0] + A[:, 1]])
    assert type(found) is type(randqlp.qlp(A).interpolative())
    np.testing.assert_allclose(B[:, found.columns] @ found.X, B, atol=1e-13)


def test_a_table(tmp_path):
    (path := tmp_path / "t.csv").write_text("name,x,y\na,1,2\nb,3,4.5\n")
    table = opened("4032292/table.pickle")
    assert type(table) is type(randqlp.io.read_table(path))
    assert table.matrix.tolist() == [[1, 2], [3, 4.5]]
    assert (table.row_names, table.column_names) == (["a", "b"], ["x", "y"])


def test_the_warnings():
    names = [type(each).__name__ for each in opened("4032292/warnings.pickle")]
    assert names == ["UnitsWarning", "ToleranceWarning", "GradientWarning"]
    names = [type(each).__name__ for each in opened("14dd240/exceptions.pickle")]
    assert len(names) == 7
    assert set(names) <= set(randqlp.exceptions.__all__)


@pytest.mark.parametrize("kind", ["", "_weighted", "_ridge", "_redundant"])
def test_a_regression(kind):
    fit, y = opened(f"14dd240/regression{kind}.pickle"), np.cos(np.arange(7.0))
    X = np.c_[np.ones(7), A[:, :2], 2 * A[:, 1]][:, : 3 + (kind == "_redundant")]
    weights = np.arange(1.0, 8) if kind == "_weighted" else np.ones(7)
    gram, penalty = X.T * weights @ X, 0.5 * (kind == "_ridge")
    inverse = np.linalg.pinv(gram + penalty * np.diag(np.arange(len(gram)) > 0), 1e-10)
    residuals = y - X @ (x := inverse @ X.T @ (weights * y))
    freedom = 7 - np.trace(inverse @ gram)
    errors = np.sqrt(weights @ residuals**2 / freedom * inverse.diagonal())
    errors[2:] *= np.nan if kind == "_redundant" else 1

    assert type(fit) is randqlp.Regression
    assert (fit.rank, fit.ridge, fit.names[:3]) == (3, penalty, ["intercept", "x1", "x2"])
    assert fit.redundant == ["x2", "x3"] * (kind == "_redundant")
    assert fit.degrees_of_freedom == pytest.approx(freedom)
    np.testing.assert_allclose(fit.coefficients, x)
    np.testing.assert_allclose(fit.residuals, residuals)
    np.testing.assert_allclose(fit.standard_errors, errors)
    np.testing.assert_allclose(fit.p_values, 2 * scipy.stats.t.sf(abs(x / errors), freedom))
    assert f"{x[1]:.6g}" in str(fit)
    np.testing.assert_allclose(fit.conf_int()[:2].mean(axis=1), x[:2])
    with pytest.warns(UserWarning, match="earlier") if fit.redundant else contextlib.nullcontext():
        np.testing.assert_allclose(fit.predict(X[:, 1:]), X @ x)
    with pytest.raises(ValueError, match="earlier randqlp.*Fit it again"):
        _ = fit.covariance


@pytest.mark.parametrize("name", ["regression_clustered", "regression_clustered_sparse"])
def test_a_clustered_regression(name):
    fit = opened(f"dfd9fd0/{name}.pickle")
    X = np.c_[np.ones(7), A[:, :2]]
    y = np.cos(np.arange(7.0))
    x = np.linalg.lstsq(X, y)[0]
    membership = np.eye(3)[[0, 0, 1, 1, 2, 2, 2]]
    F = np.linalg.pinv(X) @ ((y - X @ x)[:, None] * membership)
    covariance = 3 / 2 * 6 / 4 * F @ F.T
    half_widths = scipy.stats.t.ppf(0.975, 2) * np.sqrt(covariance.diagonal())

    assert (fit.cov_type, fit.clusters) == ("cluster", 3)
    assert "clustered, in 3 groups" in str(fit)
    np.testing.assert_allclose(fit.covariance, covariance)
    np.testing.assert_allclose(fit.conf_int(), np.c_[x - half_widths, x + half_widths])
    np.testing.assert_allclose(fit.predict(A[:, :2]), X @ x)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pca_of_data_with_missing_values():
    i, j = np.indices((12, 6))
    X = np.cos(i) * (j + 1) + np.sin(2 * i) * (-1) ** j + 0.05 * np.cos(i * j * j)
    incomplete = X.copy()
    incomplete[[0, 3, 7], [1, 4, 2]] = np.nan
    pca = opened("dfd9fd0/pca_imputed.pickle")

    assert pca.get_params()["missing"] == "impute"
    np.testing.assert_allclose(pca.explained_variance_, [49.47955239064529, 2.8807910352107813])
    scores = pca.transform(incomplete)
    np.testing.assert_allclose(scores[1], [5.1878337967671575, 1.9736713831558335])
    np.testing.assert_allclose(scores[0], [9.958778693246169, -0.2541746180301989], atol=1e-3)
    np.testing.assert_allclose(pca.inverse_transform(scores), X, atol=0.1)
    np.testing.assert_allclose(pca.fit_transform(incomplete), scores, atol=0.01)
