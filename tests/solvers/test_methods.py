"""Which solvers a matrix goes through, and the inputs that are made to fool each."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from randqlp import gallery, linalg, qlp
from randqlp._backends.numpy import NUMPY
from randqlp._solvers import dispatch, norm_bounds
from randqlp._support import trace

import promises
from helpers import (
    DTYPES,
    REAL,
    accurate_svd,
    assert_orthonormal,
    gaussian,
    hard_matrices,
    named,
    spec,
)

pytestmark = pytest.mark.filterwarnings("ignore:A cutoff below eps")


@pytest.fixture
def early(small_blocks, monkeypatch):
    """Let small matrices take the solvers of large ones, and list those that are tried."""
    tried = []
    is_faster = dispatch.is_faster

    def at_a_hundred_times_the_size(method, shape):
        if not is_faster(method, (100 * shape[0], 100 * shape[1])):
            return False
        tried.append(method.name)
        return True

    monkeypatch.setattr(dispatch, "is_faster", at_a_hundred_times_the_size)
    return tried


def assert_truncated_svd(A, rtol=None, atol=0.0, *, factored=True):
    """All five functions and `QLP`, against the SVD in double precision."""
    eps, wide = float(np.finfo(A.dtype).eps), A.astype(np.promote_types(A.dtype, float))
    U, s, Vh = accurate_svd(wide)
    rtol = min(max(A.shape) * eps, eps**0.5) if rtol is None else rtol
    cutoff = atol + rtol * s[0]
    is_decided = not (abs(s - cutoff) <= 0.01 * cutoff + 8 * eps * s[0]).any()
    k, b = np.count_nonzero(s > cutoff), gaussian(len(A), 2, A.dtype, seed=9)
    U, V, gap = U[:, :k], Vh[:k].conj().T, s[k - 1] - s[k:].max(initial=0) if k else 1.0
    inverse, limit = V / s[:k] @ U.conj().T, max(1e-8, 100 * eps * max(s[0] / gap, 1))
    relative, f = cutoff / s[0], qlp(A) if factored else None
    levels = {"atol": atol, "rtol": rtol}
    answers = [
        (
            linalg.matrix_rank(A, rtol=rtol) if atol == 0 else linalg.matrix_rank(A, cutoff),
            linalg.orth(A, relative),
            linalg.null_space(A, relative),
            linalg.pinv(A, **levels, return_rank=True),
            linalg.lstsq(A, b, relative)[::2],
        )
    ]
    if factored:
        methods = f.rank, f.column_space, f.null_space, f.pinv
        rank, column, null, pinv = (method(**levels) for method in methods)
        answers.append((rank, column, null, (pinv, rank), (f.solve(b, **levels), rank)))
    for rank, column, null, (pinv, pinv_rank), (x, x_rank) in answers:
        if not is_decided:  # a value may fall on either side, in each call
            svd = promises.Reference(A, rtol, atol)
            svd.rank(rank), svd.column_space(column), svd.null_space(null)
            svd.pinv(pinv, pinv_rank), svd.solution(x, b, x_rank)
            continue
        assert (rank, column.shape[1], A.shape[1] - null.shape[1]) == (k, k, k)
        assert column.dtype == null.dtype == pinv.dtype == x.dtype == A.dtype
        assert_orthonormal(column)
        assert_orthonormal(null)
        assert norm(column - U @ (U.conj().T @ column)) <= limit
        assert norm(V.conj().T @ null) <= limit
        assert norm(pinv - inverse) <= limit * norm(inverse)
        assert norm(x - inverse @ b) <= limit * norm(inverse) * norm(b)


def norm(a):
    return np.linalg.norm(a, 2) if a.size else 0.0


@st.composite
def problems(draw):
    """A matrix, and a cutoff that lies among its singular values."""
    m, n = draw(st.sampled_from([(60, 60), (61, 61), (130, 40), (40, 130), (50, 47), (9, 9)]))
    r, dtype = min(m, n), draw(st.sampled_from(DTYPES))
    k, i = draw(st.integers(1, r - 1)), np.arange(r)
    gap = draw(st.sampled_from([1.05, 1.3, 2, 6, 40, 1e3, 1e6, 1e12, 1e20]))
    s = {
        "gap": np.where(i < k, 1, 1 / gap),
        "sloping gap": np.linspace(1, 0.2, r) * np.where(i < k, 1, 1 / gap),
        "stairs": min(gap, 1e3) ** -(i // k * 1.0),
        "clusters": np.where(i < k, 1, 1 / gap) * (1 - 1e-7 * i) * np.where(i < k // 2, 30, 1),
        "smooth": min(gap, 1.5) ** -(i * 1.0),
        "one beside": np.where(i < k, 1, np.where(i == k, 1e-3, 1e-3 / gap)),
    }[draw(st.sampled_from(["gap", "sloping gap", "stairs", "clusters", "smooth", "one beside"]))]
    side = draw(
        st.sampled_from([s[k] * 1.02, s[k] / 1.02, s[k - 1] / 1.02, (s[k] * s[k - 1]) ** 0.5])
    )
    scale = draw(st.sampled_from([1.0, 1e-9, 1e9]))
    A = spec(m, n, s * scale, dtype, seed=draw(st.integers(0, 10**6)))
    return (A, side / s[0], 0.0) if draw(st.booleans()) else (A, 0.0, side * scale)


@given(problems())
@pytest.mark.medium
def test_no_spectrum_is_miscounted(problem):
    assert_truncated_svd(*problem)


@given(problem=problems())
@pytest.mark.slow
def test_nor_by_the_solvers_of_large_matrices(early, problem):
    assert_truncated_svd(*problem, factored=False)


@pytest.mark.parametrize("rtol", [0.04, 0.6])
@pytest.mark.slow
def test_a_gap_of_40(rtol):
    s, b = np.repeat([1, 0.025], 50), np.ones(100)
    for seed in range(300):
        A = spec(100, 100, s, seed=seed % 7)
        assert qlp(A, rng=seed).rank(rtol=rtol) == linalg.matrix_rank(A, rtol=rtol, rng=seed) == 50
    for x in linalg.lstsq(A, b, 0.05)[0], qlp(A).solve(b, rtol=0.05):
        np.testing.assert_allclose(x, scipy.linalg.lstsq(A, b, 0.05)[0], atol=1e-8, rtol=0)


def growth(n):
    """Wilkinson's matrix, on which partial pivoting doubles the last column at each step."""
    A = np.eye(n) - np.tri(n, k=-1)
    A[:, -1] = 1 + np.arange(n) / 7 / n
    return A


def singular_with_growth(n):
    A = growth(n)
    A[:, -2] = A[:, -1] / 3
    return A


def repeated_column(m, n):
    A = gaussian(m, n)
    A[:, 7] = A[:, 3]
    return A


def hidden_from_the_strip(n):
    """Of full rank, though every third row and column, which the strip takes, lack it."""
    A = gaussian(n, n)
    A[::3] = spec(n // 3, n, [5, 4]) + 1e-11 * A[::3]
    return A


CASES = {
    "square": (gaussian(60, 60), None, "lu"),
    "tall": (gaussian(200, 20), None, "cholesky"),
    "wide": (gaussian(20, 200), None, "cholesky"),
    "tall, two passes": (spec(200, 20, np.geomspace(1, 1e-3, 20)), None, "cholesky"),
    "wide, two passes": (spec(20, 200, np.geomspace(1, 1e-3, 20)), None, "cholesky"),
    "a bound that must be sharpened": (spec(60, 60, np.linspace(1, 0.1, 60)), 0.02, "lu"),
    "small null space": (spec(60, 60, np.ones(55)), None, "lu"),
    "null pivot in the middle": (repeated_column(60, 60), None, "lu"),
    "low rank": (spec(90, 70, np.ones(5)), None, "sketch"),
    "low rank and noise": (spec(70, 90, np.r_[np.ones(5), np.full(65, 1e-6)]), 1e-3, "sketch"),
    "half rank": (spec(60, 60, np.ones(30)), None, "lu qlp"),
    "below the Gram matrix's sight": (
        spec(200, 20, np.geomspace(1, 1e-9, 20)),
        None,
        "cholesky reduction sketch lu",  # the last two are tried on its triangle
    ),
    "tall and singular": (repeated_column(200, 20), None, "cholesky"),
    "wide and singular": (repeated_column(200, 20).T, None, "cholesky"),
    "growth": (growth(60), None, "lu qlp"),
    "growth hides a zero": (singular_with_growth(90), None, "lu qlp"),
    "pivots hide a zero": (np.eye(60) - np.tri(60, k=-1).T, None, "lu qlp"),
    "Kahan": (gallery.kahan(120), None, "lu qlp"),
    "a misleading strip": (hidden_from_the_strip(90), 1e-11, "lu qlp"),
    "narrow gap": (spec(90, 90, np.repeat([1, 2e-3], 45)), 5e-3, "lu qlp"),
    "no gap": (spec(60, 60, np.geomspace(1, 1e-3, 60)), 0.03, "lu qlp"),
    "squares overflow": (1e200 * gaussian(200, 20), None, "svd"),
    "squares underflow": (1e-200 * gaussian(200, 20), None, "svd"),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.medium
def test_each_solver_certifies_the_rank_or_falls_back(early, name):
    A, rtol, methods = CASES[name]
    linalg.null_space(A, rtol)
    assert early == ["sketch"] * methods.startswith("lu") + methods.split()
    for dtype in DTYPES if "squares" not in name else [float]:
        phases = np.exp(1j * np.arange(A.shape[1])) if np.dtype(dtype).kind == "c" else 1
        for order in "CF":
            assert_truncated_svd((A * phases).astype(dtype, order), rtol)


@pytest.mark.parametrize("name", CASES)
def test_every_solver_repeats_checks_and_leaves_its_input(early, name):
    A, rtol, _ = CASES[name]
    given = A.copy("K")
    np.testing.assert_array_equal(
        linalg.pinv(given, rtol=rtol or 1e-14), linalg.pinv(A, rtol=rtol or 1e-14)
    )
    np.testing.assert_array_equal(given, A)
    given[11, 4] = np.nan
    for call in (
        linalg.matrix_rank,
        linalg.orth,
        lambda A: linalg.lstsq(A, A[:, 0], check_finite=False),
    ):
        with pytest.raises(ValueError, match="row 11, column 4"):
            call(given)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (36, 36), (70, 30), (30, 70)])
def test_lapacks_kinds_of_matrix(early, shape, dtype):
    for name, A in hard_matrices(*shape, dtype).items():
        if name == "zero":
            assert (linalg.matrix_rank(A), linalg.pinv(A).any()) == (0, False)
        else:
            assert_truncated_svd(A)


@pytest.mark.parametrize(
    ("shape", "rank"), [((330, 330), 330), ((330, 330), 320), ((400, 330), 12), ((3000, 40), 39)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.medium
def test_at_their_own_sizes(shape, rank, dtype):
    assert_truncated_svd(spec(*shape, np.linspace(1, 0.1, rank), dtype), factored=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_real_matrices(name):
    assert_truncated_svd(np.array(named(name)[0]))


@given(st.integers(1, 300), st.sampled_from([1.0, 0.999, 0.9, 1e-3]), st.integers(0, 999))
@pytest.mark.medium
def test_the_bounds_on_a_norm_hold_and_close(n, decay, seed):
    M = spec(n + 3, n, decay ** np.arange(n), complex if seed % 2 else float, seed)
    bounds = norm_bounds.of_matrix(NUMPY, M, seed)
    while bounds.is_worth_tightening:
        bounds.tighten()
        assert bounds.lower <= 1 + 1e-9
        assert bounds.upper >= 1 - 1e-9
    assert bounds.upper < 1.15 * bounds.lower


def test_the_range_holds_a_large_dependent_column(early):
    A = gaussian(200, 20, np.float32)
    A[:, :3] = A[:, 3:4] + np.float32(0.01) * A[:, :3]
    A[:, 4] = 100 * (A[:, 0].astype(float) - A[:, 1])
    promises.Reference(A).column_space(linalg.orth(A))
    assert early[-1] == "cholesky"


def test_the_probes_follow_the_seed(early):
    """A matrix that hides its null vector from one seed's probes cannot hide it from another's."""
    G = gaussian(40, 40)
    G[:, :16] = norm_bounds.probes(40, 0)
    A = (np.linalg.qr(G).Q * np.r_[np.ones(39), 1e-9]) @ np.linalg.qr(gaussian(40, 40, seed=1)).Q
    assert linalg.matrix_rank(A, rtol=2e-9) == 40, "this matrix no longer tests the probes"
    for rng in None, 1, np.random.default_rng(0):
        assert linalg.matrix_rank(A, rtol=2e-9, rng=rng) == qlp(A, rng=rng).rank(rtol=2e-9) == 39


@pytest.mark.parametrize("n", [60, 250])
@pytest.mark.parametrize("width", [2.0, 2.2, 2.36])
def test_the_inverse_of_a_kernel_is_accurate_on_both_sides(n, width):
    A = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / (2 * width**2))

    def asymmetry(X):
        return max(norm(P - P.T) for P in (A @ X, X @ A))

    assert asymmetry(linalg.pinv(A)) <= 10 * asymmetry(np.linalg.pinv(A))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("graded", ["rows", "columns"])
def test_the_inverse_of_a_nearly_square_matrix_keeps_its_small_lines(graded, is_wide, dtype):
    """Reflectors keep the digits of small columns. Small rows need two passes of CholeskyQR."""
    B = gaussian(400, 260, dtype)
    eps = np.finfo(dtype).eps
    rows = np.where((np.arange(400) < 20) & (graded == "rows"), 2.0**-20, 1)[:, None]
    columns = np.where((np.arange(260) % 2 == 1) & (graded == "columns"), 2.0**-7, 1)
    A = (rows * B * columns).astype(dtype)
    exact = A.astype(complex) / columns
    expected = np.linalg.solve(exact.conj().T @ exact, exact.conj().T) / rows.T
    with trace.methods() as methods:
        X = linalg.pinv(A.T, rtol=10 * eps).T if is_wide else linalg.pinv(A, rtol=10 * eps)
    assert methods == ["cholesky"]
    assert norm(columns[:, None] * X / rows.T - expected) <= 500 * eps * norm(expected)
