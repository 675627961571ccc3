"""What a factorization says about its matrix: how well it holds, and how the columns depend."""

from typing import Any

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._result.qlp import QLP
from randqlp._solvers.norm_bounds import PROBES
from randqlp._support import progress
from randqlp._support.types import NDArray

# A later column is called the redundant one, unless its term is below 1% of the largest term.
_LEAST_TERM = 0.01


def probed_error(a: Any, f: QLP, rng: np.random.Generator) -> float:
    """||A - Q L P^H||_F, measured on random probes."""
    progress.step("measuring the error")
    A = select.operator(a, Options(rng))
    backend = A.backend
    n = A.shape[1]
    probes = backend.random(n, PROBES, A.dtype, rng, gaussian=True)
    difference = A.multiply(probes) - backend.adopt(f @ probes)
    return float(backend.number(backend.norm(difference)) * (n / PROBES) ** 0.5)


def relations(
    table: NDArray, columns: NDArray, X: NDArray, noise: float, roundoff: float
) -> dict[int, dict[int, complex]]:
    """Each redundant column of the table, and the weights of the columns that add up to it.

    `columns` and X are an interpolative decomposition. People derive columns from those on the
    left. A term is left out if it adds less than `noise`, or if a change of the table by `roundoff`
    could account for it.
    """
    norms = arrays.column_norms(table)
    n = len(norms)
    redundant = np.setdiff1d(np.arange(n), columns)
    null = np.zeros((len(redundant), n), X.dtype)
    null[:, columns] = -X[:, redundant].T
    null[np.arange(len(redundant)), redundant] = 1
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
    distances = _distances(table, np.setdiff1d(np.arange(n), chosen))
    by_column = {}
    for j, relation in sorted(zip(chosen, null, strict=True), key=lambda pair: pair[0]):
        shares = abs(relation) / np.linalg.norm(relation)
        kept = np.flatnonzero((shares * norms > noise) & (shares * distances > roundoff))
        by_column[j] = {int(i): -relation[i].item() for i in kept}
    return by_column


def _distances(table: NDArray, independent: NDArray) -> NDArray:
    """The distance of each independent column from the span of the others; zero for the rest.

    A change E in the table moves a column's weight by up to ||E|| over that distance.
    """
    R = NUMPY.basis(table[:, independent])[1]
    inverse = arrays.solve_triangular(R, np.eye(len(R), dtype=R.dtype), lower=False)
    distances = np.zeros(table.shape[1])
    distances[independent] = 1 / NUMPY.row_norms(inverse)
    return distances
