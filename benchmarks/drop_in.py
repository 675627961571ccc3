"""randqlp.linalg against the NumPy and SciPy functions that it replaces."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from randqlp import linalg
from randqlp._support import figures

import harness
from harness import gaussian, options, race, report

ALL = "matrix_rank", "lstsq", "pinv", "null_space", "orth"

# Each takes a matrix, a right-hand side and a relative cutoff, which may be None.
OURS = {
    "matrix_rank": lambda A, b, cut: linalg.matrix_rank(A, rtol=cut),
    "lstsq": lambda A, b, cut: linalg.lstsq(A, b, cut),
    "pinv": lambda A, b, cut: linalg.pinv(A, rtol=cut),
    "null_space": lambda A, b, cut: linalg.null_space(A, cut),
    "orth": lambda A, b, cut: linalg.orth(A, cut),
}
ORIGINALS = {
    "matrix_rank": lambda A, b, cut: np.linalg.matrix_rank(A, rtol=cut),
    "lstsq": lambda A, b, cut: np.linalg.lstsq(A, b, cut),
    "pinv": lambda A, b, cut: np.linalg.pinv(A, rtol=cut),
    "null_space": lambda A, b, cut: scipy.linalg.null_space(A, cut),
    "orth": lambda A, b, cut: scipy.linalg.orth(A, cut),
}


def _mkl(name: str, A: np.ndarray, b: np.ndarray) -> dict[str, Callable[[], Any]]:
    if not (options.mkl and name in ("matrix_rank", "lstsq") and importlib.util.find_spec("torch")):
        return {}
    import torch

    a, rhs = torch.from_numpy(A), torch.from_numpy(b[:, None])
    if name == "lstsq":
        return {"MKL": lambda: torch.linalg.lstsq(a, rhs, driver="gelsd")}
    return {"MKL": lambda: torch.linalg.matrix_rank(a)}


def compare(
    title: str, A: np.ndarray, names: tuple[str, ...], cut: float | None = None
) -> list[float]:
    """Race these functions, and return the original's time over ours for each."""
    b, ratios = gaussian(A.shape[-2], 1, seed=2)[:, 0], []
    for name in names:
        peer = "SciPy" if name in ("null_space", "orth") else "NumPy"
        calls = {
            "ours": functools.partial(OURS[name], A, b, cut),
            peer: functools.partial(ORIGINALS[name], A, b, cut),
        }
        if name == "lstsq":
            cond = cut or max(A.shape) * np.finfo(float).eps
            calls["gelsy"] = functools.partial(
                scipy.linalg.lstsq, A, b, cond, lapack_driver="gelsy"
            )
        times = race(calls | (_mkl(name, A, b) if cut is None else {}))
        report(f"{name}, {title}", times)
        ratios.append(times[peer] / times["ours"])
    return ratios


def of_rank(n: int, rank: int) -> np.ndarray:
    return gaussian(n, n) if rank == n else gaussian(n, rank) @ gaussian(rank, n, seed=1)


def sizes() -> None:
    """Square matrices of full rank, and 2.5% (at least 1) short of it. It draws --plot."""
    figure, axes = figures.new(1, 2, "Times as fast as NumPy (SciPy for null_space)")
    names, orders = ALL[:4], [n for n in (3, 10, 30, 100, 300, 1000, 4000) if n <= options.n]
    for ax, short in zip(axes, (False, True), strict=True):
        ranks = [n - short * max(n // 40, 1) for n in orders]
        table = [
            compare(f"n = {n}" + f", rank {k}" * short, of_rank(n, k), names)
            for n, k in zip(orders, ranks, strict=True)
        ]
        for name, ratios in zip(names, np.transpose(table), strict=True):
            ax.loglog(orders, ratios, "o-", markersize=4, label=name)
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(
            title="2.5% short of full rank" if short else "full rank", xlabel="n, for n x n float64"
        )
        ax.set_xticks(orders, labels=map(str, orders))
        ax.set_yticks(ticks := [0.3, 0.5, 1, 2, 5, 10, 20, 50], labels=map(str, ticks))
        ax.minorticks_off()
        ax.grid(alpha=0.3)
    axes[0].legend()
    figures.save(figure, options.plot)


def ranks() -> None:
    """Other ranks."""
    compare("n = 1000, rank 999", of_rank(1000, 999), ALL)
    compare("n = 1000, rank 500", of_rank(1000, 500), ALL)
    compare(f"n = {options.n}, rank 40", of_rank(options.n, 40), ("matrix_rank", "lstsq", "orth"))


def worst() -> None:
    """The hardest cases: a spectrum that never falls to roundoff, and a gap of only 40."""
    for n in 100, 1000:
        U, V = (np.linalg.qr(gaussian(n, n, seed=seed)).Q for seed in (0, 1))
        compare(f"n = {n}, no gap", (U * np.geomspace(1, 1e-12, n)) @ V, ALL, 1.1e-7)
        compare(
            f"n = {n}, gap of 40", (U * np.where(np.arange(n) < n / 2, 1, 0.025)) @ V, ALL, 0.04
        )


def tall() -> None:
    """Tall matrices. SciPy's null_space would form an m x m matrix."""
    for m, n in (1000, 10), (100_000, 200):
        compare(f"{m} x {n}", A := gaussian(m, n), (*ALL[:3], "orth"))
        A[:, 0] = A[:, 1]
        compare(f"{m} x {n}, rank {n - 1}", A, (*ALL[:3], "orth"))


def _prepared(ours: bool, name: str, m: int, n: int, rank: int) -> Callable[[], Any]:
    A, call = gaussian(m, rank) @ gaussian(rank, n, seed=1), (OURS if ours else ORIGINALS)[name]
    call(A[:700, :700].copy(), A[:700, 0], None)  # so that no buffer of the BLAS is counted
    return lambda: call(A, A[:, 0], None)


def _peaks(ours: bool, m: int, n: int, rank: int) -> str:
    peaks = (harness.in_new_process(_prepared, ours, name, m, n, rank)[1] for name in ALL[:3])
    return ", ".join(f"{peak / (8 * m * n):.1f}" for peak in peaks)


def memory() -> None:
    """Peak memory beyond the input, as a multiple of it."""
    for m, n, rank in (2000, 2000, 2000), (2000, 2000, 1000), (100_000, 200, 200):
        ours, theirs = (_peaks(is_ours, m, n, rank) for is_ours in (True, False))
        title = f"{', '.join(ALL[:3])}: {m} x {n} of rank {rank}"
        harness.note(title, f"{ours} times the input, and NumPy {theirs}")


if __name__ == "__main__":
    harness.main(
        __doc__,
        [sizes, ranks, worst, tall, memory],
        n={"type": int, "default": 4000},
        mkl={"action": "store_true", "help": "race PyTorch's MKL too"},
        plot={"default": "drop_ins.png"},
    )
