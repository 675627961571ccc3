"""The contract on small matrices, straight through LAPACK and the general way; and on stacks."""

import warnings
from collections import Counter

import numpy as np
import pytest

import randqlp
from randqlp import linalg
from randqlp._solvers import batched, small
from randqlp._support.tuning import tuning

import matrices
import promises
from helpers import DTYPES, assert_qlp, gaussian, peak_bytes, spec
from matrices import about, seeds

SIDES = (1, 2, 3, 7, 20, 45)
FUNCTIONS = "svd", "values", "rank", "pinv", "lstsq"


@pytest.fixture
def answered(monkeypatch):
    counts = Counter()
    for name in FUNCTIONS:

        def spy(*arguments, name=name, function=getattr(small, name)):  # noqa: B008
            counts[name] += (found := function(*arguments)) is not None
            return found

        monkeypatch.setattr(small, name, spy)
    return counts


def checked_answers(case, seed):
    """The shape and type of all that the calls return, and their warnings."""
    (A, rtol, _), svd = case, promises.Reference(case.A, case.rtol)
    b = svd.right_hand_sides()
    with about(case) as caught:
        svd.rank(rank := linalg.matrix_rank(A, rtol=rtol))
        svd.pinv(*(inverse := linalg.pinv(A, rtol=rtol, return_rank=True)))
        cut = linalg.lstsq(A, b, float(svd.cutoff))
        svd.solution(cut[0], b, cut[2])
        before, fit = len(caught), linalg.lstsq(A, b[:, 1])
        if len(caught) == before:
            promises.fits_as_well_as_numpy(A, fit[0][:, None], b[:, 1:])
        svd.thin_svd(*(whole := linalg.svd(A, False)))
        svd.values(values := linalg.svd(A, compute_uv=False))
        k = 1 + seed % min(A.shape)
        svd.low_rank(*(leading := randqlp.svd(A, rank=k, exact=True)), rank=k, exact=True)
        svd.error(*leading, leading.error)
        assert_qlp(A, f := randqlp.qlp(A, rng=seed))
        said = [str(each.message) for each in caught]
    parts = [rank, *inverse, cut[0], *fit, *whole, values, *leading, leading.error, *f]
    return [(type(x), np.shape(x), getattr(x, "dtype", None)) for x in parts], fit[2], said


@pytest.mark.slow
def test_both_ways_give_the_same(answered):
    shipped = tuning.small_flops, tuning.small_solver_flops
    for seed in (drawn := seeds(250)):
        case = matrices.draw(seed, SIDES)
        tuning.small_flops, tuning.small_solver_flops = shipped
        direct = checked_answers(case, seed)
        tuning.small_flops = tuning.small_solver_flops = 0
        assert direct == checked_answers(case, seed), case.label
    assert all(answered[name] >= len(drawn) / 4 for name in FUNCTIONS), answered


@pytest.mark.medium
def test_regressions_both_ways(answered):
    for seed in seeds(300):
        with about(case := matrices.regression(seed, [(40, 6), (9, 9), (5, 12), (12, 3)])):
            promises.regression(case, *linalg.lstsq(case.A, case.b)[::2])
    assert answered["lstsq"] >= 30


@pytest.mark.parametrize("seed", [7611, 9945, 21174, 26493, 26973])
def test_a_residual_at_rounding_does_not_cost_the_light_rows_their_digits(seed):
    case = matrices.regression(seed, [(40, 6), (9, 9), (5, 12), (12, 3)])
    promises.regression(case, *linalg.lstsq(case.A, case.b)[::2])


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_residues(dtype):
    A, b = gaussian(9, 3, dtype) * np.array([1, 50, 1], dtype), gaussian(9, 2, dtype, seed=1)
    x, residues, _, _ = linalg.lstsq(A, b)
    np.testing.assert_allclose(residues, np.linalg.norm(b - A @ x, axis=0) ** 2, rtol=1e-5)


def mixed_stack(m, n, dtype, seed):
    """Every condition number, with a matrix of each kind that a QR alone would get wrong."""
    r, rng = min(m, n), np.random.default_rng(seed)
    A = np.array(
        [spec(m, n, np.geomspace(1, 0.1 ** (i / 2), r), dtype, seed + i) for i in range(36)]
    )
    A[1] = 0
    A[2, :, -1] = A[2, :, 0]
    A[3, :, 0] *= 1000
    A[4, 0] *= 1e5
    A[5, -1] = 0
    A[6] *= np.finfo(dtype).max ** 0.7
    A[7] *= np.finfo(dtype).tiny ** 0.7
    A[8, :, 0] *= 1e-18
    return A[rng.permutation(len(A))]


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (9, 4), (4, 9), (40, 12), (20, 30)])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rtol", [None, pytest.param(2e-3, marks=pytest.mark.medium)])
def test_stacks(shape, dtype, rtol, two_threads, monkeypatch):
    tuning.stack_piece_entries = tuning.stack_lot_entries = 7 * shape[0] * shape[1]
    tuning.flops_per_thread, tuning.unthreaded_flops = 1, 0
    certified, pinv = [], batched.pinv
    monkeypatch.setattr(batched, "pinv", lambda *a: certified.extend((x := pinv(*a))[0]) or x)
    A = mixed_stack(*shape, dtype, shape[0])
    references = [promises.Reference(a, rtol) for a in A]
    b = np.array([each.right_hand_sides() for each in references])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", randqlp.exceptions.UnitsWarning)
        ranks, (X, kept) = linalg.matrix_rank(A, rtol=rtol), linalg.pinv(A, rtol, return_rank=True)
        x, _, used, _ = linalg.lstsq(A, b, references[0].cutoff)
        fits, _, found, _ = linalg.lstsq(A, b)
        U, S, Vh = linalg.svd(A, False)
        for i, svd in enumerate(references):
            svd.rank(ranks[i])
            svd.pinv(X[i], kept[i])
            svd.solution(x[i], b[i], used[i])
            svd.low_rank(U[i], S[i], Vh[i], rank=min(shape), exact=True)
            alone, _, rank, _ = linalg.lstsq(A[i], b[i])
            assert found[i] == rank
            if np.finfo(dtype).bits == 64:
                promises.fits_as_well_as_numpy(A[i], fits[i], b[i])
            if svd.s[-2] > 1e-3:
                assert promises.norm(fits[i] - alone) <= 1e3 * svd.noise * promises.norm(alone)
    assert 1 <= sum(certified) < len(A)


def test_a_stack_warns_from_the_callers_line_and_says_where_a_nan_is():
    A = gaussian(6000, 3).reshape(2, 1000, 3, 3)
    A[1, 700, :, 1] *= 1e-20
    with pytest.warns(randqlp.exceptions.UnitsWarning, match="column 1") as caught:
        assert linalg.lstsq(A, np.ones(3))[2].sum() == 5999
    assert caught[0].filename == __file__
    A[1, 5, 2, 0] = np.nan
    with pytest.raises(ValueError, match=r"matrix \(1, 5\).*row 2, column 0"):
        linalg.pinv(A)


@pytest.mark.medium
def test_a_stack_takes_no_memory_that_grows_with_it():
    tuning.stack_piece_entries = tuning.stack_lot_entries = 2**12
    A = gaussian(20_000 * 30, 4).reshape(100, 200, 30, 4).swapaxes(0, 1)
    A[::10, :, :, 0] = A[::10, :, :, 1]
    b = A[..., :1] + 1
    assert peak_bytes(lambda: linalg.lstsq(A, b)) < A.nbytes / 8
    assert peak_bytes(lambda: linalg.pinv(A)) < 1.1 * A.nbytes


def test_a_batch_of_vectors_as_pytorch_takes_it(torch):
    A, b = torch.tensor(gaussian(35, 3).reshape(5, 7, 3)), torch.tensor(gaussian(5, 7))
    x, residues, _, _ = linalg.lstsq(A, b)
    np.testing.assert_allclose(x, torch.linalg.lstsq(A, b).solution, atol=1e-13)
    assert residues.shape == (5,)
    assert linalg.lstsq(A[:, :5], b[:, :5])[0].shape == (5, 3, 5)  # this was a matrix before
    linalg.lstsq(A, b.requires_grad_())[0].sum().backward()
    np.testing.assert_allclose(b.grad, torch.linalg.pinv(A).sum(1), atol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("xp", ["numpy", "torch", "strict"], indirect=True)
def test_svd_lowrank_of_a_batch(xp, dtype):
    A = gaussian(6 * 20, 12, dtype).reshape(2, 3, 20, 12)
    found = [*map(xp.get, linalg.svd_lowrank(xp.put(A), 4))]
    for index in np.ndindex(2, 3):
        for ours, alone in zip(found, linalg.svd_lowrank(A[index], 4), strict=True):
            np.testing.assert_allclose(ours[index], alone, atol=1e-5)
