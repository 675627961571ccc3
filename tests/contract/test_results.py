"""The contract of singular values, errors, chosen columns and rows that arrive later."""

import pickle

import numpy as np
import pytest
from sklearn.utils.extmath import randomized_svd

import randqlp
from randqlp import gallery, linalg, qlp
from randqlp.exceptions import UnitsWarning

import matrices
import promises
from helpers import DTYPES
from matrices import seeds
from promises import norm

LIBRARIES = pytest.mark.parametrize("xp", ["numpy", "dask", "torch-pretend"], indirect=True)


def cases(xp, sides=(2, 7, 45, 130), dtypes=DTYPES):
    for seed in seeds({"numpy": 60, "dask": 5}.get(xp.name, 15)):
        case, rng = matrices.draw(seed, sides, dtypes, extreme=False), np.random.default_rng(seed)
        print(case.label)  # the last one that pytest shows is the one that failed
        yield case.A, promises.Reference(case.A), int(rng.integers(1, min(case.A.shape) + 1))


@LIBRARIES
def test_exact_singular_values(xp):
    for A, svd, _ in cases(xp, (2, 7, 45, 128)):
        f = qlp(a := xp.put(A))
        for found in linalg.svdvals(a), f.svdvals(), f.singular_values:
            np.testing.assert_allclose(xp.get(found) / svd.unit, svd.s[:-1], atol=svd.noise, rtol=0)
        assert 1 / float(linalg.cond(a)) == pytest.approx(svd.s[-2], abs=2 * svd.noise)


@LIBRARIES
def test_a_result_knows_its_error(xp):
    for A, svd, k in cases(xp):
        for f in qlp(xp.put(A), rank=k), qlp(xp.put(A)).truncate(rank=k):
            error = np.linalg.norm(svd.A - svd.wide(xp.get(f.to_array())) / svd.unit)
            roundoff = svd.noise * np.linalg.norm(svd.s)
            assert float(f.errors[-1]) / svd.unit == pytest.approx(error, rel=0.01, abs=roundoff)


@pytest.mark.parametrize("xp", ["numpy"], indirect=True)
@pytest.mark.parametrize("options", [{}, {"power_iterations": 1}])
def test_one_identity_holds_to_roundoff(xp, options):
    for A, svd, k in cases(xp):
        U, S, Vh = map(svd.wide, randqlp.svd(A, rank=k // 4 + 1, **options))
        S = S / svd.unit
        if options or A.shape[0] < A.shape[1]:
            assert norm(S[:, None] * Vh - U.conj().T @ svd.A) <= svd.noise
        else:
            assert norm(U * S - svd.A @ Vh.conj().T) <= svd.noise


@LIBRARIES
def test_the_columns_to_keep(xp):
    for A, svd, _ in cases(xp):
        f, rtol = qlp(xp.put(A)), 1000 * svd.eps
        columns, X = map(xp.get, f.interpolative(rtol=rtol))
        k, n = len(columns), A.shape[1]
        assert k == f.rank(rtol=rtol)
        growth = (1 + 4 * k * (n - k)) ** 0.5
        assert norm(svd.A - svd.A[:, columns] @ X) <= growth * (svd.s[k] + svd.noise)


@pytest.mark.parametrize("name", ["fast_decay", "slow_decay", "s_shaped_decay", "gaussian_kernel"])
def test_rows_added_to_a_low_rank_result(name):
    for seed in seeds(2):
        A = np.random.default_rng(seed).permutation(getattr(gallery, name)(200, rng=seed))
        f = qlp(A[:40], rank=15, rng=seed)
        for first in range(40, 200, 20):
            f = f.append_rows(A[first : first + 20])
        error = np.linalg.norm(A - f.to_array())
        assert error <= 1.05 * np.linalg.norm(np.linalg.svdvals(A)[15:])
        assert f.errors[-1] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("xp", ["numpy"], indirect=True)
@pytest.mark.parametrize("peer", ["scikit-learn", "torch"])
def test_no_larger_an_error_than_the_original(xp, peer, request):
    def error(U, S, Vh):
        return np.linalg.norm(svd.A - svd.wide(U) * (svd.wide(S) / svd.unit) @ svd.wide(Vh))

    # scikit-learn refuses complex matrices.
    for A, svd, k in cases(xp, (45, 130, 200), DTYPES if peer == "torch" else DTYPES[:2]):
        k = k // 5 + 1
        if peer == "torch":
            (torch := request.getfixturevalue("torch")).manual_seed(0)
            pair = linalg.svd_lowrank(A, k), torch.svd_lowrank(torch.tensor(A), k)
            pair = ([np.asarray(x.tolist()) for x in found] for found in pair)
            ours, theirs = (error(U, S, V.conj().T) for U, S, V in pair)
        else:
            pair = (f(A, k, random_state=0) for f in (linalg.randomized_svd, randomized_svd))
            ours, theirs = (error(*found) for found in pair)
        assert ours <= 1.0001 * theirs + svd.noise * np.linalg.norm(svd.s)


@pytest.mark.medium
def test_a_full_rank_solve_loses_nothing_to_scaling(tmp_path):
    checked = 0
    for seed in seeds(100):
        f = qlp((case := matrices.regression(seed)).A, rng=seed)
        if case.rank == f.rank() == min(case.A.shape):
            f.save(path := tmp_path / "f.npz")
            checked += 1
            with matrices.about(case):
                for each in f, pickle.loads(pickle.dumps(f)), randqlp.load(path):
                    promises.regression(case, each.solve(case.b), each.rank())
    assert checked >= 20


@LIBRARIES
def test_a_direction_that_is_lost_to_units_gets_a_warning(xp):
    for seed in seeds(3):
        rng = np.random.default_rng(seed)
        A, j = rng.standard_normal((40, 6)), int(rng.integers(6))
        A[:, j] *= 1e-18
        with pytest.warns(UnitsWarning, match=rf"\b{j}\b"):
            assert linalg.lstsq(xp.put(A), xp.put(A[:, 0]))[2] == 5
        A[:, j] *= 3e3  # above eps, and below the default cutoff
        with pytest.warns(UnitsWarning):
            linalg.pinv(xp.put(A))
