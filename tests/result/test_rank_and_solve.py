import numpy as np
import pytest
import scipy.linalg

from randqlp import linalg, qlp
from randqlp._kernels import lapack

from helpers import DTYPES, REAL, assert_form, assert_orthonormal, error_of, gaussian, named, spec

EPS = np.finfo(float).eps
SHAPES = [(40, 40), (70, 30), (30, 70), (200, 170)]


def assert_subspaces(A, f, cutoff, **cutoffs):
    (m, n), k = A.shape, f.rank(**cutoffs)
    null, left_null = f.null_space(**cutoffs), f.left_null_space(**cutoffs)
    assert (null.shape, left_null.shape) == ((n, n - k), (m, m - k))
    assert_orthonormal(np.hstack([f.row_space(**cutoffs), null]))
    assert_orthonormal(np.hstack([f.column_space(**cutoffs), left_null]))
    assert np.linalg.norm(A @ null, axis=0).max(initial=0) <= 2 * cutoff
    assert np.linalg.norm(A.conj().T @ left_null, axis=0).max(initial=0) <= 2 * cutoff


@pytest.mark.slow
@pytest.mark.parametrize("name", [*REAL, "paper/watt_1.mtx"])
def test_the_rank_is_the_svds_on_real_matrices(name):
    A, s = named(name)
    cutoff = max(A.shape) * EPS * s[0]
    for seed in range(10):
        f = qlp(A, rng=seed)
        assert f.rank() == np.count_nonzero(s > cutoff)
    assert_subspaces(A, f, cutoff)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("deficiency", [0, 1, 20])
@pytest.mark.parametrize("sketch", ["auto", "gaussian"])
def test_every_shape_and_rank(shape, dtype, deficiency, sketch):
    k, eps = min(shape) - deficiency, np.finfo(dtype).eps
    A = spec(*shape, np.linspace(1, 0.1, k), dtype)
    f, B = qlp(A, sketch=sketch), gaussian(shape[0], 3, dtype, seed=7)
    assert f.rank() == k
    assert_subspaces(A, f, max(shape) * eps)
    inverse = scipy.linalg.pinv(A)
    np.testing.assert_allclose(f.pinv(), inverse, atol=2000 * eps, strict=True)
    np.testing.assert_allclose(f.solve(B), inverse @ B, atol=2e4 * eps, strict=True)
    np.testing.assert_allclose(f.solve(B[:, 0]), inverse @ B[:, 0], atol=2e4 * eps, strict=True)
    columns = f.independent_columns()
    assert list(columns) == sorted(set(columns))
    assert scipy.linalg.svdvals(A[:, columns])[k - 1] > 1e-3
    assert len(columns) == k


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "cutoffs", [{"rtol": 1e-4}, {"atol": 3e-2, "rtol": 0}, {"atol": 1e-5, "rtol": 1e-5}]
)
def test_a_cutoff_with_no_gap_beside_it(shape, cutoffs):
    s = 7 * np.geomspace(1, 1e-9, min(shape))
    A, cutoff = spec(*shape, s, complex), cutoffs.get("atol", 0) + 7 * cutoffs["rtol"]
    f = qlp(A)
    assert f.rank(**cutoffs) == np.count_nonzero(s > cutoff)
    assert_subspaces(A, f, cutoff, **cutoffs)
    inverse = scipy.linalg.pinv(A, **cutoffs)
    assert np.linalg.norm(f.pinv(**cutoffs) - inverse) < 1e-8 * np.linalg.norm(inverse)
    np.testing.assert_allclose(f.solve(A[:, 0], **cutoffs), f.pinv(**cutoffs) @ A[:, 0], atol=1e-9)


def test_sigma_1_is_sharpened_when_it_matters():
    s = np.r_[1, np.linspace(0.9, 0.6, 396), 1.02e-8, 0.98e-8, 1e-12]
    assert qlp(spec(400, 400, s)).rank(rtol=1e-8) == 398


def test_tall_single_precision_keeps_its_directions():
    A = spec(100_000, 3, [1, 0.5, 0.005], np.float32)
    assert qlp(A).rank() == linalg.matrix_rank(A) == 3
    np.testing.assert_allclose(linalg.lstsq(A, A.sum(axis=1))[0], 1, atol=1e-3)


def test_every_routine_agrees_on_the_rank():
    A, b = gaussian(60, 10) @ gaussian(10, 30, seed=1), gaussian(60, 1, seed=2)[:, 0]
    x, _, rank, _ = linalg.lstsq(A, b)
    ranks = linalg.matrix_rank(A), linalg.orth(A).shape[1], 30 - linalg.null_space(A).shape[1]
    assert {*ranks, rank, linalg.pinv(A, return_rank=True)[1]} == {10}
    np.testing.assert_allclose(x, np.linalg.pinv(A, rtol=1e-10) @ b, atol=1e-14)


def test_proportional_columns():
    np.testing.assert_allclose(qlp([[1, 2], [2, 4], [3, 6]]).solve([5, 10, 15]), [1, 2])


def test_a_redundant_column():
    A = gaussian(100, 6)
    A[:, 5] = A[:, 0] + A[:, 1]
    f = qlp(A)
    null = f.null_space()[:, 0]
    np.testing.assert_allclose(null / null[0], [1, 1, 0, 0, 0, -1], atol=1e-14)
    assert np.linalg.matrix_rank(A[:, f.independent_columns()]) == f.rank() == 5


@pytest.mark.parametrize("m", [4, 16, 500])
def test_badly_scaled_columns_lose_no_digits(m):
    """The bound is of first order, for an error of sqrt(m) eps in each column's own units.

    An error of eps ||A|| in the smallest column would be a million times larger.
    """
    for seed in range(20):
        rng = np.random.default_rng(seed)
        columns = [np.ones(m), rng.permutation(2000.0 + np.arange(m) % 25)]
        A = np.column_stack([*columns, rng.normal(5e5, 1e5, m), rng.normal(0.01, 0.003, m)])
        x = np.array([-3e3, 2.0, 1e-3, 400.0])
        norms = np.linalg.norm(A, axis=0)
        sensitivities = np.linalg.norm(np.linalg.pinv(A / norms), axis=1) / norms
        bound = m**0.5 * np.finfo(float).eps * (norms @ abs(x)) * sensitivities
        assert (abs(qlp(A, rng=seed).solve(A @ x) - x) <= bound).all()


@pytest.mark.parametrize("shape", [(200, 200), (300, 200)])
def test_column_scaling_costs_no_accuracy(shape):
    scales = np.random.default_rng(0).permutation(np.logspace(0, -9, shape[1]))
    A = spec(*shape, np.linspace(1, 2, shape[1])) * scales
    np.testing.assert_allclose(qlp(A).solve(A @ (1 / scales)) * scales, 1, atol=1e-11)


def test_right_hand_sides_of_other_types():
    A, b = spec(20, 10, np.linspace(1, 2, 10)), gaussian(20, 2, complex)
    np.testing.assert_allclose(qlp(A).solve(b), np.linalg.pinv(A) @ b, strict=True)
    single = qlp(A.astype(np.float32))
    np.testing.assert_allclose(single.solve(1e60 * b) / 1e60, np.linalg.pinv(A) @ b, atol=1e-5)
    assert single.solve(np.arange(20)).dtype == np.float32
    assert qlp(A).solve(np.zeros((20, 0))).shape == (10, 0)


def test_a_null_space_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="left null space"):
        qlp(gaussian(10**6, 2)).left_null_space()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", SHAPES)
def test_truncate_and_errors(shape, dtype):
    A = spec(*shape, 0.9 ** np.arange(min(shape)), dtype)
    Q, L, P = f = qlp(A)
    for k in (0, 1, 12, min(shape)):
        g = f.truncate(rank=k)
        assert_form(shape, *g, k)
        np.testing.assert_allclose(g.to_array(), Q @ L[:, :k] @ P[:, :k].conj().T, atol=1e-14)
        np.testing.assert_allclose(g.errors, f.errors[: k + 1], atol=1e-14)
        assert error_of(A, g) == pytest.approx(f.errors[k], abs=1e-13)
    k = len(f.truncate(tol=0.1).L)
    assert f.errors[k] <= 0.1 * f.errors[0] < f.errors[k - 1]
    with pytest.warns(UserWarning, match="error reached"):
        assert len(f.truncate(rank=2, tol=0.1).L) == 2
    with pytest.raises(ValueError, match="low-rank"):
        f.truncate(rank=2).null_space()
    with pytest.raises(ValueError, match="between 0 and"):
        f.truncate(rank=1000)
    with pytest.raises(ValueError, match="needs rank"):
        f.truncate()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_svd(shape, dtype):
    A, atol = gaussian(*shape, dtype), 1000 * np.finfo(dtype).eps
    U, S, Vh = qlp(A).svd()
    np.testing.assert_allclose(S, scipy.linalg.svdvals(A), atol=atol, strict=True)
    np.testing.assert_allclose((U * S) @ Vh, A, atol=atol, strict=True)
    largest = Vh[np.arange(len(S)), abs(Vh).argmax(axis=1)]
    np.testing.assert_array_equal(largest, abs(largest))


def test_a_small_svd_that_fails_falls_back(monkeypatch):
    original = lapack.svd

    def failing(driver, *arguments):
        if not arguments or driver == "gesdd":
            raise np.linalg.LinAlgError
        return original(driver, *arguments)

    monkeypatch.setattr(lapack, "svd", failing)
    monkeypatch.setattr(lapack, "gesdd_values", failing)
    f = qlp(np.diag([3.0, 2.0, 1.0]))
    np.testing.assert_allclose([f.svd().S, f.singular_values], [[3, 2, 1]] * 2)
