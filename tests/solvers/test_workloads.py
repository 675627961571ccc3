"""The ill-conditioned matrices of real work, at sizes where the solvers choose for themselves."""

import gc
import time
import weakref

import numpy as np
import pytest

from randqlp import gallery, linalg, qlp
from randqlp._kernels import blas, elimination, householder
from randqlp._solvers import blocks, corrected, dispatch, sketch
from randqlp._support.tuning import tuning

import promises
from helpers import gaussian, named, peak_bytes, spec
from matrices import SMOOTH


def leave_out(monkeypatch, *names):
    is_faster = dispatch.is_faster
    monkeypatch.setattr(
        dispatch,
        "is_faster",
        lambda method, shape: method.name not in names and is_faster(method, shape),
    )


def check(A, rtol):
    b = (svd := promises.Reference(A, rtol)).right_hand_sides()
    svd.rank(linalg.matrix_rank(A, rtol=rtol))
    svd.null_space(linalg.null_space(A, rtol))
    svd.column_space(linalg.orth(A, rtol))
    svd.pinv(*linalg.pinv(A, rtol=svd.cutoff, return_rank=True))
    x, _, rank, _ = linalg.lstsq(A, b, svd.cutoff)
    svd.solution(x, b, rank)
    return x, b, rank


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_at_a_cutoff_of_1e_7_the_solution_is_numpys_to_1e_7(name, monkeypatch):
    leave_out(monkeypatch, "svd")
    tuning.most_window, tuning.qlp_flops = 1, 0
    x, b, rank = check(A := SMOOTH[name](400), 1e-7)
    expected, _, their_rank, _ = np.linalg.lstsq(A, b, 1e-7)
    assert rank == their_rank
    for found in x, qlp(A).solve(b, rtol=1e-7):
        assert np.linalg.norm(found - expected) <= 1e-7 * np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("name", SMOOTH)
def test_any_cutoff_and_type(name, rtol, dtype):
    A = SMOOTH[name](500)
    check((A * np.exp(1j * np.arange(A.shape[1])) if dtype == "c16" else A).astype(dtype), rtol)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [None, 1e-7])
@pytest.mark.parametrize("name", ["nnc1374.mtx", "mcca.mat", "west0479.mtx"])
def test_public_matrices(name, rtol):
    check(np.array(named(name)[0]), rtol)


def test_the_ranks_that_the_gallery_states():
    assert linalg.matrix_rank(gallery.hankel(400), rtol=1e-5) == 10
    assert linalg.matrix_rank(gallery.low_rank_product(400)) == 200
    assert linalg.matrix_rank(gallery.blur(400)) == pytest.approx(300, abs=15)
    A = gallery.fixed_effects(400)
    assert linalg.lstsq(A, A[:, 1])[2] == A.shape[1] - 3
    largest = np.linalg.eigvalsh(gallery.grid_laplacian(100).toarray())[-1]
    assert largest == pytest.approx(4 + 4 * np.cos(np.pi / 11))


def test_the_qr_stops_soon_after_the_rank():
    Y = np.asfortranarray(gallery.low_rank_product(600, k=200))
    A = Y.copy()
    Q, width = householder.qr_until(Y, 1e-9)
    assert 200 <= width <= 220
    Q.apply(rotated := np.asfortranarray(A), adjoint=True)
    np.testing.assert_allclose(rotated[:width], np.triu(Y[:width]), atol=1e-10)
    np.testing.assert_allclose(rotated[width:, width:], Y[width:, width:], atol=1e-12)
    assert np.linalg.norm(rotated[width:]) < 2e-9


def test_a_flat_rest_is_judged_by_its_2_norm():
    Y = np.asfortranarray(gallery.low_rank_product(1000, k=130) + 1e-9 * gaussian(1000, 1000))
    _, width = householder.qr_until(Y, 8e-7)
    assert width < 250
    assert np.linalg.norm(Y[width:, width:], 2) < 8e-7 < np.linalg.norm(Y[width:, width:])


def test_a_qr_that_stopped_too_soon_is_taken_again(monkeypatch):
    monkeypatch.setattr(householder, "_steps_needed", lambda *arguments: 5)
    check(gallery.blur(400), None)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(600, 600), (900, 550), (550, 900)])
@pytest.mark.parametrize("noise", [1e-9, 1e-11])
@pytest.mark.slow
def test_a_floor_of_noise_below_the_cutoff_ends_the_qr(shape, dtype, noise, monkeypatch):
    widths, original = [], householder.qr_until

    def spy(a, *levels):
        found = original(a, *levels)
        widths.extend([found[1]] * (len(levels) == 2))
        return found

    monkeypatch.setattr(householder, "qr_until", spy)
    leave_out(monkeypatch, "sketch")
    check(spec(*shape, np.maximum(0.8 ** np.arange(min(shape)), noise), dtype), 1.1e-6)
    assert 0 < max(widths) <= 400


def test_redundant_dummies_need_no_copy():
    A = gallery.fixed_effects(1000)
    b = A @ np.ones(A.shape[1])
    assert peak_bytes(lambda: linalg.lstsq(A, b)) < A.nbytes
    np.testing.assert_allclose(linalg.lstsq(A, b)[0], np.linalg.lstsq(A, b)[0], atol=1e-7)


def test_a_solve_leaves_no_cycle_that_holds_the_matrix():
    A = gallery.blur(500)
    matrix = weakref.ref(A)
    gc.disable()
    try:
        linalg.lstsq(A, np.ones(500))
        del A
        deadline = time.monotonic() + 10  # a helper thread may still be letting go of its task
        while matrix() is not None and time.monotonic() < deadline:
            time.sleep(0.01)
        assert matrix() is None
    finally:
        gc.enable()


@pytest.fixture
def loaded_columns(monkeypatch):
    """The columns that each LU had copied when it gave up."""
    found, original = [], elimination.lu

    def spy(a, load, give_up):
        loaded = []
        order = original(a, lambda *part: loaded.append(load(*part).shape[1]), give_up)
        found.append(sum(loaded))
        return order

    monkeypatch.setattr(elimination, "lu", spy)
    return found


@pytest.mark.parametrize("name", ["blur", "cauchy", "wide kernel"])
def test_the_shortcuts_give_up_early_on_a_smooth_spectrum(name, loaded_columns, monkeypatch):
    monkeypatch.setattr(sketch.algorithm1, "from_sketch", lambda *a, **k: pytest.fail("sketched"))
    linalg.matrix_rank(SMOOTH[name](1000))
    if not blas.is_controlled():
        pytest.skip("a BLAS that keeps its own threads gets the whole LU in one call")
    assert 0 < loaded_columns[0] <= 400


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize(("least", "rtol"), [(1e-2, 0.1), (1e-4, 2e-3), (1e-18, 1.05e-12)])
@pytest.mark.slow
def test_a_window_is_squared_only_where_no_digit_is_lost(least, rtol, dtype, monkeypatch):
    leave_out(monkeypatch, "gelsd", "svd")
    tuning.most_window = 1
    A = spec(400, 400, np.geomspace(1, least, 400), dtype)
    x, b, _ = check(A, rtol := max(rtol, 100 * float(np.finfo(dtype).eps)))
    expected = np.linalg.lstsq(A.astype(np.promote_types(dtype, float)), b, rtol)[0]
    limit = 1e-11 + 1000 * np.finfo(dtype).eps / rtol
    assert np.linalg.norm(x - expected) <= limit * np.linalg.norm(expected)


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("shape", [(500, 400), (400, 500)])
def test_a_solution_is_corrected_for_the_rest_of_an_early_stop(shape, dtype, monkeypatch):
    A, b = spec(*shape, 0.9 ** np.arange(400), dtype), gaussian(shape[0], 2, dtype, seed=1)
    expected = np.linalg.lstsq(A, b, 1e-5)[0]

    def error():
        return np.linalg.norm(linalg.lstsq(A, b, 1e-5)[0] - expected) / np.linalg.norm(expected)

    assert error() < 1e-9
    original = corrected.Corrected.__init__

    def without_the_rest(solver, qlp, K):
        qlp.S[:] = 0
        original(solver, qlp, K)

    monkeypatch.setattr(corrected.Corrected, "__init__", without_the_rest)
    assert error() > 1e-8, "the QR no longer stops early"


@pytest.mark.slow
def test_a_gap_just_below_the_cutoff(monkeypatch):
    leave_out(monkeypatch, "gelsd", "svd")
    tuning.most_window = 1
    check(spec(700, 700, np.where(np.arange(700) < 200, 1, 1e-3)), 3e-3)


def test_a_window_of_nearly_all_the_values_is_left_to_lapack(monkeypatch):
    monkeypatch.setattr(blocks.Blocks, "stepped", lambda *a: pytest.fail("stepped"))
    A, b = spec(400, 400, np.geomspace(1, 1e-3, 400)), gaussian(400, 1)
    x, _, rank, _ = linalg.lstsq(A, b, 0.03)
    promises.Reference(A, 0.03).solution(x, b, rank)


@pytest.mark.parametrize("name", ["narrow kernel", "blur"])
def test_the_pseudoinverse_takes_the_place_of_the_qr(name):
    A = SMOOTH[name](1000)
    assert peak_bytes(lambda: linalg.pinv(A, rtol=1e-12)) < 3 * A.nbytes


@pytest.mark.parametrize("name", ["narrow kernel", "blur"])
def test_single_precision_is_solved_to_its_last_digits(name):
    A, b = SMOOTH[name](700).astype("f4"), gaussian(700, 1, "f4")
    for cutoff in 1e-3, 1e-4, 1e-5:
        ours, theirs = (library.lstsq(A, b, cutoff)[0] for library in (linalg, np.linalg))
        assert np.linalg.norm(ours - theirs) <= 1e-6 * np.linalg.norm(theirs)
