"""The contract of low rank and of PCA, on every method in every library that has it."""

import inspect
import itertools
import re

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import randqlp
from randqlp import estimators, linalg
from randqlp._qlp import algorithm1
from randqlp._stats import principal
from randqlp._support import trace
from randqlp._support.tuning import tuning
from randqlp._svd import short_side, subspace, truncated

import matrices
import promises
from helpers import DEVICES, assert_orthonormal, assert_qlp
from matrices import about, pick, seeds

# Each method, the libraries that have it, and the least share of the cases that it must answer.
ENROLLED = {
    "krylov": (["numpy", "torch", "dask"], 0.1),
    "gram": (["numpy", "torch", "dask"], 0.5),
    "subspace": (["numpy", "dask", *DEVICES], 0.3),
    "triangle": (["numpy"], 0.05),
    "svd": (["numpy", "torch"], 0.9),
    "svd on a device": (DEVICES, 1),
    "QR steps": (["numpy", "torch"], 0.9),
    "algorithm 1": (["numpy", "dask", *DEVICES], 1),
}

# How each method is called, and whether it can do what is asked.
METHODS = {
    "krylov": (short_side.by_krylov, short_side.accepts),
    "gram": (short_side.by_gram, short_side.accepts),
    "subspace": (subspace.iterate, lambda A, request: not request.exact),
    "triangle": (short_side.by_triangle, lambda A, request: short_side.has_triangle(A)),
    "svd": (truncated.by_thin_svd, lambda A, request: True),
    "svd on a device": (truncated.by_device_svd, lambda A, request: True),
    "QR steps": (truncated.by_full_qlp, lambda A, request: True),
    "algorithm 1": (truncated.by_full_qlp, lambda A, request: True),
}
PATHS = [(name, library) for name, (libraries, _) in ENROLLED.items() for library in libraries]
IN_NUMPY = [path for path in PATHS if path[1] == "numpy"]
PCA_METHODS = ["by_covariance", "by_svd", "by_truncation"]

SIDES = (2, 7, 45, 130, 200)
CASES = {"numpy": 90, "jax": 3, "dask": 6}


def test_every_method_is_enrolled():
    yielded = re.findall(r"\b(by_\w+|iterate)\b", inspect.getsource(truncated.methods))
    assert set(yielded) == {method.__name__ for method, _ in METHODS.values()}
    assert sorted(name for name in vars(principal) if name.startswith("by_")) == PCA_METHODS


@pytest.fixture
def forced(name, monkeypatch):
    """Try only this method before Algorithm 1. It lists whether each try answered."""
    answered = []
    method, accepts = METHODS[name]

    def attempt(A, request):
        result = method(A, request) if accepts(A, request) else None
        answered.append(result is not None)
        return result

    tuning.small_flops = 0
    if name == "triangle":
        tuning.tall_ratio = 1
        tuning.tall_entries = tuning.tall_sketch_order = tuning.tall_sketch_flops = 0
        tuning.very_tall_ratio = 0
    monkeypatch.setattr(truncated, "methods", lambda A, request: [attempt, truncated.by_full_qlp])
    if name != "QR steps":
        monkeypatch.setattr(truncated, "full_qlp", algorithm1.in_full)
    return answered


@pytest.fixture
def small_basis():
    tuning.dense_blocks = (4, 8)
    tuning.basis_spare = 30
    tuning.first_guess = 8
    # So that Krylov is quicker than the Gram matrix, and that is quicker than the thin SVD.
    tuning.eigh_cost, tuning.svd_cost = 300, 1e4


def until_answered(count, forced):
    """These many seeds, and up to thirty more if the method has not answered any."""
    yield from (first := seeds(count))
    yield from itertools.takewhile(lambda _: not any(forced), range(first.stop, first.stop + 30))
    assert any(forced)


def request_for(A, rng):
    """A rank or a tolerance, exact or not."""
    eps, r = float(np.finfo(A.dtype).eps), min(A.shape)
    rank = {
        "rank": int(pick(rng, [1, min(5, r), rng.integers(1, r // 6 + 2), rng.integers(1, r + 1)]))
    }
    tol = {"tol": pick(rng, [0.5, 0.1, (1e4 * eps) ** rng.uniform(0.1, 1)])}
    return pick(rng, [rank, rank, tol]) | {"exact": bool(rng.random() < 0.4)}


def check_low_rank(xp, seeds, sides):
    for seed in seeds:
        case = matrices.draw(seed, sides, extreme=xp.name != "jax")
        rng = np.random.default_rng(seed)
        options, store = request_for(case.A, rng), xp.put
        if xp.name == "numpy":
            stores = [store, store, scipy.sparse.csr_array, scipy.sparse.csc_array]
            store = pick(rng, stores + [aslinearoperator] * ("rank" in options))
        with about(case._replace(label=f"{case.label}, {options}, {store.__name__}")):
            found = randqlp.svd(store(case.A), rng=seed, **options)
            (svd := promises.Reference(case.A)).low_rank(*map(xp.get, found), **options)
            if store is not aslinearoperator:  # whose error is an estimate
                svd.error(*map(xp.get, (*found, found.error)))


@pytest.mark.parametrize(("name", "xp"), PATHS, indirect=["xp"])
@pytest.mark.medium
def test_low_rank(name, xp, forced, small_basis):
    check_low_rank(xp, until_answered(CASES.get(xp.name, 20), forced), SIDES)
    assert sum(forced) >= int(ENROLLED[name][1] * len(forced))


@pytest.mark.parametrize(("name", "xp"), IN_NUMPY, indirect=["xp"])
def test_low_rank_on_the_first_few_draws(name, xp, forced, small_basis):
    check_low_rank(xp, until_answered(15, forced), SIDES)


@pytest.mark.parametrize(("name", "xp"), IN_NUMPY, indirect=["xp"])
@pytest.mark.slow
def test_low_rank_with_the_shipped_settings(name, xp, forced):
    check_low_rank(xp, until_answered(30, forced), (45, 200, 330))


@pytest.mark.parametrize("xp", ["numpy"], indirect=True)
def test_low_rank_as_it_chooses_for_itself(xp):
    check_low_rank(xp, seeds(60), SIDES)


@pytest.mark.parametrize(
    ("name", "xp"),
    [
        ("direct", "numpy"),
        ("direct", "torch"),
        *(p for p in PATHS if p[0] in ("QR steps", "algorithm 1")),
    ],
    indirect=["xp"],
)
def test_the_full_factorization(name, xp):
    if name != "direct":
        tuning.small_flops = 0
    sketch = "gaussian" if name == "algorithm 1" else "auto"
    drawn = seeds(CASES.get(xp.name, 20))
    with trace.methods() as answered:
        for seed in drawn:
            with about(case := matrices.draw(seed, extreme=xp.name != "jax")):
                assert_qlp(
                    case.A, map(xp.get, randqlp.qlp(xp.put(case.A), sketch=sketch, rng=seed))
                )
    assert answered.count(name) >= (0.1 if name == "direct" else 1) * len(drawn)


def check_threshold(A, found, atol, rtol, rank):
    svd, k = promises.Reference(A, rtol, atol), len(found[1])
    if k != rank:
        svd.rank(k)
    assert k <= (rank or k)
    assert not k or svd.s[k - 1] > 0.99 * svd.cutoff - 4 * svd.eps
    if k:
        svd.low_rank(*found, rank=k, exact=True)


@pytest.mark.parametrize(("name", "xp"), [p for p in PATHS if p[0] != "subspace"], indirect=["xp"])
@pytest.mark.slow
def test_a_threshold(name, xp, forced, small_basis):
    for seed in until_answered(CASES.get(xp.name, 20) * 2 // 3, forced):
        case, rng = matrices.draw(seed, SIDES, extreme=False), np.random.default_rng(seed)
        s, store = np.linalg.svdvals(case.A.astype(complex)), xp.put
        level = pick(rng, [0.97, 1.03, 0.3]) * float(s[rng.integers(len(s) // 5 + 1)])
        level = max(level, 1000 * float(np.finfo(case.A.dtype).eps) * s[0], 1e-30)
        atol, rtol = pick(rng, [(level, 0.0), (0.0, min(level / (s[0] or 1), 2.0))])
        rank = pick(rng, [None, None, min(3, len(s))])
        if xp.name == "numpy":
            store = pick(rng, [store, scipy.sparse.csr_array, aslinearoperator])
        with about(case._replace(label=f"{case.label}, {atol}, {rtol}, {rank}, {store.__name__}")):
            found = randqlp.svd(store(case.A), atol=atol, rtol=rtol, rank=rank, rng=seed)
            check_threshold(case.A, [*map(xp.get, found)], atol, rtol, rank)


@pytest.mark.parametrize("xp", ["numpy", "torch", "dask", *DEVICES], indirect=True)
@pytest.mark.slow
def test_the_names_from_other_libraries(xp):
    for seed in seeds(CASES.get(xp.name, 20) // 2):
        case = matrices.draw(seed, SIDES[1:], extreme=False)
        A, a, svd = case.A, xp.put(case.A), promises.Reference(case.A)
        k = int(np.random.default_rng(seed).integers(1, min(A.shape) // 4 + 2))
        with about(case):
            U, s, Vh = map(xp.get, linalg.svds(a, k, rng=seed))
            svd.low_rank(U[:, ::-1], s[::-1], Vh[::-1], rank=k, exact=True)
            U, s, Vh = map(xp.get, linalg.svds(a, k, which="SM"))
            np.testing.assert_allclose(s / svd.unit, svd.s[-2 : -k - 2 : -1], atol=svd.noise)
            assert promises.norm(svd.A @ Vh.conj().T - U * (s / svd.unit)) <= 3 * svd.noise
            svd.low_rank(*map(xp.get, linalg.randomized_svd(a, k, random_state=seed)), rank=k)
            U, s, V = map(xp.get, linalg.svd_lowrank(a, k, 7, rng=seed))
            svd.low_rank(U, s, V.conj().T, rank=k)
            for order, value in (2, svd.s[0]), (-2, svd.s[-2]), ("nuc", svd.s.sum()):
                found = float(linalg.norm(a, order)) / svd.unit
                assert found == pytest.approx(value, abs=svd.noise * max(value, 1))


def check_pca(estimator, X, store, *, centred=True, exact=True):
    scores = np.asarray(estimator.fit_transform(store(X)))
    # The mean is taken off twice, so that the reference keeps the digits that a large one hides.
    wide = X.astype(float)
    for _ in range(2 * centred):
        wide = wide - wide.mean(axis=0)
    svd, Vh, S = promises.Reference(wide), estimator.components_, estimator.singular_values_
    k, eps = estimator.n_components or min(X.shape), float(np.finfo(X.dtype).eps)
    noise = 30 * max(X.shape) ** 0.5 * eps
    assert (Vh.shape, S.shape, scores.shape) == ((k, X.shape[1]), (k,), (len(X), k))
    assert_orthonormal(Vh.T, max(X.shape))
    assert (np.diff(S) <= 0).all()
    if exact:
        np.testing.assert_allclose(S / svd.unit, svd.s[:k], atol=noise, rtol=eps**0.3)
    error, best = np.linalg.norm(svd.A - svd.A @ Vh.T @ Vh), np.linalg.norm(svd.s[k:])
    assert error <= 1.01 * best + noise * np.linalg.norm(svd.s)
    size = max(svd.unit * svd.s[0], abs(X).max()) or 1.0
    np.testing.assert_allclose(
        scores / size, np.asarray(estimator.transform(store(X))) / size, atol=noise
    )
    np.testing.assert_allclose(scores / size, wide @ Vh.T / size, atol=noise)


def pca_cases(count):
    for seed in seeds(count):
        case, rng = (
            matrices.draw(seed, SIDES, ["f4", "f8"], extreme=False),
            np.random.default_rng(seed),
        )
        k = pick(rng, [None, 1, int(rng.integers(1, min(case.A.shape) + 1))])
        yield case._replace(label=f"{case.label}, {k} components"), k, rng


@pytest.mark.parametrize("method", PCA_METHODS)
@pytest.mark.slow
def test_pca(method, monkeypatch):
    used, original = [], getattr(principal, method)
    monkeypatch.setattr(
        principal, method, lambda *arguments: used.append(1) or original(*arguments)
    )
    for case, k, rng in pca_cases(60):
        solver = "covariance_eigh" if method == "by_covariance" else "full"
        stores = [np.asarray] * (method != "by_truncation") + [scipy.sparse.csr_array] * (
            method != "by_svd"
        )
        with about(case):
            check_pca(estimators.PCA(k, svd_solver=solver), case.A, pick(rng, stores))
    assert len(used) >= 30


@pytest.mark.parametrize("xp", ["numpy", "dask"], indirect=True)
@pytest.mark.medium
def test_the_other_estimators(xp):
    tuning.always_exact_entries = 0
    for case, k, _ in pca_cases(CASES[xp.name] // 2):
        X, k = case.A, k or min(case.A.shape)
        with about(case):
            check_pca(estimators.TruncatedSVD(k), X, xp.put, centred=False, exact=False)
            check_pca(estimators.PCA(k, svd_solver="randomized"), X, xp.put, exact=False)
            if len(X) >= (half := (X.shape[1] + 1) // 2):  # then the whole triangle is kept
                check_pca(estimators.IncrementalPCA(k, batch_size=half), X, xp.put)
