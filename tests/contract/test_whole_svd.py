"""The contract of the whole SVD, on each way of shrinking a matrix, and in every library."""

from collections import Counter

import numpy as np
import pytest

import randqlp
from randqlp import linalg
from randqlp._reduction import tall_skinny
from randqlp._svd import thin

import matrices
import promises
from helpers import assert_qlp, assert_reconstructs
from matrices import about, seeds

# Each way, and the least share of the calls that it must answer when small matrices may take it.
ENROLLED = {
    (tall_skinny, "_by_gram"): 0.03,
    (tall_skinny, "_at_low_rank"): 0.03,
    (tall_skinny, "_at_full_rank"): 0.03,
    (thin, "_stopped"): 0.01,
    (thin, "reflected"): 0.005,
}


@pytest.fixture
def answered(monkeypatch):
    counts = Counter()
    for module, name in ENROLLED:

        def spy(*arguments, key=(module, name), way=getattr(module, name)):  # noqa: B008
            found = way(*arguments)
            counts[key] += found is not None
            return found

        monkeypatch.setattr(module, name, spy)
    return counts


def check(case):
    A, svd = case.A, promises.Reference(case.A)
    A.flags.writeable = False
    with about(case):
        svd.whole_svd(*linalg.svd(A, full_matrices=False))
        svd.whole_svd(*randqlp.svd(A, rng=len(case.label)))
        svd.values(linalg.svd(A, compute_uv=False))
        np.testing.assert_allclose(linalg.svdvals(A) / svd.unit, svd.s[:-1], atol=svd.noise)
        assert_qlp(A, randqlp.qlp(A, rng=len(case.label)))


def test_every_way(answered, small_blocks):
    for seed in (drawn := seeds(400)):
        check(matrices.draw(seed))
    for key, share in ENROLLED.items():
        assert answered[key] >= share * 5 * len(drawn), key


@pytest.mark.slow
def test_with_the_shipped_settings(answered):
    for seed in seeds(30):
        check(matrices.draw(seed, (330, 400)))
        check(matrices.draw(seed, (130, 2100), long=True))
    assert answered.keys() >= ENROLLED.keys() - {(thin, "reflected")}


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
