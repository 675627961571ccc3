"""The checks of `promises` accept LAPACK's answers, and reject wrong ones."""

import dataclasses

import numpy as np
import pytest

from randqlp import regress

import matrices
import promises
from matrices import SMOOTH


def spoiled(x, null=None):
    """NaNs, zeros, an answer that is 1% off, and one with a null vector added to each column."""
    yield from (np.nan * x, 0 * x, 1.01 * x)
    if null is not None:
        yield (x + np.outer(null, np.linalg.norm(x, axis=0))).astype(x.dtype)


def assert_judges(check, right, null=None):
    check(right)
    for i, wrong in enumerate(spoiled(right, null)):
        with pytest.raises((AssertionError, np.linalg.LinAlgError)):  # noqa: PT012
            check(wrong)
            print(f"wrong answer {i} was accepted")


@pytest.mark.parametrize(
    ("dtype", "rtol"), [("f8", None), ("f8", 1e-7), ("c16", None), ("f4", None)]
)
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_on_every_workload(name, dtype, rtol):
    A = SMOOTH[name](400).astype(dtype)
    svd = promises.Reference(A, rtol)
    U, s, Vh = np.linalg.svd(A)
    k, b, null = int(np.sum(s > svd.cutoff * s[0])), svd.right_hand_sides(), Vh[-1].conj()
    assert k < A.shape[1]
    x, X = np.linalg.lstsq(A, b, svd.cutoff)[0], np.linalg.pinv(A, svd.cutoff)
    assert_judges(lambda x: svd.solution(x, b, k), x, null)
    assert_judges(lambda X: svd.pinv(X, k), X, null)
    default = np.linalg.lstsq(A, b, 4 * svd.eps if dtype == "f4" else None)[0]
    assert_judges(lambda x: promises.fits_as_well_as_numpy(A, x, b), default)
    assert_judges(svd.null_space, Vh[k:].conj().T, Vh[0].conj())
    assert_judges(svd.column_space, U[:, :k], U[:, -1])
    for basis, check in (
        (Vh[k - 1 : -1].conj().T, svd.null_space),
        (U[:, 1 : k + 1], svd.column_space),
    ):
        with pytest.raises(AssertionError):  # orthonormal and of the right width, but turned
            check(np.c_[basis[:, 1:], Vh[0].conj() if check == svd.null_space else U[:, -1]])
    with pytest.raises(AssertionError):
        svd.rank(k + 9)

    U, s = U[:, : len(s)], np.maximum(s, 1e-30)
    assert_judges(lambda s: svd.thin_svd(U, s, Vh), s)
    assert_judges(lambda U: svd.thin_svd(U, s, Vh), U)
    assert_judges(lambda Vh: svd.thin_svd(U, s, Vh), Vh)

    U, s, Vh = U[:, :3], s[:3], Vh[:3]
    assert_judges(lambda s: svd.low_rank(U, s, Vh, rank=3, exact=True), s)
    assert_judges(lambda V: svd.low_rank(U, s, V.conj().T, rank=3), Vh.conj().T, null)


@pytest.mark.parametrize("seed", range(20))
def test_on_regressions(seed):
    case = matrices.regression(seed, [(40, 6)])
    assert_judges(lambda x: promises.regression(case, x, case.rank), case.x)
    fit = regress(case.A, noisy := case.b + case.weights * np.cos(np.arange(40)))

    def check(errors):
        changed = dataclasses.replace(fit, standard_errors=errors)
        promises.standard_errors(case._replace(b=noisy), changed)

    assert_judges(check, fit.standard_errors)
