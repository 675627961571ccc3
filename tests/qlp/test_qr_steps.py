import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import randqlp
from randqlp import gallery, qlp
from randqlp._backends.implicit import Implicit
from randqlp._kernels import cholesky_step, lapack
from randqlp._support.tuning import tuning

from helpers import (
    DTYPES,
    REAL,
    SYNTHETIC,
    assert_qlp,
    gaussian,
    hard_matrices,
    named,
    optimal_errors,
    spec,
)

SIZES = [0, 1, 2, 3, 5, 10, 50]


@pytest.mark.parametrize("sketch", ["auto", "gaussian"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
def test_every_kind_of_matrix_at_every_small_size(dtype, sketch):
    for m, n in itertools.product(SIZES, SIZES):
        for A in hard_matrices(m, n, dtype).values():
            f = qlp(A, sketch=sketch)
            assert (f.dtype, f.shape) == (dtype, (m, n))
            assert_qlp(A, f)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 5), (6, 6), (7, 7), (13, 12), (12, 25), (47, 4), (4, 47)])
def test_with_tiny_blocks(tiny_blocks, shape, dtype):
    for A in hard_matrices(*shape, dtype).values():
        f = qlp(A, power_iterations=shape[0] % 2)
        assert_qlp(A, f)
        exact = scipy.linalg.svdvals(A / (scale := abs(A).max() or 1))
        np.testing.assert_allclose(f.singular_values / scale, exact, atol=0.15 * exact[0])


@pytest.mark.parametrize("n", [31, 32, 33, 63, 64, 65, 96, 129, 160, 161, 257, 449, 450, 601])
def test_around_block_boundaries(n):
    for shape in [(n, n), (n + 1, n), (n, n + 1)]:
        A = gaussian(*shape)
        assert_qlp(A, qlp(A))


@pytest.mark.parametrize("shape", [(8192, 30), (30, 8193), (20000, 1)])
def test_very_tall_matrices(shape):
    for A in gaussian(*shape, np.complex64), np.ones(shape):
        assert_qlp(A, qlp(A))


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_real_matrices(name):
    assert_qlp(named(name)[0], qlp(scipy.sparse.csr_array(named(name)[0])))


@pytest.mark.parametrize("power_iterations", [0, 2])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(150, 150), (90, 200), (200, 90), (7, 7)])
def test_both_methods_agree_for_the_same_omega(shape, dtype, power_iterations):
    A, tuning.small_flops = spec(*shape, np.linspace(2, 1, min(shape)), dtype), 0
    f = qlp(A, power_iterations=power_iterations)
    # Omega is all of Q but the triangular steps. For tall A it includes the first QR's Q.
    mixing = f._f.left.transforms[: -(power_iterations + 1)]
    Omega = Implicit(shape[0], mixing, np.ones(min(shape)), A.dtype).matrix()
    for ours, papers in zip(
        f, qlp(A, sketch=Omega, power_iterations=power_iterations), strict=True
    ):
        np.testing.assert_allclose(ours, papers, atol=1e-11)


def test_a_given_omega_runs_algorithm_1():
    A, Omega = gaussian(40, 30), gaussian(40, 30, seed=1)
    Q = np.linalg.qr(A @ np.linalg.qr(A.T @ Omega).Q).Q
    P, R = np.linalg.qr(A.T @ Q)
    for ours, papers in zip(qlp(A, sketch=Omega), (Q, R.T, P), strict=True):
        np.testing.assert_allclose(abs(ours), abs(papers), atol=1e-10)


def test_no_svd_or_pivoted_qr_is_taken_and_no_factor_is_formed(monkeypatch):
    A = gaussian(300, 290) @ gaussian(290, 300, seed=1)
    for module, name in [(scipy.linalg, "svd"), (scipy.linalg, "qr"), (np.linalg, "svd")]:
        monkeypatch.setattr(module, name, None)
    monkeypatch.setattr(lapack, "gesdd_values", None)
    widths, columns = [], Implicit.columns
    monkeypatch.setattr(
        Implicit, "columns", lambda q, a, b: widths.append(b - a) or columns(q, a, b)
    )
    f = qlp(A)
    assert (f.rank(), f.null_space().shape, f.solve(A[0]).shape) == (290, (300, 10), (300,))
    assert f.errors.shape == (301,)
    np.testing.assert_allclose(f @ A[0], A @ A[0], rtol=1e-9)
    assert widths == [10]


@pytest.mark.parametrize("name", SYNTHETIC)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_singular_value_estimates(name, seed):
    A, s = named(name)
    estimates = qlp(A, rng=seed).singular_values
    assert (np.diff(estimates) <= 0).all()
    assert np.median(abs(estimates / s - 1)) < 0.018  # with no correction: 0.023 or more,
    assert abs(estimates / s - 1).max() < 0.15  # or else 0.18 here


def test_power_iterations_sharpen_l():
    A = gallery.fast_decay(300)
    best = optimal_errors(scipy.linalg.svdvals(A))[:-1]
    excess = [np.median(qlp(A, power_iterations=q).errors[:-1] / best - 1) for q in (0, 2)]
    assert excess[1] < excess[0] / 2


@pytest.mark.parametrize("n", [512, 499, 331])
@pytest.mark.parametrize("kind", ["diagonal", "reversed", "sparse"])
def test_the_default_sketch_is_as_good_as_a_gaussian_one(kind, n):
    A = np.diag(1 / np.arange(1, n + 1))
    if kind == "sparse":
        A = A @ (np.eye(n) + scipy.sparse.random_array((n, n), density=2 / n, rng=0))
    A = A[::-1, ::-1] if kind == "reversed" else A
    best = optimal_errors(scipy.linalg.svdvals(A))[:-1]
    ours, papers = (np.median(qlp(A, sketch=s).errors[:-1] / best) for s in ("auto", "gaussian"))
    assert ours < 1.02 * papers


@pytest.mark.parametrize("n", [2, 4, 8, 65])
def test_no_seed_misses_a_direction(n):
    for seed in range(30):
        assert qlp(np.ones((n, n)), rng=seed).L[0, 0] == pytest.approx(n)


def test_seeds():
    A = gaussian(80, 80)
    np.testing.assert_array_equal(qlp(A).L, qlp(A).L)
    generator = np.random.default_rng(5)
    np.testing.assert_array_equal(qlp(A, rng=generator).L, qlp(A, rng=5).L)
    for other in (1, None, generator):
        assert not np.allclose(qlp(A, rng=other).L, qlp(A, rng=5).L)


def test_subnormal_entries_are_not_lost():
    A = gaussian(70, 70) * 1e-312
    np.testing.assert_allclose(qlp(A).svd().S[0], scipy.linalg.svdvals(A)[0], rtol=1e-6)


def test_the_result_describes_itself_and_is_silent(capsys):
    f = qlp(np.ones((4, 3), np.float32))
    assert repr(f) == "<QLP of a 4 x 3 float32 matrix, full>"
    assert f.singular_values.dtype == f.errors.dtype == np.float32
    assert isinstance(f, randqlp.QLP)
    assert capsys.readouterr() == ("", "")
    qlp(np.ones((4, 3)), progress=True)
    out, err = capsys.readouterr()
    assert (out, bool(err.strip())) == ("", True)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow
def test_the_second_step_is_cholesky_or_falls_back(dtype, monkeypatch):
    taken, step, fell_back = [], cholesky_step.step, set()
    monkeypatch.setattr(cholesky_step, "step", lambda L: taken.append(step(L)) or taken[-1])
    for name, A in hard_matrices(620, 620, dtype).items():
        assert_qlp(A, qlp(A))
        fell_back |= set() if taken.pop() else {name}
    assert {"zero", "ones"} <= fell_back <= {"zero", "ones", "kahan"}


def test_an_ill_conditioned_triangle_is_left_alone():
    L = np.asfortranarray(np.eye(50) - np.eye(50, k=-1) * 1.2)
    before = L.copy()
    assert cholesky_step.step(L) is None
    np.testing.assert_array_equal(L, before)
