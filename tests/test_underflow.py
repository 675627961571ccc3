"""Tiny entries raise no error, and lose no digits."""

import numpy as np
import pytest
import scipy.sparse

import randqlp
from randqlp import estimators, gallery, linalg

from helpers import gaussian, spec


def pulse(m, n):
    return np.exp(-20_000 * (np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 2)


def every_call(A):
    b = A[:, 0]
    for name in "svdvals", "matrix_rank", "cond", "pinv", "orth", "null_space", "svds":
        getattr(linalg, name)(A)
    linalg.svd(A, full_matrices=False)
    linalg.lstsq(A, b)
    linalg.norm(A, 2)
    linalg.randomized_svd(A, 3)
    linalg.svd_lowrank(A)
    linalg.pinv(np.stack([A, A]))
    randqlp.svd(scipy.sparse.csr_array(A), rank=3)
    f = randqlp.qlp(A)
    f.append_rows(A[:2]).solve(np.r_[b, b[:2]])
    f.truncate(rank=3).to_array()
    fit = randqlp.regress(A[:, ::2], A[:, 1] + b, cov_type="HC1")
    fit.predict(A[:, ::2])
    assert len(fit.covariance) == len(fit.p_values)
    for kind in estimators.PCA, estimators.TruncatedSVD, estimators.IncrementalPCA:
        fitted = kind(2).fit(A)
        fitted.inverse_transform(fitted.transform(A))


@pytest.mark.filterwarnings("ignore::randqlp.exceptions.FitWarning")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(60, 12), (5000, 80), (320, 300)])
def test_harmless_underflow_does_not_raise(shape, dtype):
    A = pulse(*shape).astype(dtype)
    with np.errstate(all="raise"):
        every_call(A)
        assert np.geterr()["under"] == "raise"


@pytest.mark.parametrize("name", gallery.__all__)
def test_nor_does_it_in_the_gallery(name):
    with np.errstate(all="raise"):
        assert min(getattr(gallery, name)(300).shape) > 0


def tiny_matrices():
    yield gaussian(5000, 80)
    yield gaussian(80, 5000, complex)
    yield 30 * spec(6000, 80, np.geomspace(1, 1e-3, 80))
    yield gaussian(6000, 10) @ gaussian(10, 80, seed=1)
    yield gaussian(400, 400)
    yield np.kron(gaussian(20, 20), np.ones((20, 20)))


@pytest.mark.parametrize("exponent", [-120, -126])
@pytest.mark.parametrize("which", range(6))
@pytest.mark.medium
def test_subnormal_entries_in_single_precision_are_not_flushed(which, exponent):
    unit = 2.0**exponent
    A = list(tiny_matrices())[which]
    A = (A * unit).astype("F" if A.dtype.kind == "c" else "f")
    exact = A.astype(np.promote_types(A.dtype, float)) / unit
    expected = np.linalg.svdvals(exact)
    rank = np.count_nonzero(expected > 1e-4 * expected[0])
    limit = 5e-6 * expected[0]

    for U, s, Vh in linalg.svd(A, False), randqlp.svd(A), randqlp.qlp(A).svd():
        assert np.linalg.norm(U * (s.astype(float) / unit) @ Vh - exact, 2) < limit
    for s in linalg.svdvals(A), linalg.svd(A, compute_uv=False):
        assert abs(s.astype(float) / unit - expected).max() < limit
    s = randqlp.svd(A, rank=5, exact=True).S
    assert abs(s.astype(float) / unit - expected[:5]).max() < limit
    assert linalg.matrix_rank(A, rtol=1e-4) == rank
    x = linalg.lstsq(A, A[:, 0], 1e-4)[0]
    assert np.linalg.norm(x - np.linalg.lstsq(exact, exact[:, 0], 1e-4)[0]) < 1e-5


@pytest.mark.parametrize("shape", [(5000, 80), (400, 400)])
def test_nor_are_those_of_one_small_column(shape):
    A = gaussian(*shape, np.float32)
    A[:, -1] *= np.float32(2.0**-124)
    expected = np.linalg.svdvals(A)[-1]
    assert linalg.svd(A, compute_uv=False)[-1] / expected == pytest.approx(1, rel=1e-5)
