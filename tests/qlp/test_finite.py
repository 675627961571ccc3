"""No finite matrix may give a NaN in silence, whatever the BLAS does at subnormal pivots."""

import numpy as np
import pytest

import randqlp
from randqlp import baselines, linalg
from randqlp._kernels import lapack

from helpers import DTYPES, assert_qlp, assert_reconstructs, gaussian


def breeding_subnormals(m, n, dtype):
    yield np.ones((m, n), dtype)
    yield (np.arange(m)[:, None] % 3 == np.arange(n) % 3).astype(dtype)
    grades = np.geomspace(1, float(np.finfo(dtype).smallest_subnormal), n)
    yield (gaussian(m, n, dtype) * grades).astype(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(9, 9), (20, 20), (30, 9), (9, 30), (60, 60)])
def test_the_factors_are_finite_and_right(shape, dtype):
    for A in breeding_subnormals(*shape, dtype):
        assert_qlp(A, randqlp.qlp(A))
        assert_qlp(A, randqlp.qlp(A, power_iterations=1))
        assert_reconstructs(A, *baselines.qdwh_svd(A))
        U, s, Vh = linalg.svd(A, full_matrices=False)
        assert_reconstructs(A, U, np.diag(s).astype(dtype), Vh.conj().T)


def spoil(monkeypatch, routine, outputs):
    """Make these outputs of one of SciPy's wrappers NaN."""
    wrapped = lapack.wrapped

    def spoilt(*arguments, dtype):
        results = wrapped(routine, dtype)(*arguments)
        for i in outputs:
            results[i][...] = np.nan
        return results

    def lookup(name, dtype):
        if name != routine:
            return wrapped(name, dtype)
        return lambda *arguments: spoilt(*arguments, dtype=dtype)

    monkeypatch.setattr(lapack, "wrapped", lookup)


def test_a_qr_that_gives_nan_is_taken_again(monkeypatch):
    spoil(monkeypatch, "geqrf", [0, 1])
    A = gaussian(20, 12, complex)
    assert_qlp(A, randqlp.qlp(A))


def test_an_svd_that_gives_nan_is_taken_again(monkeypatch):
    spoil(monkeypatch, "gesdd", [0, 1, 2])
    A = gaussian(20, 12)
    np.testing.assert_allclose(linalg.svd(A).S, np.linalg.svdvals(A))
    np.testing.assert_allclose(linalg.svdvals(A), np.linalg.svdvals(A))


def test_any_other_breakdown_is_an_error(monkeypatch):
    spoil(monkeypatch, "orgqr", [0])
    with pytest.raises(np.linalg.LinAlgError, match="broke down"):
        randqlp.qlp(gaussian(20, 12))
