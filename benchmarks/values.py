"""Exact singular values, against SciPy and against MKL through PyTorch."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from randqlp import linalg
from randqlp._support import progress

import harness
from harness import Stopwatch, gaussian, race, report


def compare(title: str, A: np.ndarray) -> None:
    calls = {"ours": lambda: linalg.svdvals(A), "SciPy": lambda: scipy.linalg.svdvals(A)}
    if importlib.util.find_spec("torch"):
        import torch

        calls["MKL"] = lambda: torch.linalg.svdvals(torch.from_numpy(A))
    report(f"svdvals, {title}", race(calls))


def sizes() -> None:
    """Square and tall matrices."""
    for n in 3, 30, 100, 300, 600, 1000, 2000, 4000:
        compare(f"n = {n}", gaussian(n, n))
    for dtype in "float32", "complex128":
        compare(f"n = 2000, {dtype}", gaussian(2000, 2000, dtype))
    for m, n in (1000, 10), (3000, 100), (100_000, 200):
        compare(f"{m} x {n}", gaussian(m, n))


def _prepared(m: int, n: int) -> Callable[[], Any]:
    linalg.svdvals(gaussian(1000, 1000))
    return functools.partial(linalg.svdvals, gaussian(m, n))


def steps() -> None:
    """The time of each step at n = 4000, in GEMMs; and peak memory beyond the input."""
    A = gaussian(4000, 4000)
    gemm = harness.race({"": lambda: A @ A})[""]
    with progress.listening(watch := Stopwatch()):
        linalg.svdvals(A)
        watch.step("")
    for name, seconds in watch.seconds.items():
        print(f"{name:<30} {seconds / gemm:5.2f}")
    for m, n in (3000, 3000), (100_000, 200):
        print(f"{m} x {n}: {harness.in_new_process(_prepared, m, n)[1] / (8 * m * n):.2f} x A")


if __name__ == "__main__":
    harness.main(__doc__, [sizes, steps])
