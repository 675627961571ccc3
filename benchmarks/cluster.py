"""Dask arrays: against svd_compressed, and on a local cluster with too little memory."""

import functools
import math
import resource
import tempfile
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import randqlp

import harness

RANK = 50


def scaled_columns(m: int, n: int, rows: int) -> Any:
    normal = da.random.default_rng(0).standard_normal((m, n), chunks=(rows, n))
    return normal / np.arange(1, n + 1)


def compressed() -> None:
    """Rank 50 of 100000 x 1000, column j scaled by 1/j, in memory. All compute U, S and Vh."""
    a = scaled_columns(100_000, 1000, 10_000).persist()
    optimum = math.sqrt(np.linalg.eigvalsh((a.T @ a).compute())[:-RANK].sum())

    def theirs(iterations: int, extra: int, iterator: str) -> Any:
        settings = {"n_power_iter": iterations, "n_oversamples": extra, "iterator": iterator}
        return dask.compute(*da.linalg.svd_compressed(a, RANK, seed=0, **settings))

    calls = {"ours": lambda: dask.compute(*randqlp.svd(a, rank=RANK))}
    for settings in (
        (0, 10, "power"),
        (1, 30, "power"),
        (1, 80, "power"),
        (1, 60, "power"),
        (2, 25, "power"),
        (2, 30, "power"),
        (3, 15, "power"),
        (2, 30, "QR"),
    ):
        calls["{} iterations, {} extra, {}".format(*settings)] = functools.partial(
            theirs, *settings
        )
    times, A, close = harness.race(calls), a.compute(), []
    for name, call in calls.items():
        U, S, Vh = call()
        excess = 100 * (np.linalg.norm(A - (U * S) @ Vh) / optimum - 1)
        print(f"{name:<32} {times[name]:6.2f} s  {excess:.3f}% above the optimum")
        close += [times[name]] * bool(name != "ours" and excess <= 0.1)
    best = {"ours": times["ours"], "svd_compressed": min(close)}
    harness.report("svd(rank=), Dask 100000 x 1000, within 0.1% of the best error", best)


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def zarr() -> None:
    """Rank 50 of a 4 GB Zarr array, on workers with one thread and 1 GB each."""
    with tempfile.TemporaryDirectory() as folder:
        scaled_columns(250_000, 2000, 4000).to_zarr(path := f"{folder}/a.zarr")
        for workers in (1, 2):
            limits = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": "1GB"}
            with (
                LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
                Client(cluster) as client,
            ):
                results: list[Any] = []
                seconds = harness.seconds(
                    lambda results=results: results.append(
                        randqlp.qlp(da.from_zarr(path), rank=RANK).errors
                    )
                )
                peak = max(client.run(_peak).values())
                print(
                    f"{workers} workers: {seconds:.1f} s, largest worker {peak / 1e6:.0f} MB, "
                    f"relative error {results[0][-1] / results[0][0]:.5f}"
                )


if __name__ == "__main__":
    harness.main(__doc__, [zarr, compressed])
