"""Appending rows, IncrementalPCA and the interpolative decomposition."""

import functools
from typing import Any

import numpy as np
import scipy.linalg.interpolative
from sklearn import decomposition

from randqlp import estimators, qlp

import harness
from harness import gaussian, race, report


def append() -> None:
    """Ten more rows and the rank, against factoring again. Neither forms Q or P."""
    for m, rank in (20_000, 1000), (20_000, 900), (100_000, 1000):
        A = gaussian(m + 10, 1000)
        A[:, rank:] = A[:, : 1000 - rank] + A[:, 1 : 1001 - rank]
        f = qlp(A[:m])
        calls = {
            "ours": lambda f=f, A=A, m=m: f.append_rows(A[m:]).rank(),
            "factoring again": lambda A=A: qlp(A).rank(),
        }
        report(f"append_rows, {m} x 1000, rank {rank}", race(calls))


def _streamed(kind: Any, X: np.ndarray) -> Any:
    pca = kind(50)
    for batch in np.split(X, 10):
        pca.partial_fit(batch)
    return pca.components_


def incremental() -> None:
    """50 components of 20000 x 1000, by partial_fit in batches of 2000."""
    for name, decay in ("decaying", 0.5), ("flat", 0.0):
        X = gaussian(20_000, 1000) * np.arange(1, 1001) ** -decay + 1
        kinds = {"ours": estimators.IncrementalPCA, "scikit-learn": decomposition.IncrementalPCA}
        calls = {who: functools.partial(_streamed, kind, X) for who, kind in kinds.items()}
        report(f"IncrementalPCA, {name}", race(calls))
        C = np.cov(X.T)
        for who, call in calls.items():
            V = call()
            missed = 1 - np.trace(V @ C @ V.T) / np.linalg.eigvalsh(C)[-50:].sum()
            print(f"{who}: {100 * missed:.4f}% less variance than the PCA of all the data")


def _scipy(A: np.ndarray, k: int, rand: bool) -> Any:
    order, rest = scipy.linalg.interpolative.interp_decomp(A, k, rand=rand, rng=0)
    return order[:k], scipy.linalg.interpolative.reconstruct_interp_matrix(order, rest)


def _ours(A: np.ndarray, k: int) -> Any:
    return qlp(A, rank=k).interpolative()


def _error(A: np.ndarray, found: Any) -> float:
    return float(np.linalg.norm(A - A[:, found[0]] @ found[1]))


def interpolative() -> None:
    """Singular values 1/i^2. We factor too, and take columns until our error is as small."""
    for m, n, k in (200, 100, 10), (2000, 1000, 50), (2000, 1000, 300), (6000, 3000, 100):
        U, V = qlp(gaussian(m, n)).Q, qlp(gaussian(n, n)).P
        A, more = np.asfortranarray(U / np.arange(1, n + 1) ** 2 @ V), k
        target = _error(A, _scipy(A, k, False))
        while _error(A, found := _ours(A, more)) > target:
            more += k // 10
        calls = {
            "ours": functools.partial(_ours, A, more),
            "SciPy, pivoted": functools.partial(_scipy, A, k, False),
            "SciPy, randomized": functools.partial(_scipy, A, k, True),
        }
        report(f"interpolative, {m} x {n}, {more} columns for {k}", race(calls))
        print(f"  our coefficients reach {abs(found.X).max():.2f}")


if __name__ == "__main__":
    harness.main(__doc__, [append, incremental, interpolative])
