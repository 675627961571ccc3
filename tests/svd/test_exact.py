"""Block Krylov and the Gram matrix: exact triplets, repeated values and steep spectra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import randqlp
from randqlp import qlp
from randqlp._svd import arpack, costs, gram, short_side

from helpers import (
    DTYPES,
    REAL,
    assert_orthonormal,
    error_of,
    gaussian,
    named,
    optimal_errors,
    spec,
)

STORAGE = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


@pytest.fixture(params=["krylov", "gram"])
def method(request, monkeypatch):
    """Force one method, where it has room."""
    monkeypatch.setattr(short_side, "krylov_is_faster", lambda *_: request.param == "krylov")
    monkeypatch.setattr(costs, "thin_svd_fits", lambda A: False)
    if request.param == "krylov":  # it must converge by itself
        monkeypatch.setattr(short_side.memory, "fits", lambda count: count != 0 and count < 2**22)
        monkeypatch.setattr(gram, "size_in_bytes", lambda A: 2**21)


def assert_exact(A, found, s):
    U, S, Vh = found
    eps, A = float(np.finfo(S.dtype).eps), A.astype(np.promote_types(A.dtype, float))
    assert_orthonormal(U)
    assert_orthonormal(Vh.conj().T)
    np.testing.assert_allclose(S, s[: len(S)], atol=50 * eps * s[0], rtol=0)
    for residual in A @ Vh.conj().T - U * S, A.conj().T @ U - Vh.conj().T * S:
        assert np.linalg.norm(residual / s[0], axis=0).max() < 100 * eps


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("method", ["krylov"], indirect=True)
def test_a_repeated_value_above_a_cliff(method, store):
    """ARPACK's basis breaks down there, and it reports residuals of 1e-9 as roundoff."""
    A = np.diag(s := np.repeat([1, 1e-9], 100))
    for seed in range(60):
        U, S, Vh = randqlp.svd(store(A), rank=1 + seed % 3, exact=True, rng=seed)
        np.testing.assert_allclose(S, s[: len(S)], rtol=1e-14)
        np.testing.assert_allclose(A @ U, Vh.T * S, atol=1e-13, rtol=0)


def staircase(stairs, decay):
    """400 values: runs of equal ones, each followed by its fall, and then a steady decay."""
    falls = [fall if j == count - 1 else 1 for count, fall in stairs for j in range(count)]
    return np.cumprod([1.0, *falls, *[decay] * 400])[:400]


i = np.arange(300.0)
SPECTRA = {
    "slow": 1 / (i + 1),
    "flat": 1 - i / 1000,
    "steep": 0.3**i,
    "outlier": np.r_[1e6, 1 - i[1:] / 400],
    "low rank": np.where(i < 7, 7 - i, 0),
    "identity": np.ones(300),
    "repeated": np.where(i < 22, 1, 0.9 * 0.99**i),
    "repeated lower down": np.r_[5, 4, 3, np.ones(19), 0.5 * 0.99 ** i[22:]],
    "repeated and steep": 1e-3 ** (i // 9),
    "nearly repeated": np.where(i < 22, 1 - 1e-9 * i, 0.9 * 0.99**i),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize(("dtype", "shape"), [("f4", (350, 300)), ("c16", (300, 350))])
@pytest.mark.slow
def test_each_kind_of_spectrum(method, name, store, dtype, shape):
    s = SPECTRA[name]
    A, best = spec(*shape, s, dtype), optimal_errors(s)
    assert_exact(A, randqlp.svd(store(A), rank=25, exact=True), s)
    roundoff = 30 * np.finfo(dtype).eps * best[0]
    assert error_of(A, qlp(store(A), rank=25)) <= 1.01 * best[25] + roundoff


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.integers(1, 24), st.sampled_from([0.9999, 0.9, 0.5, 1e-2, 1e-5])), max_size=5
    ),
    st.sampled_from([1, 0.999, 0.97, 0.5, 0]),
    st.integers(1, 40),
    st.sampled_from(STORAGE),
    st.sampled_from(DTYPES),
    st.integers(0, 999),
)
def test_any_staircase(stairs, decay, k, store, dtype, seed):
    s = staircase(stairs, decay)
    A, best = spec(400, 420, s, dtype, seed), optimal_errors(s)
    assert_exact(A, randqlp.svd(store(A), rank=k, exact=True, rng=seed), s)
    roundoff = 30 * np.finfo(dtype).eps * best[0]
    assert error_of(A, qlp(store(A), rank=k, rng=seed)) <= 1.01 * best[k] + roundoff


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("copies", "dtype"), [(3, "f4"), (9, "f4"), (24, "f8")])
@pytest.mark.parametrize("rest", [0.5 * 0.97 ** np.arange(400), np.full(400, 1e-5)])
def test_half_converged_copies_do_not_spoil_an_operators_triplet(copies, dtype, rest, seed):
    s = np.r_[np.ones(copies), rest[copies:]]
    A = spec(400, 420, s, dtype, seed)
    assert_exact(A, randqlp.svd(aslinearoperator(A), rank=1, exact=True, rng=seed), s)


@pytest.mark.parametrize("lower", [0.9999, 0.99, 0.9, 0.7])
@pytest.mark.parametrize("higher", [1, 3])
@pytest.mark.parametrize(("store", "block"), [(np.asarray, 16), (scipy.sparse.csr_array, 4)])
def test_no_value_is_lost_from_a_cluster_just_wider_than_the_block(store, block, higher, lower):
    k = higher + block
    s = np.r_[np.ones(higher), np.full(block, lower), np.full(400 - k, 0.01 * lower)]
    A = spec(400, 420, s)
    assert error_of(A, qlp(store(A), rank=k, rng=0)) <= 1.01 * optimal_errors(s)[k]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("stairs", "k", "store"),
    [
        ([(17, 0.1), (3, 0.9999)], 20, scipy.sparse.csr_array),  # copies beside locked values
        ([(1, 0.1), (2, 0.5), (17, 0.5)], 20, scipy.sparse.csr_array),
        ([(16, 0.95), (5, 1e-5)], 16, np.asarray),  # close values that two blocks have not seen
        ([(16, 0.95), (4, 0.7)], 15, scipy.sparse.csr_array),
    ],
)
def test_a_staircase_of_low_rank_is_not_cut_short(stairs, k, store, seed):
    s = staircase(stairs, 0)
    A = spec(400, 420, s, "f4", seed)
    assert error_of(A, qlp(store(A), rank=k, rng=seed)) <= 1.01 * optimal_errors(s)[k] + 1e-5


@pytest.mark.parametrize("name", REAL)
def test_real_matrices(name):
    A, s = named(name)
    assert_exact(A, randqlp.svd(scipy.sparse.csr_array(A), rank=15, exact=True), s)


@pytest.mark.parametrize("store", STORAGE)
@pytest.mark.parametrize("tol", [0.1, 1e-9])
def test_exact_to_a_tolerance(method, store, tol):
    s = 0.7**i
    A, best = spec(300, 320, s), optimal_errors(s)
    found = randqlp.svd(store(A), tol=tol, exact=True)
    assert len(found.S) == np.argmax(best <= tol * best[0])
    assert_exact(A, found, s)


@pytest.mark.parametrize("scale", [1e-290, 1e290])
def test_exact_at_any_scale(method, scale):
    U, S, Vh = randqlp.svd((A := spec(300, 320, SPECTRA["slow"])) * scale, rank=5, exact=True)
    assert_exact(A, (U, S / scale, Vh), SPECTRA["slow"])


def test_one_huge_column_in_single_precision():
    A = gaussian(800, 600, "f4") * np.arange(1, 601, dtype="f4") ** -0.25
    A[:, 0] *= 1e5
    s = np.linalg.svdvals(A.astype(float))
    for options in {}, {"exact": True}, {"sketch": "gaussian"}:
        f = qlp(A, rank=10, **options)
        np.testing.assert_allclose(f.singular_values, s[:10], rtol=0.01)
        assert error_of(A, f) <= 1.01 * optimal_errors(s)[10]


def test_failure_to_converge_is_a_warning(monkeypatch):
    monkeypatch.setattr(short_side, "_MOST_WORK", 1)
    A = scipy.sparse.diags_array(np.cos(np.linspace(0, 1, 20_000)))
    with pytest.warns(UserWarning, match="did not converge") as caught:
        S = randqlp.svd(A, rank=3, exact=True).S
    assert caught[0].filename == __file__
    np.testing.assert_allclose(S, 1, atol=1e-3)


def test_a_slow_search_falls_back_to_the_gram_matrix():
    s = np.cos(np.linspace(0, 0.1, 500))
    A = scipy.sparse.diags_array(s)
    assert_exact(A.toarray(), randqlp.svd(A, rank=3, exact=True), s)


def test_exact_takes_no_iteration_count():
    with pytest.raises(ValueError, match="Leave out power_iterations"):
        qlp(np.eye(3), rank=1, exact=True, power_iterations=2)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("fall", [30, 300, 3e3, 1e5])
@pytest.mark.parametrize("plateau", [0, 1e-9, 1e-4])
def test_deflation_in_a_window(dtype, fall, plateau, monkeypatch):
    """The values after the cut lie well below it, or so near that the window must take them in."""
    monkeypatch.setattr(costs, "thin_svd_fits", lambda A: False)
    s = np.r_[np.geomspace(1, 1 / fall, 20), (1 - (plateau or 0.02)) ** np.arange(1, 41) / fall]
    A = spec(200, 60, s, dtype)
    assert_exact(A, randqlp.svd(scipy.sparse.csr_array(A), rank=20, exact=True), s)


@pytest.mark.parametrize("fall", [100, 250, 1000])
def test_a_tall_matrix_is_as_exact_as_lapack_makes_it(fall):
    s = np.r_[np.geomspace(1, 1 / fall, 10), np.linspace(0.99, 0.5, 50) / fall]
    U, S, Vh = randqlp.svd(A := spec(20_000, 60, s), rank=10, exact=True)
    assert np.linalg.norm(A.T @ U - Vh.T * S, axis=0).max() < 2 * 20_000**0.5 * np.finfo(float).eps


def starts(U):
    return {
        "good": U[:, :8],
        "near": U[:, :8] + 1e-3 * gaussian(len(U), 8, U.dtype) / len(U) ** 0.5,
        "lacks the first": U[:, 1:9],
        "lacks the last": np.c_[U[:, :7], U[:, 8]],
        "lacks them all": U[:, 8:30],
        "short": U[:, :3],
        "empty": U[:, :0],
        "zeros": 0 * U[:, :8],
        "too wide": gaussian(len(U), 200, U.dtype),
    }


@pytest.mark.parametrize("name", starts(np.eye(40)))
@pytest.mark.parametrize("store", STORAGE[:2])
@pytest.mark.parametrize(("dtype", "shape"), [("f8", (340, 300)), ("c8", (300, 340))])
@pytest.mark.slow
def test_a_bad_start_misses_no_value(method, name, store, dtype, shape):
    s = np.r_[np.linspace(2, 1, 8), 0.9 * 0.9 ** i[8:] / 0.9**8]
    A = spec(*shape, s, dtype)
    start = starts(np.linalg.svd(A).U)[name]
    for options in {"rank": 8, "exact": True}, {"atol": 0.95}:
        found = randqlp.svd(store(A), sketch=start, **options)
        assert len(found.S) == 8
        assert_exact(A, found, s)
    assert error_of(A, qlp(store(A), rank=8, sketch=start)) <= 1.01 * optimal_errors(s)[8]
    assert error_of(A, qlp(store(A), tol=0.1, sketch=start)) <= 0.1 * np.linalg.norm(s)


@pytest.mark.parametrize("hidden", [0.9, 0.999, 1.001, 1.5])
def test_the_proof_that_nothing_was_missed(hidden):
    values = np.r_[3, hidden, np.linspace(0.8, 0, 2000)][:, None]
    locked, start = np.eye(len(values), 1), gaussian(len(values), 1)
    assert arpack.none_above(lambda x: values * x, locked, start, 1.0, 200) == (hidden < 1)
    assert not arpack.none_above(lambda x: values * x, locked, start, 1.0, 2)


def test_a_few_values_above_a_threshold_need_no_gram_matrix(monkeypatch):
    A = gaussian(1200, 10) @ gaussian(10, 1000, seed=1) + gaussian(1200, 1000, seed=2)
    monkeypatch.setattr("randqlp._svd.gram.formed", lambda A: pytest.fail("it was formed"))
    found = randqlp.svd(A, atol=200)
    np.testing.assert_allclose(found.S, np.linalg.svdvals(A)[:10], rtol=1e-13)
