"""Low-rank approximation against scikit-learn, PyTorch and SciPy. All form U, S and Vh."""

import functools
import importlib.util
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sklearn import datasets, decomposition
from sklearn.utils.extmath import randomized_svd

import randqlp
from randqlp import estimators
from randqlp._support import figures

import harness
from harness import gaussian, options, race, report

RANK = 100
SPECTRUM = 1 / np.arange(1, 4001)
OPTIMUM = float(np.linalg.norm(SPECTRUM[RANK:]))


@functools.cache
def dense_matrix() -> np.ndarray:
    U, V = (randqlp.qlp(gaussian(rows, 4000, seed=rows)).Q for rows in (10_000, 4000))
    return (U * SPECTRUM) @ V.T


def sparse_matrix(rows: int) -> Any:
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((rows, 20_000), density=1e-3, rng=rng, data_sampler=rng.normal)
    return (A @ scipy.sparse.diags_array(np.arange(1, 20_001) ** -0.5)).tocsr()


def error(A: Any, factors: Any) -> float:
    """The Frobenius error, from the factors alone, for orthonormal U and Vh."""
    U, S, Vh = factors
    entries = A.data if scipy.sparse.issparse(A) else A
    return math.sqrt(np.vdot(entries, entries) - 2 * np.sum((U * S) * (A @ Vh.T)) + S @ S)


def against_scikit_learn(title: str, A: Any, k: int) -> None:
    calls = {
        "ours": lambda: randqlp.svd(A, rank=k),
        "randomized_svd": lambda: randomized_svd(A, k, random_state=0),
    }
    times = race(calls)
    ours, theirs = (error(A, call()) for call in calls.values())
    report(f"svd(rank=), {title}", times, note=f"our error over theirs: {ours / theirs - 1:+.3%}")


def dense() -> None:
    """10000 x 4000 with singular values 1/i, at default settings."""
    A = dense_matrix()
    against_scikit_learn("10000 x 4000, k = 100", A, RANK)
    tol = 1.001 * OPTIMUM / float(np.linalg.norm(SPECTRUM))
    calls = {
        "ours": lambda: randqlp.svd(A, tol=tol),
        "our rank=": lambda: randqlp.svd(A, rank=RANK),
    }
    report("svd(tol=), 10000 x 4000", race(calls), note=f"rank {len(calls['ours']().S)}")


def sparse() -> None:
    """200000 x 20000, density 1e-3, column j scaled by j^-0.5, at default settings."""
    against_scikit_learn("sparse 200000 x 20000, k = 50", sparse_matrix(200_000), 50)


def _exact_peers(A: Any, k: int) -> dict[str, Callable[[], Any]]:
    svds = functools.partial(scipy.sparse.linalg.svds, A, k, rng=0)
    return {name.upper(): functools.partial(svds, solver=name) for name in ("arpack", "propack")}


def exact() -> None:
    """The sparse matrix with exact=True, against SciPy's two exact solvers."""
    A = sparse_matrix(200_000)
    calls = {"ours": lambda: randqlp.svd(A, rank=50, exact=True)} | _exact_peers(A, 50)
    report("exact svd, sparse 200000 x 20000, k = 50", race(calls))
    for name, call in calls.items():
        U, S, Vh = call()
        worst = max(np.linalg.norm(r, axis=0).max() for r in (A @ Vh.T - U * S, A.T @ U - Vh.T * S))
        print(f"{name}: the largest residual is {worst / S.max():.1e} sigma_1")


def pca() -> None:
    """PCA.fit against scikit-learn's, at the defaults. Decaying: column j is scaled by j^-0.5."""

    def decaying(m: int, n: int, dtype: Any = np.float64) -> np.ndarray:
        return gaussian(m, n, dtype) * np.arange(1, n + 1, dtype=dtype) ** -0.5 + 1

    def counts(decay: float) -> Any:
        X = scipy.sparse.random_array((30_000, 5000), density=0.02, format="csr", rng=0)
        return X @ scipy.sparse.diags_array(np.arange(1, 5001) ** -decay)

    for title, build, k in (
        ("iris, 150 x 4", lambda: datasets.load_iris().data, None),
        ("digits, 1797 x 64", lambda: datasets.load_digits().data, None),
        ("float32 70000 x 784, decaying", lambda: decaying(70_000, 784, np.float32), 50),
        ("2000 x 1000, decaying", lambda: decaying(2000, 1000), None),
        ("float32 5000 x 2000, decaying", lambda: decaying(5000, 2000, np.float32), 50),
        ("float32 5000 x 2000, flat", lambda: gaussian(5000, 2000, np.float32), 50),
        ("sparse 30000 x 5000, decaying", lambda: counts(0.5), 50),
        ("sparse 30000 x 5000, flat", lambda: counts(0.0), 50),
        ("1000 x 600, flat", lambda: gaussian(1000, 600), 10),
    ):
        X = build()
        fits = {"ours": estimators.PCA(k).fit, "scikit-learn": decomposition.PCA(k).fit}
        if title.startswith("1000 x 600"):  # ours is exact there, and their default is not
            fits["their exact solver"] = decomposition.PCA(k, svd_solver="full").fit
        report(
            f"PCA, {title}" + (f", k = {k}" if k else ""),
            race({name: functools.partial(fit, X) for name, fit in fits.items()}),
        )


def _torch(A: np.ndarray, extra: int, iterations: int) -> Any:
    import torch

    torch.manual_seed(0)
    U, S, V = torch.svd_lowrank(torch.from_numpy(A), q=RANK + extra, niter=iterations)
    return U[:, :RANK].numpy(), S[:RANK].numpy(), V[:, :RANK].numpy().T


def frontier() -> None:
    """Error against time on the dense matrix, over each method's settings."""
    A = dense_matrix()
    calls: dict[str, Callable[[], Any]] = {
        "randqlp.svd|default": functools.partial(randqlp.svd, A, rank=RANK),
        "randqlp.svd|exact=True": functools.partial(randqlp.svd, A, rank=RANK, exact=True),
    }
    if importlib.util.find_spec("torch"):
        _torch(A, 0, 0)  # so that no timing includes the import
        for extra, q in (
            (60, 0),
            (30, 1),
            (60, 1),
            (100, 1),
            (30, 2),
            (60, 2),
            (100, 2),
            (100, 3),
            (100, 4),
        ):
            calls[f"torch.svd_lowrank|{extra}, {q}"] = functools.partial(_torch, A, extra, q)
    calls |= {f"scipy svds|{name}": call for name, call in _exact_peers(A, RANK).items()}
    figure, (ax,) = figures.new(1, 1, "Rank 100 of 10000 x 4000, singular values 1/i")
    points: dict[str, list[tuple[float, float]]] = {}
    times, excesses = race(calls), {}
    for name, seconds in times.items():
        excess = excesses[name] = 100 * (error(A, calls[name]()) / OPTIMUM - 1)
        print(f"{name:<28} {seconds:6.2f} s  {excess:9.4f}% above the optimum")
        points.setdefault(name.partition("|")[0], []).append((seconds, max(excess, 1e-4)))
        if not name.startswith("torch"):
            offset, side = ((-6, -3), "right") if "randqlp" in name else ((0, -12), "center")
            style = {"textcoords": "offset points", "size": 8, "ha": side}
            ax.annotate(name.partition("|")[2], (seconds, max(excess, 1e-4)), offset, **style)
    default = "randqlp.svd|default"
    peers = [
        name for name in times if "randqlp" not in name and excesses[name] <= excesses[default]
    ]
    best = min(peers, key=times.__getitem__)
    report(
        "svd(rank=), 10000 x 4000, at our error",
        {"ours": times[default], best.partition("|")[0]: times[best]},
    )
    for method, pairs in points.items():
        front = [p for p in sorted(pairs) if not any(q[0] < p[0] and q[1] <= p[1] for q in pairs)]
        (line,) = ax.loglog(*zip(*front, strict=True), label=method)
        ax.scatter(*zip(*pairs, strict=True), s=16, color=line.get_color())
    ax.set(xlabel="seconds", ylabel="% above the optimal error (exact at the foot)")
    ax.margins(0.1)
    ax.yaxis.label.set_fontsize(8)
    ax.set_xticks([1, 2, 5, 10, 20], labels=["1", "2", "5", "10", "20"])
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.grid(alpha=0.3)
    ax.legend()
    figures.save(figure, options.plot)


def _prepared(kind: str, rows: int) -> Callable[[], Any]:
    A = sparse_matrix(rows) if kind == "sparse" else gaussian(rows, 2000) / np.arange(1, 2001)
    randqlp.svd(A[:2000], rank=50)
    return lambda: randqlp.svd(A, rank=50)


def rows() -> None:
    """Ten times the rows, at rank 50: time, and peak memory beyond the input."""
    for kind, few in ("dense", 20_000), ("sparse", 200_000):
        small, large = (harness.in_new_process(_prepared, kind, count) for count in (few, 10 * few))
        harness.note(
            f"svd(rank=50), {kind}, {few} rows",
            f"{small[1] / 1e6:.0f} MB. Ten times the rows take {large[0] / small[0]:.1f} times the "
            f"time and {large[1] / small[1]:.1f} times the memory.",
        )


if __name__ == "__main__":
    harness.main(
        __doc__,
        [dense, sparse, exact, pca, frontier, rows],
        plot={"default": "error_against_time.png"},
    )
