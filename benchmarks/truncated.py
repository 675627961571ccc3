"""svds, randomized_svd, svd_lowrank and norm against their originals. All form the vectors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sklearn.utils.extmath import randomized_svd

import randqlp
from randqlp import gallery, linalg
from randqlp._support import figures
from randqlp.io import read_matrix

import harness
from harness import gaussian, options, race, report

LAYERS = "h.2.attn.c_proj", "h.2.mlp.c_fc"


def word_counts(documents: int = 60_000, words: int = 15_000, length: int = 60) -> Any:
    """Documents on 200 topics. Each topic draws its words by Zipf's law, half in its own order."""
    rng, count = np.random.default_rng(0), documents * length
    rows, law = np.repeat(np.arange(documents), length), 1 / np.arange(1, words + 1)
    drawn, topics = rng.choice(words, count, p=law / law.sum()), rng.integers(200, size=documents)
    columns = (drawn + (rng.random(count) < 0.5) * 71 * topics[rows]) % words
    return scipy.sparse.csr_array((np.ones(count), (rows, columns)), shape=(documents, words))


def _against_svds(title: str, A: Any, k: int) -> None:
    svds = functools.partial(scipy.sparse.linalg.svds, A, k, rng=0)
    calls = {"ours": lambda: linalg.svds(A, k), "ARPACK": svds}
    # PROPACK does not restart, so it needs more room than its default on clustered values.
    for room in None, 30 * k + 200, min(3000, *A.shape):
        try:
            (propack := functools.partial(svds, solver="propack", maxiter=room))()
        except np.linalg.LinAlgError:
            continue
        calls["PROPACK"] = propack
        break
    report(f"svds, {title}, k = {k}", race(calls))


def exact() -> None:
    """svds against SciPy's two exact solvers."""
    small = {"30 x 30 grid": gallery.grid_laplacian(900)}
    if (path := harness.public_path("gemat11.mtx")) is not None:
        small["gemat11"] = read_matrix(path).tocsr()
    for title, A in small.items():
        for k in 1, 3, 6:
            _against_svds(title, A, k)
    for k in 1, 6, 10:
        _against_svds("100 x 100 grid", gallery.grid_laplacian(10_000), k)
    A = word_counts()
    for k in 1, 10, 100:
        _against_svds("word counts", A, k)
    U, V = (randqlp.qlp(gaussian(rows, 2000, seed=rows)).Q for rows in (4000, 2000))
    _against_svds("dense 4000 x 2000", (U * np.arange(1, 2001) ** -0.5) @ V.T, 20)


@functools.cache
def _weights(layer: str) -> np.ndarray:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download("distilbert/distilgpt2", "model.safetensors"), "np") as file:
        return file.get_tensor(f"transformer.{layer}.weight")


def _calls(W: np.ndarray, k: int) -> dict[str, Callable[[], Any]]:
    """Each gives U, S and Vh."""
    import torch

    def lowrank(f: Any, extra: int = 0, niter: int = 2) -> Any:
        U, S, V = f(torch.from_numpy(W), k + extra, niter)
        return U[:, :k].numpy(), S[:k].numpy(), V[:, :k].numpy().T

    return {
        "randqlp|svd": lambda: randqlp.svd(W, rank=k),
        "randqlp|randomized_svd": lambda: linalg.randomized_svd(W, k),
        "randqlp|svd_lowrank": lambda: lowrank(linalg.svd_lowrank),
        "scikit-learn|default": lambda: randomized_svd(W, k, random_state=0),
        "PyTorch|default": lambda: lowrank(torch.svd_lowrank),
    } | {
        f"PyTorch|{niter} iterations": functools.partial(lowrank, torch.svd_lowrank, 10, niter)
        for niter in (1, 4, 8, 16)
    }


def _excesses(W: np.ndarray, k: int, calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """How many percent each error lies above the best."""
    best = np.linalg.norm(np.linalg.svdvals(W := W.astype(float))[k:])
    found = ((name, call()) for name, call in calls.items())
    return {name: 100 * (np.linalg.norm(W - (U * S) @ Vh) / best - 1) for name, (U, S, Vh) in found}


def weights() -> None:
    """Two float32 layers of distilgpt2. It needs huggingface_hub and safetensors."""
    figure, axes = figures.new(1, 2, "Rank 64 of two layers of distilgpt2")
    for ax, layer in zip(axes, LAYERS, strict=True):
        for k in 16, 64, 128:
            calls = _calls(W := _weights(layer), k)
            excess, times = _excesses(W, k, calls), race(calls)
            as_good = [n for n in calls if "PyTorch" in n and excess[n] <= excess["randqlp|svd"]]
            for ours, peer in (
                ("randqlp|randomized_svd", "scikit-learn|default"),
                ("randqlp|svd_lowrank", "PyTorch|default"),
                ("randqlp|svd", min(as_good or ["PyTorch|16 iterations"], key=times.__getitem__)),
            ):
                title = f"{ours.partition('|')[2]}, {W.shape[0]} x {W.shape[1]}, k = {k}"
                name = "PyTorch at our error" if ours == "randqlp|svd" else peer.partition("|")[0]
                errors = f"{excess[ours]:.2f}% above the best error, and theirs {excess[peer]:.2f}%"
                report(title, {"ours": times[ours], name: times[peer]}, note=errors)
            if k == 64:
                _draw(ax, W.shape, times, excess)
    axes[1].legend(fontsize=8)
    figures.save(figure, options.plot)


def _draw(ax: Any, shape: Any, times: dict[str, float], excess: dict[str, float]) -> None:
    points = {name: (1e3 * times[name], max(excess[name], 1e-3)) for name in times}
    theirs = sorted((points.pop(name) for name in times if "PyTorch" in name), key=lambda p: -p[1])
    ax.semilogy(*zip(*theirs, strict=True), ".-", label="PyTorch, 1 to 16 iterations")
    for (name, point), marker in zip(points.items(), "o+sD", strict=True):
        ax.semilogy(*point, marker, label=name.replace("|", ": "), fillstyle="none", markersize=8)
    ax.set(title="{} x {}".format(*shape), xlabel="milliseconds", ylabel="% above the best error")
    ax.set_xlim(left=0)
    ax.grid(alpha=0.3)


def norms() -> None:
    """The 2-norm of a Gaussian matrix, against NumPy."""
    for n in 30, 300, 1000, 2000:
        A = gaussian(n, n)
        calls = {"ours": linalg.norm, "NumPy": np.linalg.norm}
        report(f"norm, n = {n}", race({k: functools.partial(f, A, 2) for k, f in calls.items()}))


def thresholds() -> None:
    """Every singular value above a cut, for 3000 x 2000 with noise, against NumPy's thin SVD."""
    for k in 10, 100:
        A = gaussian(3000, k) @ gaussian(k, 2000, seed=1) + gaussian(3000, 2000, seed=2)
        calls = {
            "ours": functools.partial(randqlp.svd, A, atol=150),
            "NumPy's thin SVD": functools.partial(np.linalg.svd, A, full_matrices=False),
        }
        report(f"svd(atol=), 3000 x 2000, {len(calls['ours']().S)} values kept", race(calls))


if __name__ == "__main__":
    harness.main(__doc__, [exact, weights, norms, thresholds], plot={"default": "weights.png"})
