"""What a factorization says about its matrix: how well it holds, and how the columns depend."""

from typing import Any

import numpy as np

from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp.norm_bounds import PROBES
from randqlp._result.qlp import QLP
from randqlp._support import progress
from randqlp._support.types import NDArray

# A later column is called the redundant one, unless its term is below 1% of the largest term.
_LEAST_TERM = 0.01


def probed_error(a: Any, f: QLP, rng: np.random.Generator) -> float:
    """||A - Q L P^H||_F, measured on random probes."""
    progress.step("measuring the error")
    A = select.operator(a, Options(rng))
    backend, n = A.backend, A.shape[1]
    probes = backend.random(n, PROBES, A.dtype, rng, gaussian=True)
    difference = A.multiply(probes) - backend.adopt(f @ probes)
    return float(backend.number(backend.norm(difference)) * (n / PROBES) ** 0.5)


def relations(
    columns: NDArray, X: NDArray, norms: NDArray, noise: float
) -> dict[int, dict[int, complex]]:
    """Each redundant column, and the weights of the columns that add up to it.

    `columns` and X are an interpolative decomposition, and `norms` those of the columns. People
    derive columns from those on the left. A term that adds less than `noise` is left out.
    """
    n = len(norms)
    redundant = np.setdiff1d(np.arange(n), columns)
    null = np.zeros((len(redundant), n), X.dtype)
    null[:, columns], null[np.arange(len(redundant)), redundant] = -X[:, redundant].T, 1
    chosen = []
    for i, relation in enumerate(null):
        parts = abs(relation) * norms
        j = redundant[i]
        if parts.max() > noise * np.linalg.norm(relation) / _LEAST_TERM:
            j = np.flatnonzero(parts >= _LEAST_TERM * parts.max())[-1]
        relation /= relation[j]
        others = np.arange(len(null)) != i
        null[others] -= np.outer(null[others, j], relation)
        chosen.append(int(j))
    found = {}
    for j, relation in sorted(zip(chosen, null, strict=True), key=lambda pair: pair[0]):
        kept = np.flatnonzero(abs(relation) * norms > noise * np.linalg.norm(relation))
        found[j] = {int(i): -relation[i].item() for i in kept if i != j}
    return found
