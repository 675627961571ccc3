"""The contract of the thin SVD, on each reduction, and in every library."""

import numpy as np
import pytest

import randqlp
from randqlp import linalg
from randqlp._support import trace

import matrices
import promises
from helpers import DEVICES, assert_qlp, assert_reconstructs, spec
from matrices import about, seeds

# Each reduction, and the least share of the calls that it must answer if small matrices take it.
ENROLLED = {
    "Gram matrix": 0.03,
    "CholeskyQR": 0.03,
    "CholeskyQR2": 0.005,
    "sketch at low rank": 0.03,
    "sketch at full rank": 0.03,
    "early stop": 0.01,
    "Householder": 0.005,
}


def check(case):
    A, svd = case.A, promises.Reference(case.A)
    A.flags.writeable = False
    with about(case):
        svd.thin_svd(*linalg.svd(A, full_matrices=False))
        svd.thin_svd(*randqlp.svd(A, rng=len(case.label)))
        svd.values(linalg.svd(A, compute_uv=False))
        np.testing.assert_allclose(linalg.svdvals(A) / svd.unit, svd.s[:-1], atol=svd.noise)
        assert_qlp(A, randqlp.qlp(A, rng=len(case.label)))


def check_on_device(case, xp):
    """The library's own SVD decides which of its values below roundoff are exactly zero."""
    A = case.A
    a = xp.put(A)
    svd = promises.Reference(A)
    with about(case):
        for factors in linalg.svd(a, full_matrices=False), randqlp.svd(a, rng=len(case.label)):
            U, S, Vh = map(xp.get, factors)
            svd.low_rank(U, S, Vh, rank=min(A.shape), exact=True)
            assert_reconstructs(svd.A, U, np.diag(S / svd.unit).astype(U.dtype), Vh.conj().T)
        values = xp.get(linalg.svdvals(a)) / svd.unit
        np.testing.assert_allclose(values, svd.s[:-1], atol=svd.noise, rtol=0)
        assert_qlp(A, map(xp.get, randqlp.qlp(a, rng=len(case.label))))


@pytest.mark.parametrize("xp", DEVICES, indirect=True)
@pytest.mark.medium
def test_every_reduction_on_a_device(xp, small_blocks):
    drawn = seeds(3 if xp.name == "jax" else 70)
    with trace.methods() as answered:
        for seed in drawn:
            check_on_device(matrices.draw(seed, extreme=xp.name != "jax"), xp)
    absent = {"sketch at low rank", "Householder"}
    assert set(answered) >= ({"Gram matrix"} if xp.name == "jax" else ENROLLED.keys() - absent)


@pytest.mark.parametrize("xp", ["torch-pretend", "torch-cuda", "cupy"], indirect=True)
@pytest.mark.slow
def test_on_a_device_with_the_shipped_settings(xp):
    with trace.methods() as answered:
        for seed in seeds(12):
            check_on_device(matrices.draw(seed, (330, 400)), xp)
            check_on_device(matrices.draw(seed, (130, 2100), long=True), xp)
        mild = spec(2100, 130, np.geomspace(1, 1e-5, 130))
        check_on_device(matrices.Case(mild, None, "for two passes"), xp)
    assert set(answered) >= {"Gram matrix", "CholeskyQR2", "sketch at full rank", "early stop"}


def test_the_first_few_draws(small_blocks):
    with trace.methods() as answered:
        for seed in seeds(80):
            check(matrices.draw(seed))
    assert set(answered) >= ENROLLED.keys()


@pytest.mark.medium
def test_every_reduction(small_blocks):
    drawn = seeds(400)
    with trace.methods() as answered:
        for seed in drawn:
            check(matrices.draw(seed))
    for method, share in ENROLLED.items():
        assert answered.count(method) >= share * 5 * len(drawn), method


@pytest.mark.slow
def test_with_the_shipped_settings():
    with trace.methods() as answered:
        for seed in seeds(30):
            check(matrices.draw(seed, (330, 400)))
            check(matrices.draw(seed, (130, 2100), long=True))
    assert set(answered) >= ENROLLED.keys() - {"Householder"}


@pytest.mark.parametrize("full", [False, True])
def test_every_library(xp, full):
    for seed in seeds({"jax": 2, "dask": 4}.get(xp.name, 15)):
        with about(case := matrices.draw(seed, extreme=False)):
            (m, n), k, a = case.A.shape, min(case.A.shape), xp.put(case.A)
            U, S, Vh = map(xp.get, linalg.svd(a, full))
            assert (U.shape, Vh.shape) == (((m, m), (n, n)) if full else ((m, k), (k, n)))
            middle = np.zeros((U.shape[1], len(Vh)), U.dtype)
            np.fill_diagonal(middle, S)
            assert_reconstructs(case.A, U, middle, Vh.conj().T)
            noise = promises.Reference(case.A).noise * S[0]
            np.testing.assert_allclose(xp.get(linalg.svd(a, compute_uv=False)), S, atol=noise)
