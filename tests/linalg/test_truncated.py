"""svds, randomized_svd, svd_lowrank and norm beside their originals; and thresholds."""

import types

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from sklearn.utils import extmath

import randqlp
from randqlp import gallery, linalg
from randqlp._support.tuning import tuning
from randqlp._svd import gram

from helpers import DTYPES, assert_orthonormal, gaussian, spec

SPECTRA = {
    "flat": np.linspace(1, 0.5, 400),
    "slow": np.arange(1, 401) ** -0.3,
    "1/i": 1 / np.arange(1, 401),
    "geometric": 0.9 ** np.arange(400),
    "step": np.where(np.arange(400) < 30, 1, 0.2),
    "near step": np.where(np.arange(400) < 30, np.linspace(1, 0.98, 400), 1e-3),
    "stairs": 0.5 ** (np.arange(400) // 20),
}


@pytest.fixture
def columns(monkeypatch):
    """How many columns the Krylov iteration has multiplied."""
    widths, original = [], gram.multiply
    monkeypatch.setattr(
        gram, "multiply", lambda A, x, *a: widths.append(x.shape[1]) or original(A, x, *a)
    )
    return widths


@pytest.mark.parametrize("k", [1, 2, 3, 6, 10, 20])
def test_the_double_values_of_a_grid(k):
    A = gallery.grid_laplacian(900)
    U, s, Vh = linalg.svds(A, k)
    np.testing.assert_allclose(s, np.linalg.eigvalsh(A.toarray())[-k:], rtol=1e-14)
    assert abs(A @ Vh.T - U * s).max() < 1e-13
    assert abs(A.T @ U - Vh.T * s).max() < 1e-13


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("copies", [2, 3, 7, 30])
@pytest.mark.parametrize("apart", [0, 1e-13, 1e-9, 1e-5])
@pytest.mark.slow
def test_a_single_vector_misses_no_copy(copies, apart, dtype):
    values = np.r_[2.0, 1.5 + apart * np.arange(copies), np.linspace(1.4, 0, 3000)]
    A = scipy.sparse.diags_array(np.random.default_rng(0).permutation(values).astype(dtype))
    for k in 3, 9:
        U, s, Vh = linalg.svds(A, k, rng=copies)
        np.testing.assert_allclose(s, np.sort(values)[-k:], rtol=200 * np.finfo(dtype).eps)
        assert_orthonormal(U)
        assert_orthonormal(Vh.conj().T)


def test_what_svds_returns():
    A = gaussian(9, 7)
    U, s, Vh = linalg.svds(A, 2, random_state=3)
    np.testing.assert_allclose(linalg.svds(A, 2, return_singular_vectors=False), s)
    assert linalg.svds(A, 2, return_singular_vectors="u")[2] is None
    assert linalg.svds(A, 2, return_singular_vectors="vh")[0] is None
    np.testing.assert_allclose(A @ Vh.T, U * s, atol=1e-14)
    for bad in {"k": 8}, {"k": 1.5}, {"which": "LA"}, {"solver": "x"}, {"tol": -1.0}:
        with pytest.raises(ValueError, match=next(iter(bad))):
            linalg.svds(A, **bad)


def test_the_smallest_values_of_a_huge_operator_are_refused_with_a_remedy():
    with pytest.raises(MemoryError, match="dense.*copy.*eigsh"):
        linalg.svds(
            scipy.sparse.linalg.aslinearoperator(scipy.sparse.eye_array(3_000_000)), 2, which="SM"
        )


def error(A, U, s, Vh):
    return np.linalg.norm(A - (U * s) @ Vh)


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("k", [5, 30, 45])
@pytest.mark.slow
def test_the_error_is_no_larger_than_the_originals(name, k):
    tuning.eigh_cost = 1000  # or the Gram matrix is taken
    A = spec(600, 400, SPECTRA[name])
    for settings in {}, {"n_iter": 0}, {"n_iter": 2, "n_oversamples": 0}:
        ours = error(A, *linalg.randomized_svd(A, k, **settings))
        assert ours <= 1.0001 * error(A, *extmath.randomized_svd(A, k, random_state=0, **settings))


@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
def test_the_signs_are_scikit_learns(shape):
    A = spec(*shape, 0.5 ** np.arange(40))
    for pair in zip(linalg.randomized_svd(A, 5), extmath.randomized_svd(A, 5), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-9)
    assert linalg.randomized_svd(A, 100)[1].shape == (40,)


def test_svd_lowrank_takes_batches_and_a_mean(torch):
    A = torch.from_numpy(np.stack([spec(30, 20, 0.3 ** np.arange(20), seed=i) for i in range(6)]))
    A, M = A.reshape(2, 3, 30, 20) + 5, torch.full((1, 20), 5.0, dtype=A.dtype)
    (U, S, V), theirs = linalg.svd_lowrank(A, 4, M=M), torch.svd_lowrank(A, 4, 9, M)
    assert [(x.shape, x.dtype) for x in (U, S, V)] == [(x.shape, x.dtype) for x in theirs]
    torch.testing.assert_close(S, theirs[1])
    torch.testing.assert_close((A - M) @ V, U * S[..., None, :])
    with pytest.raises(ValueError, match="shape"):
        linalg.svd_lowrank(A[0, 0], M=A)


@pytest.mark.parametrize("mean", [None, (1, 30), (30,), (50, 1), (50, 30)])
def test_svd_lowrank_takes_sparse_tensors(torch, mean):
    A = torch.from_numpy(scipy.sparse.random_array((50, 30), density=0.2, rng=0).toarray())
    M = mean and torch.from_numpy(np.random.default_rng(0).random(mean))
    S = linalg.svd_lowrank(A.to_sparse(), 3, M=M)[1]
    torch.testing.assert_close(S, torch.linalg.svdvals(A if M is None else A - M)[:3])


def test_gradients(torch):
    A = torch.from_numpy(gaussian(14, 5).reshape(2, 7, 5)).requires_grad_()
    M = torch.from_numpy(gaussian(1, 5, seed=1)).requires_grad_()

    def approximation(A, M):
        U, S, V = linalg.svd_lowrank(A, 2, M=M)
        return (U * S[..., None, :]) @ V.mT

    assert torch.autograd.gradcheck(approximation, (A, M), fast_mode=True)
    for f in (
        lambda A: randqlp.svd(A[0], rtol=0.6).S,
        lambda A: linalg.norm(A, 2, (1, 2)),
        lambda A: linalg.svds(A[0], 2)[1],
        lambda A: linalg.randomized_svd(A[0], 2)[0],
    ):
        assert torch.autograd.gradcheck(f, A, fast_mode=True)


@pytest.mark.parametrize("order", [None, 2, -2, "nuc", "fro", 1, -1, np.inf, -np.inf])
@pytest.mark.parametrize("keepdims", [False, True])
def test_norm_is_numpys(order, keepdims):
    cases = [(gaussian(5, 7, t), None) for t in DTYPES] + [([[1, 2], [3, 4]], None)]
    cases += [(gaussian(12, 5).reshape(3, 4, 5), axes) for axes in [(0, 2), (2, 1), (-2, -1)]]
    cases += [(gaussian(210, 220), (1, 0)), (gaussian(420, 201).reshape(2, 210, 201), (1, 2))]
    if not isinstance(order, str):
        cases += [(gaussian(6, 1)[:, 0], None), (gaussian(4, 3), 1)]
    for x, axis in cases:
        ours, theirs = (f(x, order, axis, keepdims) for f in (linalg.norm, np.linalg.norm))
        assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=2000 * np.finfo(ours.dtype).eps)


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1, 1e160, 1e300])
@pytest.mark.parametrize("apart", [0, 1e-13, 1e-10, 1e-7, 1e-4])
@pytest.mark.slow
def test_the_2_norm_of_clustered_values_at_any_scale(scale, apart):
    values = np.r_[1 - apart * np.arange(20), np.linspace(0.9, 0, 480)] * scale
    sparse = scipy.sparse.diags_array(values)
    for A in spec(500, 500, values), sparse, scipy.sparse.linalg.aslinearoperator(sparse):
        assert linalg.norm(A, 2) == pytest.approx(scale, rel=2e-14, abs=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [0, 1e-30, 1, 1e30])
def test_the_2_norm_from_the_gram_matrix(dtype, size):
    A, eps = gaussian(210, 300, dtype), np.finfo(dtype).eps
    for each in A, A.T, np.ones_like(A):
        found = linalg.norm(each * size, 2)
        assert found.dtype == eps.dtype
        assert found == pytest.approx(size * np.linalg.norm(each, 2), rel=30 * float(eps), abs=0)


def test_other_norms_of_sparse_matrices_and_operators():
    A = scipy.sparse.random_array((8, 6), density=0.6, rng=0)
    for order in None, 2, -2, "nuc", "fro", 1, np.inf:
        for given in A, scipy.sparse.linalg.aslinearoperator(A):
            assert linalg.norm(given, order) == pytest.approx(np.linalg.norm(A.toarray(), order))
    assert (
        linalg.norm(scipy.sparse.csr_array((300, 300)), 2) == linalg.norm(np.ones((0, 3)), 2) == 0
    )


@pytest.mark.parametrize("k", [0, 3, 70])
def test_the_cost_of_a_threshold_follows_the_rank(k, columns):
    values = np.r_[np.linspace(9, 2, k), np.linspace(1, 0, 20_000)]
    U, s, Vh = randqlp.svd(scipy.sparse.diags_array(values), atol=1.5)
    np.testing.assert_allclose(s, values[:k], rtol=1e-14)
    assert (U.shape, Vh.shape) == ((len(values), k), (k, len(values)))
    assert sum(columns) <= 200 + 8 * k


@pytest.mark.medium
def test_one_value_just_above_a_threshold_is_found():
    for bulk in np.ones(50_000), np.linspace(0, 1, 50_000):
        A = scipy.sparse.diags_array(np.r_[bulk, 1.04])
        np.testing.assert_allclose(randqlp.svd(A, atol=1.02).S, [1.04])


def test_a_threshold_with_other_arguments():
    A = gallery.fast_decay(100)
    assert len(randqlp.qlp(A, rtol=0.05).L) == len(randqlp.svd(A, atol=0.03, rtol=0.02).S) == 4
    assert len(randqlp.svd(A, rtol=0.05, rank=2).S) == 2
    assert len(randqlp.svd(A, rtol=1.0).S) == len(randqlp.svd(0 * A, rtol=0.1).S) == 0
    for other in {"tol": 0.1}, {"power_iterations": 1}, {"atol": -1.0}:
        with pytest.raises(ValueError, match="atol"):
            randqlp.svd(A, rtol=0.1, **other)


def test_a_sparse_tensor_stays_sparse(torch, monkeypatch):
    monkeypatch.setattr("randqlp._support.memory.capacity", lambda: 10**9)
    places, values = torch.arange(200_000).repeat(2, 1), 1 / torch.arange(1, 200_001.0)
    a = torch.sparse_coo_tensor(places, values, check_invariants=True)
    np.testing.assert_allclose(linalg.svd_lowrank(a, 3)[1], values[:3], rtol=1e-3)
    with pytest.raises(MemoryError, match="needs a gradient.*160 GB"):
        linalg.svd_lowrank(a.requires_grad_(), 3)


def test_an_empty_batch(xp):
    found = map(xp.get, linalg.svd_lowrank(xp.put(np.zeros((2, 0, 5, 4), "c8")), 3))
    expected = [((2, 0, 5, 3), "c8"), ((2, 0, 3), "f4"), ((2, 0, 4, 3), "c8")]
    assert [(x.shape, x.dtype) for x in found] == expected


def test_an_operator_whose_products_are_attributes():
    A = gaussian(30, 8)
    a = types.SimpleNamespace(shape=A.shape, matvec=A.__matmul__, rmatvec=A.T.__matmul__)
    np.testing.assert_allclose(linalg.svds(a, 2)[1], np.linalg.svdvals(A)[1::-1])


@pytest.mark.parametrize("order", [2, -2, "nuc", "fro"])
def test_the_norm_of_a_labelled_array_over_two_axes(order):
    xarray = pytest.importorskip("xarray")
    x = xarray.DataArray(gaussian(6, 4).reshape(2, 3, 4))
    np.testing.assert_allclose(linalg.norm(x, order, (0, 2)), np.linalg.norm(x, order, (0, 2)))
