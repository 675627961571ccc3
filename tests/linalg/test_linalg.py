import inspect

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from randqlp import linalg
from randqlp._backends import numpy as numpy_backend

from helpers import DTYPES, gaussian, spec

ORIGINALS = {name: getattr(scipy.linalg, name) for name in ("null_space", "orth", "pinv", "lstsq")}
ORIGINALS["matrix_rank"] = np.linalg.matrix_rank


def assert_same(ours, theirs, atol=1e-10):
    np.testing.assert_allclose(ours, theirs, atol=atol, rtol=atol, strict=True)


@pytest.mark.parametrize("name", ORIGINALS)
def test_the_signature_holds_the_originals(name):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (getattr(linalg, name), ORIGINALS[name])
    )
    added = {"pinv": ["rcond", "hermitian"], "lstsq": ["rcond", "singular_values"]}.get(name, [])
    assert [p for p in ours if p[0] not in [*added, "rng"]] == theirs


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(12, 7), (7, 12), (7, 7)])
@pytest.mark.parametrize("rank", [7, 4])
def test_results_match_the_originals(shape, dtype, rank):
    A, atol = spec(*shape, np.linspace(1, 2, rank), dtype), 1000 * np.finfo(dtype).eps
    assert_same(linalg.matrix_rank(A), np.linalg.matrix_rank(A))
    for ours, theirs in zip(
        linalg.pinv(A, return_rank=True), scipy.linalg.pinv(A, return_rank=True), strict=True
    ):
        assert_same(ours, theirs, atol)
    for name in ("null_space", "orth"):
        ours, theirs = getattr(linalg, name)(A), ORIGINALS[name](A)
        assert ours.shape == theirs.shape
        assert_same(ours @ ours.conj().T, theirs @ theirs.conj().T, atol)
    B = gaussian(shape[0], 2, dtype)
    for b in B, B[:, 0], B.astype(complex):
        for driver in (None, "gelsy"):
            x, residues, found, s = linalg.lstsq(A, b, 1e-4, lapack_driver=driver)
            expected = scipy.linalg.lstsq(A, b, 1e-4, lapack_driver=driver)
            assert_same(x, expected[0], atol)
            # As released, ours are real, and empty below full rank. SciPy's changed in 1.18.
            tall = found == shape[1] < shape[0] and driver is None
            theirs = np.real(expected[1]) if tall else np.empty(0, x.dtype)
            assert_same(residues, theirs, atol)
            assert (found, type(found), s) == (expected[2], int, None)


def test_a_stack_of_mixed_ranks():
    A = np.array([spec(8, 8, np.ones(1 + i % 8), seed=i) for i in range(200)])
    assert_same(linalg.matrix_rank(A), np.linalg.matrix_rank(A))
    inverse, ranks = linalg.pinv(A.reshape(4, 50, 8, 8), return_rank=True)
    assert_same(inverse.reshape(A.shape), np.linalg.pinv(A))
    assert_same(ranks.ravel(), np.linalg.matrix_rank(A))
    with pytest.raises(ValueError, match="differ in rank"):
        linalg.orth(A[:2])
    A[3, 1, 2] = np.inf
    with pytest.raises(ValueError, match=r"matrix \(3,\).*row 1, column 2"):
        linalg.matrix_rank(A)


def test_stacks_broadcast():
    A, B = gaussian(54, 4).reshape(2, 3, 9, 4), gaussian(27, 2).reshape(3, 9, 2)
    for b in B, B[0, :, 0]:
        results = linalg.lstsq(A, b)[:3]
        for i, j in np.ndindex(2, 3):
            expected = scipy.linalg.lstsq(A[i, j], b[j] if b is B else b)[:3]
            for ours, theirs in zip(results, expected, strict=True):
                assert_same(ours[i, j], theirs)
    assert linalg.null_space(A.mT).shape == (2, 3, 9, 5)
    for cutoff in ({"tol": [0, 2.5, 100]}, {"rtol": [[0.1], [0.6]]}, {"tol": 3}):
        assert_same(linalg.matrix_rank(A, **cutoff), np.linalg.matrix_rank(A, **cutoff))
    assert linalg.matrix_rank(np.ones((0, 3, 3))).shape == (0,)


@pytest.mark.parametrize(
    ("A", "rank"), [(0, 0), (3, 1), ([0, 0], 0), ([1, 0], 1), ([], 0), (np.zeros((0, 3)), 0)]
)
def test_the_rank_of_what_is_not_quite_a_matrix(A, rank):
    assert linalg.matrix_rank(A) == rank


def test_hermitian_reads_the_lower_triangle():
    A = np.array([[1, 99], [1j, 1]])
    assert linalg.matrix_rank(A, hermitian=True) == np.linalg.matrix_rank(A, hermitian=True) == 1
    assert linalg.matrix_rank(scipy.sparse.csr_array(A), hermitian=True) == 1


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_empty_least_squares(shape):
    A, b = np.zeros(shape), np.ones((shape[0], 2))
    assert_same(linalg.lstsq(A, b)[0], scipy.linalg.lstsq(A, b)[0])


def test_sparse_input():
    A, b = scipy.sparse.random_array((30, 8), density=0.5, rng=0), np.ones(30)
    for ours, theirs in zip(
        linalg.lstsq(A, b)[:3], scipy.linalg.lstsq(A.toarray(), b)[:3], strict=True
    ):
        assert_same(ours, theirs)


@pytest.mark.parametrize(
    "call",
    [
        lambda A: linalg.matrix_rank(A, tol=1, rtol=1),
        lambda A: linalg.pinv(A, rtol=-1),
        lambda A: linalg.null_space(A, lapack_driver="other"),
        lambda A: linalg.lstsq(A, [1, 2], lapack_driver="other"),
        lambda A: linalg.lstsq(A, [1, 2, 3]),
        lambda A: linalg.lstsq(A, [1, np.nan]),
        lambda A: linalg.orth(A[0]),
    ],
)
def test_bad_calls(call):
    with pytest.raises(ValueError, match=r"must|cannot"):
        call(np.eye(2))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(3, 3), (400, 400), (2, 3, 3)])
def test_what_is_not_finite_is_a_linalg_error(xp, shape, bad):
    A = np.ones(shape)
    A[..., 0, 1] = bad
    for f in linalg.pinv, linalg.matrix_rank, linalg.svdvals, lambda a: linalg.lstsq(a, a):
        with pytest.raises(np.linalg.LinAlgError, match="must be finite"):
            f(xp.put(A))


def clustered(seed):
    """On this spectrum, the divide and conquer of NumPy 2.5 misses by hundreds of eps."""
    i = np.arange(60)
    return spec(60, 60, np.where(i < 3, 1, 1e-6) * (1 - 1e-7 * i) * np.where(i, 1, 30), seed=seed)


def test_a_stack_is_inverted_as_accurately_as_is_promised():
    A = np.array([clustered(seed) for seed in range(20)])
    for a, inverse in zip(A, linalg.pinv(A), strict=True):
        error = np.linalg.norm(inverse - np.linalg.inv(a), 2) / 1e6
        assert error <= 30 * 60**0.5 * np.finfo(float).eps * 3e7


@pytest.mark.parametrize("shape", [(40, 30), (3, 30, 40)])
def test_an_inaccurate_svd_from_lapack_is_done_again(shape, monkeypatch):
    def careless(*arguments):
        U, s, Vh = svd(*arguments)
        s[..., 3] *= 1 if str(arguments[0]) == "gesvd" else 1 + 1e-11
        return U, s, Vh

    A = np.random.default_rng(0).standard_normal(shape)
    owner, name = (numpy_backend, "numpy_svd") if A.ndim > 2 else (numpy_backend.lapack, "svd")
    svd = getattr(owner, name)
    monkeypatch.setattr(owner, name, careless)
    assert_same(numpy_backend.NUMPY.library_svd(A, full=True)[1], np.linalg.svdvals(A), 1e-13)
