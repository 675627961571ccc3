"""What Dask users bring: estimators, containers, sparse chunks, and too little memory."""

import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from sklearn import decomposition

from randqlp import linalg, qlp
from randqlp._support import memory
from randqlp.estimators import PCA, TruncatedSVD

from helpers import error_of, gaussian, optimal_errors

X = gaussian(600, 40) / np.arange(1, 41) * (gaussian(600, 40, seed=1) > 1)
X[:, 3] += 1e6

KINDS = {
    "array": lambda X: da.from_array(X, (200, 25)),
    "xarray": lambda X: xarray.DataArray(da.from_array(X, (200, 25))),
    "frame": lambda X: dd.from_pandas(pd.DataFrame(X).add_prefix("c"), npartitions=3),
    "sparse": lambda X: da.from_array(X, (200, 25)).map_blocks(scipy.sparse.csr_array),
}


@pytest.fixture(params=KINDS)
def lazy(request, monkeypatch):
    def gathered(self, *arguments, **keywords):
        raise AssertionError("gathered")

    monkeypatch.setattr(da.Array, "__array__", gathered)
    return KINDS[request.param]


@pytest.mark.parametrize("options", [{"n_components": 3}, {"n_components": 0.9, "whiten": True}])
@pytest.mark.parametrize("rows", [600, 30])
def test_pca(lazy, options, rows):
    A = X[:rows]
    ours, theirs = PCA(**options), decomposition.PCA(**options, svd_solver="full").fit(A)
    scores = ours.fit_transform(lazy(A))
    np.testing.assert_allclose(scores.compute(), theirs.transform(A), atol=1e-7)
    for name in "components_", "explained_variance_ratio_", "noise_variance_", "mean_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    whole = theirs.inverse_transform(theirs.transform(A))
    np.testing.assert_allclose(ours.inverse_transform(scores).compute(), whole, atol=1e-7)
    np.testing.assert_allclose(ours.score_samples(lazy(A)).compute(), theirs.score_samples(A), 1e-6)


def test_truncated_svd(lazy):
    A = X[:, 4:]
    ours, theirs = TruncatedSVD(3), decomposition.TruncatedSVD(3, algorithm="arpack").fit(A)
    for scores in ours.fit_transform(lazy(A)), ours.transform(lazy(A)):
        np.testing.assert_allclose(scores.compute(), theirs.transform(A), atol=1e-10)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)


@pytest.mark.parametrize("options", [{}, {"rank": 4}, {"tol": 1e-9}])
def test_qlp(lazy, options):
    A = X[:, 4:]
    factors = da.compute(*qlp(lazy(A), **options))
    best = optimal_errors(np.linalg.svdvals(A))[len(factors[1])]
    assert error_of(A, factors) <= 1.01 * best + 1e-13


def test_linalg(lazy):
    A = X[:, 4:]
    assert linalg.matrix_rank(lazy(A)) == 36
    np.testing.assert_allclose(
        linalg.lstsq(lazy(A), A[:, 0])[0].compute(), np.eye(36)[0], atol=1e-12
    )


def test_a_bad_entry_is_named(lazy):
    A = X.copy()
    A[301, 30] = np.nan
    fitted = PCA(2).fit(lazy(X))
    for call in PCA(2).fit, lambda a: qlp(a, rank=2), lambda a: fitted.transform(a).compute():
        with pytest.raises(ValueError, match="row 301, column 30"):
            call(lazy(A))


def test_a_frame_keeps_its_names_and_text_is_refused():
    assert list(PCA(2).fit(KINDS["frame"](X)).feature_names_in_[:2]) == ["c0", "c1"]
    with pytest.raises(TypeError, match="'name'"):
        qlp(KINDS["frame"](X).assign(name="x"))


def test_sparse_chunks_stay_sparse(monkeypatch):
    A = scipy.sparse.random_array((3000, 2000), density=0.002, format="csr", rng=0)
    a = da.from_array(A, (1000, 1000), asarray=False)
    expected, sizes = PCA(3, svd_solver="arpack").fit(A), []
    with Callback(posttask=lambda key, result, *_: sizes.append(getattr(result, "nbytes", 0))):
        found = PCA(3, svd_solver="arpack").fit(a)
    np.testing.assert_allclose(found.components_, expected.components_, atol=1e-9)
    assert 0 < max(sizes) < 1000 * 1000


def test_a_large_mean_costs_no_digits():
    A = (gaussian(3000, 5) * [1, 0.5, 0.2, 0.1, 0.05] + 1e4).astype("f4")
    expected = np.linalg.svdvals(A - A.mean(axis=0, dtype=float))
    np.testing.assert_allclose(PCA().fit(da.from_array(A, 700)).singular_values_, expected, 1e-5)


def test_what_cannot_spill_is_refused_unread(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 10**9)
    a = da.ones((375_000, 1000), chunks=(10_000, -1))
    a = a.map_blocks(lambda block: 1 / 0, meta=a._meta)
    for call in qlp, linalg.matrix_rank, lambda a: qlp(a, rank=200), lambda a: linalg.lstsq(a, a):
        with pytest.raises(MemoryError, match="there is 1 GB"):
            call(a)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no cgroups")
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/slurm/job/step", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_a_group_above_is_seen(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "self").write_text(f"1:pids:/other\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    assert memory.capacity() == 123456789


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_pca_of_several_times_the_workers_memory():
    spreads = np.r_[30, 20, 10, np.ones(397)]
    noise = da.random.default_rng(0).random((1_000_000, 400), chunks=(10_000, 200))  # 3.2 GB
    a = noise * (spreads * 12**0.5) + 1e3
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "500MB", "silence_logs": 50}
    with (
        LocalCluster(
            host="127.0.0.1", scheduler_port=0, dashboard_address=None, **limits
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        variances = (pca := PCA(3)).fit_transform(a).var(axis=0).compute()
        assert set(client.nthreads()) == workers, "a worker was killed for its memory"
    np.testing.assert_allclose(variances, spreads[:3] ** 2, rtol=0.01)
    np.testing.assert_allclose(pca.explained_variance_, variances, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"rank": 6}])
def test_chunks_that_are_not_what_the_array_declares(options):
    A = np.round(10 * gaussian(40, 6))

    def declared_float(convert):
        return da.from_array(A, (10, 6)).map_blocks(convert, meta=np.empty((0, 0)), dtype=float)

    for convert in (lambda c: c.astype(int)), scipy.sparse.csr_array:
        assert error_of(A, qlp(declared_float(convert), **options)) < 1e-11
    with pytest.raises(TypeError, match=r"Chunk \(\d, 0\).*complex128.*float64"):
        qlp(declared_float(lambda c: c + 1j), **options)
    with pytest.raises(ValueError, match="Chunk .* masked"):
        qlp(declared_float(lambda c: np.ma.masked_less(c, 0)), **options)
