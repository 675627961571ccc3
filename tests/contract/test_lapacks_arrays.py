"""The SVD and the QR of a tall or wide matrix are LAPACK's own arrays, signs included.

That is promised wherever LAPACK's arrays survive a change of the matrix by roundoff. So a vector of
ours may differ only if some such change makes LAPACK's own differ too.
"""

import functools

import numpy as np
import pytest
import scipy.linalg
import tunings

from randqlp import accelerate, linalg
from randqlp._reduction import signs
from randqlp._support import trace
from randqlp._svd import thin

from helpers import DTYPES, assert_reconstructs, gaussian, peak_bytes, spec

PERTURBATIONS = 100

KINDS = {
    "gaussian": lambda m, n, dtype: gaussian(m, n, dtype),
    "positive": lambda m, n, dtype: abs(gaussian(m, n, dtype)).astype(dtype),
    "decaying": lambda m, n, dtype: spec(m, n, np.geomspace(1, 1e-3, n), dtype),
    "badly scaled": lambda m, n, dtype: gaussian(m, n, dtype) * np.geomspace(1, 300, n, dtype="f4"),
    "centred": lambda m, n, dtype: centred(gaussian(m, n, dtype)),
}


def centred(A):
    """Its last column depends on the others."""
    return A - A.mean(axis=1, keepdims=True)


def vectors(result):
    """As columns: those of U and V, of Q and R^H, or of a basis."""
    if not isinstance(result, tuple | list):
        return [result]
    return [result[0], result[-1].conj().T] if len(result) > 1 else [result[0]]


def agree(x, y):
    """For each column. It tells a sign or a phase, and leaves accuracy to the other tests."""
    return np.linalg.norm(x - y, axis=0) <= 0.05 * np.linalg.norm(y, axis=0)


def assert_same_arrays(ours, original, A):
    """It returns the share of the vectors that are the same."""
    theirs = vectors(original(A))
    assert [(x.shape, x.dtype) for x in vectors(ours)] == [(y.shape, y.dtype) for y in theirs]

    def same(result):
        return np.concatenate([*map(agree, vectors(result), theirs)])

    is_same = same(ours)
    is_excused = is_same.copy()
    if is_deficient(A):  # roundoff alone chooses the last vector, and all that complete the basis
        is_excused |= np.concatenate([np.arange(y.shape[1]) >= min(A.shape) - 1 for y in theirs])
    for seed in range(PERTURBATIONS):
        if is_excused.all():
            break
        has_changed = ~same(original(perturbed(A, seed)))
        is_excused |= has_changed
        # A value at roundoff can decide a deflation or a shift, on which all the other signs hang.
        if has_changed[: min(A.shape) - 1].any():
            is_excused[:] = True
    assert is_excused.all() or hangs_on_the_last_pivot(original, A)
    return is_same.mean()


def perturbed(A, seed):
    size = 2.0 ** (seed % 5 - 1) * np.finfo(A.dtype).eps  # from eps / 2 to 8 eps in each entry
    noise = size * abs(A) * gaussian(*A.shape, A.dtype, seed=seed + 1)
    return (A + noise).astype(A.dtype)


def keeps_half(original, A):
    """Whether the original itself always keeps half of its signs under roundoff.

    MKL's gesvd does not on some complex64 matrices.
    """
    theirs = vectors(original(A))
    results = (vectors(original(perturbed(A, seed))) for seed in range(PERTURBATIONS))
    return all(np.concatenate([*map(agree, each, theirs)]).mean() >= 0.5 for each in results)


def is_deficient(A):
    s = np.linalg.svdvals(A)
    return s[-1] <= 30 * np.finfo(A.dtype).eps * s[0]


def hangs_on_the_last_pivot(original, A):
    """Whether LAPACK's signs change with the size of a last entry of R that is only roundoff.

    Noise in A can only raise that entry, so R itself is given, with the entry lowered.
    """
    if not is_deficient(A):
        return False
    is_tall = A.shape[0] > A.shape[1]
    R = scipy.linalg.qr(A if is_tall else A.T, mode="r")[0]
    last = min(A.shape) - 1
    before = vectors(original(R if is_tall else R.T))[0]
    R[last, last] /= 4
    after = vectors(original(R if is_tall else R.T))[0]
    return not agree(after, before)[:last].all()


def taken(original, A, outcome="randqlp"):
    with accelerate() as report:
        result = original(A)
    assert [key[-1] for key in report.rows()] == [outcome]
    return result


def test_the_comparison_sees_one_sign():
    A = gaussian(200, 10)
    U, s, Vh = np.linalg.svd(A, False)
    assert assert_same_arrays((U, s, Vh), lambda A: np.linalg.svd(A, False), A) == 1
    assert keeps_half(lambda A: np.linalg.svd(A, False), A)
    U[:, 7] *= -1
    Vh[7] *= -1
    with pytest.raises(AssertionError):
        assert_same_arrays((U, s, Vh), lambda A: np.linalg.svd(A, False), A)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("shape", "full"),
    [
        ((60, 9), False),
        pytest.param((2600, 3), True, marks=pytest.mark.slow),
        ((560, 70), True),
        ((300, 200), False),
        ((700, 100), False),
        ((9000, 12), False),
        pytest.param((4000, 100), False, marks=pytest.mark.slow),
        pytest.param((800, 300), False, marks=pytest.mark.slow),
    ],
)
def test_linalg_svd(shape, full, kind, wide, dtype):
    A = KINDS[kind](*shape, dtype)
    A = A.T if wide else A
    original = functools.partial(np.linalg.svd, full_matrices=full)
    determined = assert_same_arrays(linalg.svd(A, full), original, A)
    assert determined >= 0.5 or kind == "centred"


HOOKED = {
    "NumPy's svd": functools.partial(np.linalg.svd, full_matrices=False),
    "NumPy's default svd": np.linalg.svd,
    "SciPy's svd": functools.partial(scipy.linalg.svd, full_matrices=False),
    "SciPy's default svd": scipy.linalg.svd,
    "gesvd": functools.partial(scipy.linalg.svd, full_matrices=False, lapack_driver="gesvd"),
    "orth": functools.partial(scipy.linalg.orth, rcond=1e-5),
    "null_space": functools.partial(scipy.linalg.null_space, rcond=1e-5),
}
QRS = {
    "NumPy's": np.linalg.qr,
    "NumPy's complete": functools.partial(np.linalg.qr, mode="complete"),
    "NumPy's R": lambda A: np.linalg.qr(A, "r").T,
    "SciPy's": scipy.linalg.qr,
    "SciPy's economic": functools.partial(scipy.linalg.qr, mode="economic"),
    "SciPy's R": lambda A: scipy.linalg.qr(A, mode="r")[0].T,
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", HOOKED)
def test_the_hooked_svds(name, kind, wide, dtype):
    tunings.use(tunings.ALWAYS_ACCELERATED)
    A = KINDS[kind](250, 30, dtype)
    A = A.T if wide else A
    is_left = False
    if wide and ("default" in name or name == "null_space"):
        is_left = not thin.starts_with_lq(thin.numpys_driver, A)
    ours = taken(HOOKED[name], A, "only an SVD gives its basis" if is_left else "randqlp")
    if np.size(vectors(ours)[0]):
        determined = assert_same_arrays(ours, HOOKED[name], A)
        assert determined >= 0.5 or kind == "centred" or not keeps_half(HOOKED[name], A)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", QRS)
def test_the_hooked_qrs(name, kind, dtype):
    tunings.use(tunings.ALWAYS_ACCELERATED)
    A = KINDS[kind](250, 40, dtype)
    ours = taken(QRS[name], A)
    assert assert_same_arrays(ours, QRS[name], A) == 1 or kind == "centred"


def with_copy(A):
    A[:, 3] = A[:, 1]
    return A


HARD = {
    "steep": lambda dtype: spec(800, 40, np.geomspace(1, 1e-25, 40), dtype),
    "rank 3": lambda dtype: spec(800, 40, np.ones(3), dtype),
    "a copy": lambda dtype: with_copy(gaussian(800, 40, dtype)),
    "an empty column": lambda dtype: gaussian(800, 40, dtype) * (np.arange(40) != 5),
    "ones": lambda dtype: np.ones((800, 40), dtype),
    "identity": lambda dtype: np.eye(800, 40, dtype=dtype),
    "dummies": lambda dtype: np.eye(40, dtype=dtype)[np.arange(800) // 20],
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", HARD)
@pytest.mark.medium
def test_each_is_backward_stable_at_any_rank(kind, dtype):
    tunings.use(tunings.ALWAYS_ACCELERATED)
    A = HARD[kind](dtype)
    for name in "NumPy's", "NumPy's complete", "SciPy's", "SciPy's economic":
        with accelerate():
            Q, R = QRS[name](A)
        assert_reconstructs(A, Q, R, np.eye(40, dtype=dtype))
        assert not np.tril(R, -1).any()
        assert not R.diagonal().imag.any()
    for B in A, A.T:
        with trace.methods() as answered:
            U, s, Vh = linalg.svd(B)
        assert answered == ["square factor"] or kind == "ones"  # on which MKL's QR may give NaN
        S = scipy.linalg.diagsvd(s, *B.shape).astype(s.dtype)
        assert_reconstructs(B, U, S, Vh.conj().T)


def test_the_diagonal_of_r_marks_a_dependent_column_and_no_other(any_gain):
    A = with_copy(gaussian(6000, 80))
    A[:, 50:] = A[:, :30] @ gaussian(30, 30)
    ours = abs(taken(np.linalg.qr, A).R.diagonal())
    np.testing.assert_array_equal(ours < 1e-9, abs(np.linalg.qr(A).R.diagonal()) < 1e-9)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 32, 33, 150])
def test_householders_signs_are_recovered_from_any_others(n, dtype):
    A = gaussian(2 * n + 1, n, dtype)
    R = np.linalg.qr(A, "r")
    S = np.random.default_rng(0).choice([-1, 1], n).astype(R.real.dtype)
    np.testing.assert_array_equal(signs.of_householder_qr(A, S[:, None] * R), S)


@pytest.mark.parametrize("svd", [np.linalg.svd, scipy.linalg.svd])
@pytest.mark.parametrize("shape", [(2000, 20), (20, 2000)])
def test_the_square_factor_is_not_copied(svd, shape):
    A = gaussian(*shape)
    taken(svd, A)  # the first call also tests the hook
    assert peak_bytes(lambda: taken(svd, A)) < 1.25 * 8 * 2000**2


def test_a_square_factor_that_cannot_fit_gets_the_originals_error():
    A = np.ones((2_000_000, 2))
    with accelerate(), pytest.raises(MemoryError, match="Unable to allocate"):
        np.linalg.svd(A)


def test_the_null_space_of_a_narrow_matrix_needs_no_square_factor():
    A = gaussian(60_000, 9)
    A[:, 8] = A[:, 0]
    N = taken(scipy.linalg.null_space, A)
    np.testing.assert_allclose(abs(N.T), [[0.5**0.5, *[0] * 7, 0.5**0.5]], atol=1e-12)


@pytest.mark.parametrize("basis", [scipy.linalg.orth, scipy.linalg.null_space])
def test_a_basis_that_only_the_svd_gives_is_left_to_it(basis):
    A = gaussian(400, 500)
    with accelerate() as report:
        ours = basis(A)
    np.testing.assert_array_equal(ours, basis(A))
    assert "only an SVD gives its basis" in str(report)


def test_the_report_counts_signs_and_names_the_square_factor(monkeypatch, any_gain):
    A = gaussian(6000, 40)
    with accelerate(check=True) as report:
        np.linalg.svd(A, full_matrices=False)
    assert "0 of 40 leading singular vectors changed sign" in str(report)
    assert "full_matrices" not in str(report)
    monkeypatch.setattr(signs, "of_householder_qr", lambda B, R: np.ones(len(R)))
    with accelerate(check=True) as report:
        ours = np.linalg.svd(A, full_matrices=False).Vh
        np.linalg.svd(A[:2600, :3], compute_uv=False)
    flipped = np.count_nonzero(np.vecdot(ours, np.linalg.svd(A, False).Vh) < 0)
    assert flipped > 0
    assert f"{flipped} of 40 leading" in str(report)
    assert "full_matrices" not in str(report)
    with accelerate() as report:
        np.linalg.svd(A[:2600, :3])
    assert "2600 x 2600. If its first 3 vectors will do, full_matrices=False" in str(report)
