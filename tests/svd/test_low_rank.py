import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import randqlp
from randqlp import qlp

from helpers import (
    DTYPES,
    REAL,
    SYNTHETIC,
    assert_form,
    error_of,
    gaussian,
    named,
    optimal_errors,
    spec,
)

MATRICES = [*SYNTHETIC, "uniform", "kahan", *REAL]
STORAGE = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.medium
def test_a_fixed_rank_is_within_one_percent_of_the_best(name):
    A, s = named(name)
    best = optimal_errors(s)
    for k in (1, 10, 70):
        sparse = k == 10 and name in REAL
        f = qlp(scipy.sparse.coo_array(A) if sparse else A, rank=k)
        assert_form(A.shape, *f, k)
        assert error_of(A, f) <= 1.01 * best[k] + 1e-13 * best[0]
        assert f.errors[-1] == pytest.approx(error_of(A, f), rel=0.01, abs=1e-13 * best[0])


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.slow
def test_a_tolerance_is_met_at_nearly_the_least_rank(name):
    A, s = named(name)
    best = optimal_errors(s)
    for tol in (1e-1, 1e-12 if len(A) < 900 or name == "kahan" else 0.4):
        f = qlp(A, tol=tol)
        assert error_of(A, f) <= tol * best[0]
        assert len(f.L) <= 1.05 * np.argmax(best <= tol * best[0]) + 3
        assert f.errors[-1] == pytest.approx(error_of(A, f), rel=0.01, abs=1e-13 * best[0])


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("shape", [(500, 400), (400, 500), (3000, 120)])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6, 1e-8, 1e-10, 1e-12])
@pytest.mark.slow
def test_tolerances_down_to_roundoff(tol, shape, store):
    s = 0.75 ** np.arange(120)
    A, best = spec(*shape, s), optimal_errors(s)
    f = qlp(store(A), tol=tol)
    assert error_of(A, f) <= tol * best[0]
    assert len(f.L) <= np.argmax(best <= tol * best[0]) + 1
    assert f.errors[-1] == pytest.approx(error_of(A, f), rel=0.01)


@pytest.mark.parametrize("store", STORAGE)
def test_geometric_decay(store):
    A = spec(200, 100, 0.8 ** np.arange(100))
    f = qlp(store(A), tol=1e-3)
    assert 31 <= len(f.L) <= 33
    assert error_of(A, f) <= 1e-3 * np.linalg.norm(A)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(300, 200), (200, 300), (90, 700)])
@pytest.mark.parametrize("scale", [1.0, "huge", "tiny"])
@pytest.mark.slow
def test_every_dtype_at_every_scale(dtype, shape, store, scale):
    extreme = 1e20 if np.finfo(dtype).bits == 32 else 1e200
    scale = {"huge": 100 * extreme, "tiny": 1 / extreme}.get(scale, scale)
    s = 1 / np.arange(1, 81)
    A, best = spec(*shape, s, dtype), optimal_errors(s)
    for options, k in ({"rank": 10}, 10), ({"tol": 0.2}, np.argmax(best <= 0.2 * best[0])):
        Q, L, P = f = qlp(store(A * scale), **options)
        assert f.dtype == dtype
        assert k <= len(L) <= k + 1
        assert_form(shape, Q, L, P, len(L))
        assert error_of(A, (Q, L / scale, P)) <= 1.01 * best[len(L)]
        assert f.errors[-1] / scale == pytest.approx(best[len(L)], rel=0.1)
        np.testing.assert_allclose(f.singular_values / scale, s[: len(L)], rtol=0.02)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("shape", [(300, 200), (3000, 100)])
def test_zero_and_exactly_low_rank(rank, store, shape):
    A = spec(*shape, np.ones(rank))
    f = qlp(store(A), rank=8)
    assert_form(shape, *f, 8)
    assert (f.rank(), len(qlp(store(A), tol=1e-10).L)) == (rank, rank)
    assert max(error_of(A, f), f.errors[-1]) < 1e-13


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize(
    ("dtype", "tol"), [(np.float32, 1e-9), (np.float64, 1e-18), (np.float64, 0)]
)
@pytest.mark.parametrize("rank", [10, 200])
def test_a_tolerance_below_roundoff_warns(dtype, tol, store, rank):
    A = spec(300, 200, np.ones(rank), dtype)
    with pytest.warns(UserWarning, match="limit of float") as caught:
        f = qlp(store(A), tol=tol)
    assert caught[0].filename == __file__
    assert rank <= len(f.L) <= rank + 3
    assert error_of(A, f) < 50 * np.finfo(dtype).eps * np.linalg.norm(A)


def test_the_first_of_rank_and_tol_ends_the_work():
    A = spec(400, 300, 0.9 ** np.arange(300))
    with pytest.warns(UserWarning, match="Raise rank"):
        f = qlp(A, rank=5, tol=1e-3)
    assert (len(f.L), f.errors[-1] / f.errors[0]) == (5, pytest.approx(0.59, abs=0.005))
    assert len(qlp(A, rank=200, tol=1e-3).L) == 66
    for f in qlp(A, tol=1), qlp(A, rank=0):
        assert list(f.errors) == pytest.approx([np.linalg.norm(A)])


def test_complex_singular_values():
    U, S, Vh = randqlp.svd(A := spec(40, 30, [4, 2, 1], complex), rank=3)
    np.testing.assert_allclose(S, [4, 2, 1])
    np.testing.assert_allclose((U * S) @ Vh, A, atol=1e-14)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("transpose", [False, True])
def test_a_flat_spectrum_gives_the_true_leading_direction(store, transpose):
    A = gaussian(2000, 60)
    A = (A - A.mean(axis=0)).T if transpose else A - A.mean(axis=0)
    leading = np.linalg.svd(A, full_matrices=False).Vh[0]
    assert abs(randqlp.svd(store(A), rank=1).Vh[0] @ leading) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("sketch", ["gaussian", gaussian(90, 70, seed=3)], ids=["drawn", "given"])
def test_with_nothing_extra_the_factors_lead_the_papers(sketch):
    A = gaussian(90, 70)
    Q, L, P = qlp(A, sketch=sketch)
    f = qlp(A, rank=9, oversample=0, power_iterations=0, sketch=sketch)
    for ours, papers in zip(f, (Q[:, :9], L[:9, :9], P[:, :9]), strict=True):
        np.testing.assert_allclose(ours, papers, atol=1e-11)
    for k in (0, 4, 9):
        assert f.errors[k] == pytest.approx(error_of(A, f.truncate(rank=k)))


def test_a_low_rank_result_solves():
    A, b = spec(300, 200, [3, 2, 1]), np.ones(300)
    np.testing.assert_allclose(
        qlp(A, rank=6).solve(b), np.linalg.pinv(A, rtol=1e-9) @ b, atol=1e-13
    )


@pytest.mark.parametrize("shape", [(400, 1000), (1000, 400), (400, 400)])
@pytest.mark.parametrize("steep", [False, True])
@pytest.mark.parametrize("options", [{}, {"power_iterations": 1}])
def test_which_side_of_an_approximate_svd_holds_to_roundoff(shape, steep, options):
    A = spec(*shape, np.r_[1e9 if steep else 1, np.linspace(1, 0.5, 399)])
    U, S, Vh = randqlp.svd(A, rank=10, **options)
    on_the_right = shape[0] >= shape[1] and not options
    residual = A @ Vh.T - U * S if on_the_right else U.T @ A - S[:, None] * Vh
    assert np.linalg.norm(residual) < 1e-13 * S[0]


@pytest.mark.parametrize("shape", [(30, 20), (300, 200), (3000, 100), (700, 800)])
@pytest.mark.parametrize("store", STORAGE[:2])
def test_an_svd_knows_what_it_dropped(shape, store):
    s = 0.5 ** np.arange(20)
    A, best = spec(*shape, s), optimal_errors(s)
    for options in {"rank": 5}, {"rank": 15, "exact": True}, {"tol": 1e-4}, {"rtol": 0.01}, {}:
        found = _, S, _ = randqlp.svd(store(A), **options)
        assert found.error == pytest.approx(best[min(len(S), 20)], rel=0.01, abs=1e-14)
        assert pickle.loads(pickle.dumps(found)).error == found.error
    assert qlp(A).truncate(rank=3).svd().error >= best[3]


@pytest.mark.parametrize("n", [20, 200])
def test_the_rank_is_a_cap_beside_a_tolerance_or_a_threshold(n):
    A = spec(n, n, [4, 2, 1])
    for options in {"tol": 1e-3}, {"atol": 0.5}, {"rtol": 0.1}, {"tol": 1e-12, "exact": True}:
        assert len(randqlp.svd(A, rank=1000, **options).S) == 3
    with pytest.raises(ValueError, match="rank must be between"):
        randqlp.svd(A, rank=1000)


def test_a_loop_is_warned_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for n in 20, 30, 200:
            randqlp.svd(gaussian(n, n), rank=n // 4, tol=1 / n)
    assert len(caught) == 1


def test_an_svd_does_not_share_the_factors():
    f = qlp(A := spec(300, 200, [3, 2, 1]), rank=3)
    for part in f.svd():
        part[:] = 0
    np.testing.assert_allclose(f.to_array(), A, atol=1e-14)
