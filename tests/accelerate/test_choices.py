"""Which calls the switch takes with the shipped settings, and the reasons that it gives."""

import functools

import numpy as np
import pytest
import scipy.linalg

from randqlp import accelerate
from randqlp._accelerate import distance
from randqlp._kernels import blas
from randqlp._reduction.jobs import Job, Method
from randqlp._reduction.plan import plan
from randqlp._support.tuning import tuning

from helpers import gaussian, peak_bytes, spec

N, S = np.linalg, scipy.linalg


@pytest.fixture(autouse=True)
def one_kind_of_machine(monkeypatch):
    monkeypatch.setattr(blas, "is_openblas", lambda: True)
    monkeypatch.setattr(blas, "thread_limit", lambda: 2)
    if not blas.is_controlled():
        pytest.skip("it would have no threads")


def outcome(call, **options):
    with accelerate(**options) as report:
        call()
    ((*_, reason),) = report.rows()
    return reason


def data(m, n, dtype="f8"):
    return (gaussian(m, 20) @ gaussian(20, n, seed=1) + 0.2 * gaussian(m, n, seed=2)).astype(dtype)


def steep(m, n):
    return spec(m, n, np.geomspace(1, 1e-12, n), "f8")


def near_the_cutoff():
    """A sample shows it as flat, but its last values lie on both sides of SciPy's 500 eps."""
    return spec(500, 500, np.r_[np.ones(480), np.geomspace(1e-3, 1e-5, 20)], "f4")


def refuse(A):
    with pytest.raises(ValueError, match="infs or NaNs|NaN"):
        S.svdvals(A)


def singular_stack():
    A = gaussian(3000 * 20, 6).reshape(3000, 20, 6)
    A[::3, :, 0] = A[1::3, :, 0] = 0
    return A


@pytest.mark.parametrize(
    ("make", "call", "reason"),
    [
        (lambda: data(2000, 500), S.svdvals, "randqlp"),
        (lambda: data(3072, 768, "f4"), S.svdvals, "randqlp"),
        (lambda: data(1000, 200), lambda A: S.lstsq(A, A[:, 0]), "randqlp"),
        (lambda: data(30, 23_000), lambda A: S.svd(A, False), "randqlp"),
        (
            lambda: gaussian(1000, 10),
            lambda A: N.svd(A, False),
            "too small: under 4e6 flops",
        ),
        (
            lambda: gaussian(3000, 30, "f4"),
            lambda A: S.qr(A, mode="r"),
            "the expected gain is under 1.4x",
        ),
        (lambda: gaussian(500, 200), N.qr, "not tall-skinny: m is under 6 n"),
        (lambda: gaussian(900, 200), N.svd, "full_matrices=True, and m is under 6 n"),
        (lambda: steep(900, 500), lambda A: N.svd(A, False), "not of low rank: above n / 2"),
        (lambda: steep(1200, 280), N.svdvals, "a steep spectrum"),
        (lambda: steep(2000, 200), N.matrix_rank, "a steep spectrum"),
        (lambda: data(1200, 280) * np.r_[1e-5, np.ones(279)], N.cond, "columns or rows in"),
        (lambda: data(2000, 500) * np.nan, refuse, "not finite"),
        (singular_stack, N.pinv, "over a quarter of its matrices look singular"),
        (lambda: data(1600, 400), S.orth, "only an SVD gives its basis"),
        (lambda: gaussian(500, 500, "f4"), S.pinv, "randqlp"),
        (lambda: spec(500, 500, np.ones(50), "f4"), S.null_space, "randqlp"),
        (lambda: steep(1000, 1000).astype("f4"), S.orth, "a steep spectrum"),
        (near_the_cutoff, S.pinv, "single precision, with values near"),
        (near_the_cutoff, S.orth, "single precision, with values near"),
        (near_the_cutoff, S.null_space, "single precision, with values near"),
    ],
)
def test_the_reason(make, call, reason):
    assert outcome(functools.partial(call, make())).startswith(reason)


def test_the_reasons_quote_the_shipped_thresholds():
    shipped = tuning.accelerated_flops, tuning.lapack_entry_cost, tuning.least_gain
    assert shipped == (4e6, 30, 1.4)
    assert (tuning.tall_ratio, tuning.very_tall_ratio, tuning.square_factor_flops) == (6, 12, 2e7)


def test_the_gain_is_over_the_precision_that_the_original_works_in():
    single = plan((2000, 500), np.dtype("f4"), Job.VALUES)
    over_scipy, over_numpy = (single.gains(np.dtype(each), [Method.GRAM]) for each in ("f4", "f8"))
    assert over_scipy[Method.GRAM] < over_numpy[Method.GRAM]


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("svd", [N.svd, S.svd])
@pytest.mark.medium
def test_any_signs(svd, dtype):
    A = data(1500, 350, dtype)
    theirs = svd(A, False)
    with accelerate() as kept:
        np.testing.assert_allclose(svd(A, False)[0], theirs[0], atol=1e-9)
        with accelerate(any_signs=True) as free:
            ours = svd(A, False)
            assert outcome(lambda: svd(A, False)) != "randqlp"
    assert "any_signs=True or --any-signs would speed up" in str(kept)
    assert "took 1 of 2 calls" in str(free)
    assert distance.form(ours) == distance.form(theirs)
    assert distance.of_svds(ours, theirs) < 1e-13


@pytest.mark.parametrize("rank", [20, 150])
@pytest.mark.parametrize("any_signs", [False, True])
def test_scipys_single_precision_is_not_held_in_double(any_signs, rank, any_gain):
    A = (gaussian(40_000, rank) @ gaussian(rank, 150, seed=1)).astype("f4")
    with accelerate(any_signs=any_signs) as report:
        S.svd(A[:3000], False)
        assert peak_bytes(lambda: S.svd(A, False)) <= 2.2 * A.nbytes
        assert peak_bytes(lambda: S.svdvals(A)) <= A.nbytes
    assert "took 3 of 3" in str(report)
