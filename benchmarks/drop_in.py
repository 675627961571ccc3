"""randqlp.linalg against the NumPy and SciPy functions that it replaces."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from randqlp import linalg, qlp
from randqlp.io import read_matrix

import harness
from harness import gaussian, options, race, report


def compare(m: int, n: int) -> None:
    rank = n - max(n // 40, 1)
    A, b = gaussian(m, rank) @ gaussian(rank, n, seed=1), gaussian(m, 1, seed=2)[:, 0]
    cond = max(m, n) * np.finfo(float).eps
    contests: dict[str, dict[str, Callable[[], Any]]] = {
        "matrix_rank": {"NumPy": lambda: np.linalg.matrix_rank(A)},
        "null_space": {"SciPy": lambda: scipy.linalg.null_space(A)},
        "lstsq": {
            "gelsd": lambda: scipy.linalg.lstsq(A, b, cond),
            "gelsy": lambda: scipy.linalg.lstsq(A, b, cond, lapack_driver="gelsy"),
        },
        "pinv": {"SciPy": lambda: scipy.linalg.pinv(A)},
    }
    if m > 4 * n:  # SciPy's null_space would form an m x m matrix
        contests["null_space"] = {"thin SVD": lambda: scipy.linalg.svd(A, full_matrices=False)}
    for name, peers in contests.items():
        arguments = (A, b) if name == "lstsq" else (A,)
        ours = {"ours": lambda name=name, arguments=arguments: getattr(linalg, name)(*arguments)}
        report(f"{name}, {m} x {n}", race(ours | peers))
    print(f"rank {rank}; found {linalg.matrix_rank(A)}")


def large() -> None:
    """Square, and short of full rank by 2.5%. Only what each function returns is formed."""
    compare(options.n, options.n)


def small() -> None:
    """The same at smaller sizes."""
    for shape in (100, 100), (300, 300), (600, 600), (1000, 1000):
        compare(*shape)


def tall() -> None:
    """The same on a tall matrix."""
    compare(100_000, 200)


def _prepared(name: str) -> Callable[[], Any]:
    A = gaussian(100_000, 200)
    return lambda: getattr(linalg, name)(*((A, A[:, 0]) if name == "lstsq" else (A,)))


def memory() -> None:
    """Peak memory beyond the input, for 100000 x 200."""
    for name in ("matrix_rank", "null_space", "lstsq", "pinv"):
        print(f"{name:<12} {harness.in_new_process(_prepared, name)[1] / 160e6:.2f} x A")


def bayer03() -> None:
    """The rank of a matrix with no gap, for three seeds. It is in $RANDQLP_DATA/paper."""
    path = Path(os.environ.get("RANDQLP_DATA", "."), "paper", "bayer03.mtx")
    if not path.exists():
        print(f"skipped: there is no {path}")
        return
    A = read_matrix(path).toarray()
    print("ours", [qlp(A, rng=seed).rank() for seed in range(3)], "NumPy", np.linalg.matrix_rank(A))


if __name__ == "__main__":
    harness.main(__doc__, [large, small, tall, memory, bayer03], n={"type": int, "default": 4000})
