"""Sparse matrices that stay sparse: the dense answers, the large cases and the refusals."""

import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse import block_diag, csr_array, diags_array

from randqlp import linalg
from randqlp._operators import select
from randqlp._solvers.sparse import deflated, shifted
from randqlp._support import memory
from randqlp.exceptions import ToleranceWarning, TooLargeError, UnitsWarning

import promises
from helpers import DTYPES, assert_orthonormal, gaussian, incidence, named
from matrices import draw

PUBLIC = [
    *("1138_bus.mtx", "Erdos971.mat", "GD06_theory.mtx", "dwt_878.mtx", "illc1033.mtx.gz"),
    *("lp_e226.mtx", "mcca.mat", "n3c5-b3.mat", "west0479.mtx", "young1c.mtx"),
    *("nnc1374.mtx", "paper/watt_1.mtx"),
]


@pytest.fixture
def never_dense(always_sparse, monkeypatch):
    def refuse(a):
        raise AssertionError("a dense copy was made")

    monkeypatch.setattr(select, "dense_array", refuse)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2 * 10**8)


def check(a, rtol=None):
    A = a.toarray()
    svd, b = promises.Reference(A, rtol), gaussian(len(A), 2, A.dtype, seed=1)
    svd.rank(int(linalg.matrix_rank(a, rtol=rtol)))
    svd.null_space(linalg.null_space(a, rtol))
    x, _, rank, _ = linalg.lstsq(a, b, svd.cutoff)
    svd.solution(x, b, rank)


def check_smallest(a, k):
    A, (U, s, Vh) = a.toarray(), linalg.svds(a, k, which="SM")
    theirs = scipy.linalg.svdvals(A := promises.Reference.wide(A))[::-1]
    noise = 200 * np.finfo(a.dtype).eps * theirs[-1]
    assert (U.dtype, s.dtype, Vh.dtype) == (a.dtype, a.real.dtype, a.dtype)
    assert_orthonormal(U)
    assert_orthonormal(Vh.conj().T)
    np.testing.assert_allclose(s, theirs[:k], atol=noise, rtol=0)
    assert (
        max(map(promises.norm, (A @ Vh.conj().T - U * s, A.conj().T @ U - Vh.conj().T * s))) < noise
    )
    assert abs(linalg.norm(a, -2) - theirs[0]) < noise
    assert abs(linalg.cond(a, -2) - theirs[0] / theirs[-1]) < noise / theirs[-1]


def tridiagonal(diagonal):
    beside = -np.ones(len(diagonal) - 1)
    return diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def with_dense_lines(n):
    """A path's Laplacian, and a hub that is joined to every point."""
    A = scipy.sparse.vstack([incidence(n), scipy.sparse.eye_array(n)])
    A = scipy.sparse.hstack([A, np.r_[np.zeros(n - 1), -np.ones(n)][:, None]])
    return (A.T @ A).tocsr()


STRUCTURES = {
    "grid": lambda: incidence(14, 15),
    "wide": lambda: incidence(14, 15).T,
    "several grids": lambda: block_diag([incidence(5, 4)] * 11),
    "laplacian": lambda: incidence(14, 15).T @ incidence(14, 15),
    "fourth differences": lambda: tridiagonal(np.full(300, 2.0)) @ tridiagonal(np.full(300, 2.0)),
    "graded": lambda: diags_array(np.geomspace(1, 1e-18, 200)) @ tridiagonal(np.full(200, 4.0)),
    "dense row and column": lambda: with_dense_lines(200),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.slow
def test_the_answers_are_the_dense_ones(name, dtype, never_dense):
    a = csr_array(STRUCTURES[name]())
    phases = np.exp(1j * np.arange(a.shape[1])) if np.dtype(dtype).kind == "c" else 1
    check(a := csr_array(a * phases).astype(dtype))
    check(a, 1e-3)
    check_smallest(a, 7)


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_public_matrices(name, always_sparse):
    check(a := csr_array(named(name)[0]))
    check_smallest(a, 3)


@pytest.mark.parametrize("scale", [1e-290, 1e290])
def test_extreme_scales(scale, never_dense):
    check(incidence(9, 8) * scale)
    a = tridiagonal(np.r_[1.5, np.full(98, 4), 20])
    assert linalg.cond(a * scale) == pytest.approx(np.linalg.cond(a.toarray()), rel=1e-12)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "lil", "dok"])
def test_formats_with_empty_lines_stored_zeros_and_duplicates(form, kind, never_dense):
    B = incidence(6, 5).tocoo()
    rows, columns = (np.r_[2 * i, 2 * i, 1] for i in B.coords)
    entries = np.r_[3 * B.data, -2 * B.data, 0].astype(np.int8)
    a = scipy.sparse.coo_array((entries, (rows, columns)), shape=(101, 61))
    a = getattr(scipy.sparse, f"{form}_{kind}")(a)
    A, b, stored = a.toarray(), gaussian(101, 1)[:, 0], a.nnz
    assert linalg.matrix_rank(a) == 29
    promises.Reference(1.0 * A).null_space(linalg.null_space(a))
    np.testing.assert_allclose(linalg.lstsq(a, b)[0], np.linalg.lstsq(A, b)[0], atol=1e-13)
    assert (linalg.cond(a), linalg.norm(a, -2), a.nnz) == (np.inf, 0, stored)


def test_the_other_arguments(never_dense):
    a, b = tridiagonal(np.linspace(2, 9, 60))[:, :50], gaussian(60, 2, complex)
    for ours, theirs in zip(linalg.lstsq(a, b)[:3], np.linalg.lstsq(a.toarray(), b), strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    b[3, 1] = np.nan
    assert np.isnan(linalg.lstsq(a, b, check_finite=False)[0]).all(axis=0).tolist() == [False, True]
    lower = scipy.sparse.tril(STRUCTURES["laplacian"]())
    assert (linalg.matrix_rank(lower), linalg.matrix_rank(lower, hermitian=True)) == (210, 209)
    assert linalg.matrix_rank(diags_array([1, 1e-3, 1e-6]), [1e-2, 1e-4]).tolist() == [1, 2]
    zeros = csr_array((5, 4))
    assert (linalg.matrix_rank(zeros), linalg.null_space(zeros).shape) == (0, (4, 4))
    assert not linalg.lstsq(zeros, np.ones(5))[0].any()
    with pytest.raises(ValueError, match=r"NaN.*row 1, column 1|NaN.*\(1, 1\)"):
        linalg.matrix_rank(diags_array([1, np.nan]))


def test_a_tiny_column_is_named_by_its_place_among_empty_ones(never_dense):
    with pytest.warns(UnitsWarning, match="column 2 "):
        x, _, rank, _ = linalg.lstsq(diags_array([0, 2, 1e-20]), np.ones(3))
    assert (x.round(12).tolist(), rank) == ([0, 0.5, 0], 1)


@pytest.mark.parametrize("case", [7049, 20345])
@pytest.mark.medium
def test_small_values_that_are_kept_cost_the_fit_nothing(case, always_sparse, monkeypatch):
    """The solution is so short that the first step of refinement is nearly all error."""
    monkeypatch.setattr(deflated, "FACTORIZATIONS", [shifted.augmented])
    svd = promises.Reference(A := draw(case).A)
    b = np.c_[svd.right_hand_sides()[:, 1], svd.A @ gaussian(A.shape[1], 1, seed=2)]
    for seed in range(40, 60):
        promises.fits_as_well_as_numpy(A, linalg.lstsq(csr_array(A), b, rng=seed)[0], b)


def test_large_grids_with_isolated_points(little_memory):
    a = block_diag([incidence(70, 70), incidence(40, 50), incidence(9, 9, 9), csr_array((0, 2))])
    b, n = gaussian(a.shape[0], 1)[:, 0], a.shape[1]
    N, (x, _, rank, _) = linalg.null_space(a), linalg.lstsq(a, b)
    assert (rank, linalg.matrix_rank(a.T), N.shape) == (n - 5, n - 5, (n, 5))
    assert max(abs(a @ N).max(), abs(a.T @ (b - a @ x)).max(), abs(x @ N).max()) < 1e-12


def test_fixed_effects(little_memory):
    rng, m, levels = np.random.default_rng(0), 60_000, (500, 30, 12)
    sets = [csr_array((np.ones(m), (np.arange(m), rng.integers(k, size=m)))) for k in levels]
    measured = gaussian(m, 2) * [1e4, 1] + [0, 500]
    a = scipy.sparse.hstack([np.ones((m, 1)), *sets, measured], format="csr")
    N = scipy.linalg.block_diag(*(np.ones((k, 1)) for k in levels))
    N = scipy.linalg.orth(np.vstack([-np.ones(3), N, np.zeros((2, 3))]))
    truth = gaussian(len(N), 1)[:, 0]
    x, _, rank, _ = linalg.lstsq(a, a @ truth)
    assert rank == len(N) - 3
    np.testing.assert_allclose(x, truth - N @ (truth @ N), atol=1e-9)


def test_the_condition_of_a_long_tridiagonal_matrix(little_memory):
    diagonal = np.r_[np.full(9000, 4.0), 20, np.full(9000, 4.0), 1.5, np.full(2000, 4.0)]
    beside, n = -np.ones(len(diagonal) - 1), len(diagonal)
    last, first = (
        scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (i, i))[0] for i in (0, n - 1)
    )
    assert linalg.cond(tridiagonal(diagonal)) == pytest.approx(first / last, rel=1e-12)


@pytest.mark.medium
def test_smallest_values_that_cannot_be_told_apart_get_a_warning(little_memory):
    with pytest.warns(ToleranceWarning, match="did not converge"):
        least = linalg.norm(tridiagonal(np.full(8000, 4.0)), -2)
    assert 2 < least < 2.001


def scattered(m, n):
    columns = np.random.default_rng(0).integers(n, size=4 * m)
    return csr_array((gaussian(4 * m, 1)[:, 0], columns, 4 * np.arange(m + 1)), shape=(m, n))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: scattered(20_000, 10_000), "factors would fill"),
        (
            lambda: block_diag([csr_array(np.ones((2, 2)))] * 5000),
            "too many of its singular values",
        ),
        (lambda: diags_array(np.geomspace(1, 1e-30, 10_000)), "near the cutoff"),
        (lambda: incidence(70, 70).T, "null space"),
    ],
)
def test_a_refusal_gives_the_cause_and_a_remedy(make, cause, little_memory):
    with pytest.raises(TooLargeError, match=f"{cause}.*(lsmr|complement)") as caught:
        linalg.null_space(make())
    assert "rank=" not in str(caught.value)


@pytest.mark.parametrize("job", [linalg.pinv, linalg.orth, linalg.svdvals])
def test_a_job_that_needs_a_dense_copy_says_which_do_not(job, little_memory):
    with pytest.raises(TooLargeError, match="lstsq and cond need no dense copy"):
        job(incidence(70, 70))


def test_what_cannot_stay_sparse_goes_dense_if_that_fits():
    a = block_diag([csr_array(np.ones((2, 2)))] * 600)
    assert (linalg.matrix_rank(a), linalg.null_space(a).shape) == (600, (1200, 600))
    np.testing.assert_allclose(linalg.lstsq(a, np.ones(1200))[0], 0.5)


@pytest.mark.parametrize("dtype", ["f8", "c8"])
def test_the_smallest_vectors_have_the_documented_signs(never_dense, dtype):
    a = diags_array([np.linspace(1, 30, 300), np.full(299, -0.5)], offsets=[0, 1], dtype=dtype)
    U, s, Vh = linalg.svds(a, 4, which="SM")
    largest = Vh[range(4), abs(Vh).argmax(axis=1)]
    assert (largest == abs(largest)).all()
    np.testing.assert_allclose(a @ Vh.conj().T, U * s, atol=1e-5)


@pytest.mark.parametrize("empty", [(3000, 2000), (2000, 1), (0, 2000), (3000, 0)])
def test_the_smallest_values_beside_empty_rows_and_columns(little_memory, empty):
    path = incidence(6000)
    a = block_diag([path, csr_array(empty)], format="csr")
    U, s, Vh = linalg.svds(a, 3, which="SM")
    zeros = min(min(a.shape) - 5999, 3)
    expected = np.r_[np.zeros(zeros), 2 * np.sin(np.pi * np.arange(1, 4 - zeros) / 12_000)]
    np.testing.assert_allclose(s, expected, atol=1e-13)
    for basis, residual in (U, a @ Vh.T - U * s), (Vh.T, a.T @ U - Vh.T * s):
        assert_orthonormal(basis)
        assert abs(residual).max() < 1e-13


def test_more_entries_than_superlu_can_count(little_memory, monkeypatch):
    monkeypatch.setattr("randqlp._kernels.superlu.MOST_ENTRIES", 10_000)
    with pytest.raises(TooLargeError, match=r"has 49600 entries, and SuperLU takes at most 10000"):
        linalg.matrix_rank(incidence(100, 100))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("megabytes", [20, 80, 120, 160, 200])
def test_under_a_cap_on_the_address_space(megabytes):
    script = f"""
import resource, sys
sys.path = {sys.path!r}
from helpers import incidence
from randqlp import linalg
a, _ = incidence(400, 400), linalg.matrix_rank(incidence(60, 60))
taken = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + {megabytes} * 10**6,) * 2)
linalg.matrix_rank(a)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    assert run.stdout == ""
    assert re.search("TooLargeError: .*ran out of the memory", run.stderr), run.stderr
