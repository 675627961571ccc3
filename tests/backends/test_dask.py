import json
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import randqlp
from randqlp import qlp
from randqlp._cli.main import run
from randqlp._support import progress
from randqlp._support.tuning import tuning

from helpers import assert_form, assert_qlp, error_of, gaussian, optimal_errors, spec

RAGGED = ((3, 140, 0, 57, 100), (90, 1, 109))


@pytest.fixture(autouse=True)
def nothing_is_small():
    tuning.local_bytes = 0


def entries(result):
    """How many numbers a task's result holds."""
    return sum(map(entries, result)) if isinstance(result, tuple | list) else np.size(result)


def computed(*arrays):
    assert all(isinstance(array, da.Array) for array in arrays)
    return dask.compute(*arrays)


@pytest.mark.parametrize("chunks", [RAGGED, (75, -1), (-1, 50)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_low_rank_for_any_chunking(chunks, dtype):
    s = 0.85 ** np.arange(200)
    A, best = spec(300, 200, s, dtype), optimal_errors(s)
    for options, k in ({"rank": 8}, 8), ({"tol": 1e-4}, 57):
        f = qlp(da.from_array(A, chunks), **options)
        factors = computed(*f)
        assert_form(A.shape, *factors, k)
        assert error_of(A, factors) <= 1.01 * best[k]
        np.testing.assert_allclose(f.errors, best[: k + 1], rtol=0.01)


@pytest.mark.parametrize("options", [{"rank": 8}, {"rank": 150}, {"tol": 1e-6}, {"tol": 1e-11}])
def test_with_short_blocks_kept_in_this_process(options):
    tuning.local_bytes = 200 * 48 * 8
    s = 0.85 ** np.arange(200)
    A, best = spec(300, 200, s), optimal_errors(s)
    factors = computed(*qlp(da.from_array(A, (150, 100)), **options))
    k = options.get("rank") or np.argmax(best <= options["tol"] * best[0])
    assert_form(A.shape, *factors, k)
    assert error_of(A, factors) <= 1.01 * best[k]


FULL = {
    "tall": ((400, 20), ((7, 93, *[25] * 12), -1)),
    "wide": ((20, 400), (-1, 35)),
    "tall, both axes": ((400, 20), (90, 7)),
    "square, both axes": ((60, 60), ((25, 5, 30), (20, 33, 7))),
    "tallish": ((70, 40), (25, 15)),
    "widish": ((40, 70), (15, 25)),
}


@pytest.mark.parametrize("layout", FULL)
@pytest.mark.parametrize("rank", [0, 9, None])
@pytest.mark.slow
def test_full(layout, rank):
    shape, chunks = FULL[layout]
    rank = min(shape) if rank is None else rank
    A = spec(*shape, np.linspace(1, 2, rank), complex)
    f = qlp(da.from_array(A, chunks))
    assert_qlp(A, computed(*f))
    assert f.rank() == rank
    np.testing.assert_allclose(f.singular_values[:rank], np.linspace(1, 2, rank)[::-1])


@pytest.mark.parametrize("layout", ["tall", "wide", "widish"])
def test_full_with_the_papers_sketch(layout):
    shape, chunks = FULL[layout]
    A = gaussian(*shape)
    for sketch in "gaussian", gaussian(shape[0], min(shape), seed=1):
        assert_qlp(A, computed(*qlp(da.from_array(A, chunks), sketch=sketch)))


@pytest.mark.parametrize("layout", ["tall", "wide", "tallish"])
def test_methods(layout, tmp_path):
    shape, chunks = FULL[layout]
    A, b = spec(*shape, np.linspace(2, 1, 9)), gaussian(shape[0], 1)[:, 0]
    f, inverse = qlp(da.from_array(A, chunks)), np.linalg.pinv(A, rtol=1e-9)
    for rhs in b, da.from_array(b, 13):
        np.testing.assert_allclose(computed(f.solve(rhs))[0], inverse @ b, atol=1e-13)
    np.testing.assert_allclose(computed(f.pinv())[0], inverse, atol=1e-13)
    U, S, Vh = computed(*f.svd())
    f.save(tmp_path / "f.npz")
    others = (
        f,
        f.truncate(tol=1e-9),
        pickle.loads(pickle.dumps(f)),
        randqlp.load(tmp_path / "f.npz"),
    )
    for whole in (U * S) @ Vh, *(g.to_array() for g in others):
        np.testing.assert_allclose(whole, A, atol=1e-13)
    assert error_of(A, computed(*f.truncate(rank=4))) == pytest.approx(f.errors[4])
    null, row = computed(f.null_space(), f.row_space())
    np.testing.assert_allclose(null @ null.T + row @ row.T, np.eye(shape[1]), atol=1e-13)
    assert len(f.independent_columns()) == 9
    np.testing.assert_allclose(computed(f @ A[0])[0], A @ A[0], atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "chunks", "options", "passes"),
    [
        ((300, 200), (100, 100), {"rank": 5, "power_iterations": 0}, 3),
        ((300, 200), (100, 100), {"rank": 5, "power_iterations": 2}, 7),
        ((300, 200), (100, 100), {"rank": 5}, 2),
        ((400, 20), (100, 20), {}, 1),
        ((20, 400), (20, 100), {}, 1),
        ((60, 60), (30, 30), {}, 3),
    ],
)
def test_the_passes_over_a(shape, chunks, options, passes):
    reads = []
    a = da.from_array(spec(*shape, 1 / np.arange(1, min(shape) + 1)), chunks)
    f = qlp(a.map_blocks(lambda block: reads.append(1) or block, meta=a._meta), **options)
    assert len(reads) == passes * a.npartitions
    computed(*f, *f.svd(), f.solve(np.ones(shape[0])), f.truncate(rank=2).Q)
    assert len(reads) == passes * a.npartitions


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((4000, 200), (500, 100), {"rank": 5}),
        ((4000, 20), (250, 20), {}),
        ((160, 160), (40, 40), {}),
    ],
)
def test_no_task_holds_a_whole_matrix(shape, chunks, options):
    sizes = []
    a = da.random.default_rng(0).random(shape, chunks=chunks)
    with Callback(posttask=lambda key, result, *_: sizes.append(entries(result))):
        f = qlp(a, power_iterations=0, **options)
        dask.persist(*f, f.solve(np.ones(shape[0])))
    assert max(sizes) <= 2 * np.prod(chunks)


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"tol": 0.1}])
@pytest.mark.parametrize("layout", ["tall", "wide", "tallish"])
def test_a_bad_entry_is_named(layout, options):
    shape, chunks = FULL[layout]
    A = np.ones(shape)
    A[17, 19] = np.inf
    with pytest.raises(ValueError, match="row 17, column 19"):
        qlp(da.from_array(A, chunks), **options)


def test_unknown_chunks_are_refused():
    a = da.ones((10, 4), chunks=5)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        qlp(a[a[:, 0] > 0], rank=1)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 50}
    with LocalCluster(host="127.0.0.1", scheduler_port=0, dashboard_address=None, **options) as up:
        yield up


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_the_command_uses_a_cluster(cluster, tmp_path, capsys):
    A = spec(600, 200, 0.5 ** np.arange(50))
    zarr.create_array(tmp_path / "a.zarr", data=A, chunks=(150, 200))
    before = cluster.scheduler.n_tasks
    arguments = ["--rank", "3", "--json", "--scheduler", cluster.scheduler_address]
    assert run(["factor", str(tmp_path / "a.zarr"), *arguments]) == 0
    assert json.loads(capsys.readouterr().out)["singular_values"] == pytest.approx([1, 0.5, 0.25])
    assert cluster.scheduler.n_tasks > before


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_a_worker_that_stops_in_mid_run_changes_nothing(cluster):
    a = da.random.default_rng(0).standard_normal((2000, 300), chunks=(250, 150)) / np.arange(1, 301)
    expected = computed(*qlp(a, rank=6, power_iterations=1))
    lost = []

    class Saboteur:
        def step(self, name):
            if name == "multiplying by A^H":
                worker, keys = max(client.has_what().items(), key=lambda item: len(item[1]))
                lost.extend(keys)
                client.restart_workers([worker])

        def advance(self, fraction):
            pass

    with Client(cluster) as client, progress.listening(Saboteur()):
        factors = computed(*qlp(a, rank=6, power_iterations=1))
    assert lost
    for ours, undisturbed in zip(factors, expected, strict=True):
        np.testing.assert_allclose(ours, undisturbed, atol=1e-11)
