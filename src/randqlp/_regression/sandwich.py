"""Robust and clustered errors: the covariance A^+ S S^T A^+^T, for the weighted design A.

S has a column for each cluster, which holds the weighted residuals of its rows. Without clusters,
each row is one. The corrections for a small sample are those of statsmodels.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._regression.design import Design
from randqlp._solvers.base import Solver, refined
from randqlp._solvers.problem import Problem
from randqlp._support import checks, progress
from randqlp._support.types import NDArray

# A leverage within 1e-10 of one is that of a row with a coefficient of its own. An influence below
# 1e-7 of the usual is rounding, since the standard errors are promised only to that.
_LEVERAGE_ROUNDING = 1e-10
_NEGLIGIBLE = 1e-7


class Influence(NamedTuple):
    """How the `estimable` unknowns of A depend on its rows. Its columns have these `weights`."""

    A: Problem
    solver: Solver
    weights: NDArray
    estimable: NDArray

    def blocks(self, unknowns: NDArray | None = None) -> Iterator[tuple[NDArray, NDArray]]:
        chosen = np.flatnonzero(self.estimable if unknowns is None else unknowns)
        return self.solver.inverse_rows(chosen)

    def leverages(self) -> NDArray:
        """h_i = sum_j A_ij A^+_ji. It is exactly one wherever rounding cannot tell it from one."""
        (m, n), a = self.A.shape, self.A.array()
        h, sizes = np.zeros(m), np.zeros(m)
        for rows, T in self.blocks(np.ones(n, bool)):
            terms = a[:, rows] * T
            h += terms.sum(axis=1)
            sizes += abs(terms).sum(axis=1)
        return np.where(1 - h > _LEVERAGE_ROUNDING + checks.ROUNDING * self.A.eps * sizes, h, 1.0)


class Scores(NamedTuple):
    """S, in the rows of A; and those rows whose noise leaves no trace in their residuals."""

    S: Any
    blind: NDArray


def scores(design: Design, influence: Influence, residuals: NDArray, rank: int) -> Scores:
    """`residuals` are those of the counted rows, of which there are more than `rank`."""
    kind, m, held = design.data.cov_type, len(residuals), design.rows
    factors, blind, clusters = np.ones(int(held.sum())), np.empty(0, int), np.arange(m)
    if kind == "HC1":
        factors *= math.sqrt(m / (m - rank))
    elif kind in ("HC2", "HC3"):
        progress.step("leverages")
        blind = np.flatnonzero((left := 1 - influence.leverages()) == 0)
        factors = np.where(left > 0, left ** (-0.5 if kind == "HC2" else -1.0), 0.0)
    elif design.data.groups is not None:
        clusters, p = design.data.groups[design.counted], len(design.columns)
        count = int(clusters.max()) + 1
        # statsmodels counts redundant columns too.
        factors *= math.sqrt(count / (count - 1) * (m - 1) / (m - (p if p < m else rank)))
    entries = residuals[held] * factors, clusters[held], np.arange(len(factors) + 1)
    return Scores(scipy.sparse.csr_array(entries, (len(factors), int(clusters.max()) + 1)), blind)


def errors(influence: Influence, found: Scores, sigma: float) -> NDArray:
    """NaN stands for an unknown that rests on a row, or a cluster, that the fit meets exactly."""
    progress.step("robust errors")
    values = np.full(len(influence.estimable), np.nan)
    for rows, T in influence.blocks():
        usual, robust = arrays.column_norms(T), arrays.column_norms(found.S.T @ T)
        is_seen = arrays.column_norms(T[found.blind]) <= _NEGLIGIBLE * usual
        values[rows] = np.where(is_seen & (robust >= _NEGLIGIBLE * sigma * usual), robust, np.nan)
    return values * influence.weights


def covariance(influence: Influence, S: Any) -> NDArray:
    """For any S. It is zero for the unknowns that cannot be estimated."""
    progress.step("covariance")
    C = np.zeros((len(influence.estimable),) * 2)
    for rows, T in influence.blocks():
        C[:, rows] = refined(influence.A, influence.solver, SPARSE.matmul(S, S.T @ T))
    C *= influence.weights
    C *= influence.weights[:, None]
    return C


def factor(influence: Influence, S: Any) -> NDArray:
    """An F with no more columns than A has rows or columns, for which F F^T is the covariance."""
    F = np.zeros((len(influence.estimable), S.shape[1]))
    for rows, T in influence.blocks():
        F[rows] = (S.T @ T).T
    F = SPARSE.basis(F.T)[1].T if F.shape[1] > len(F) else F
    return F * influence.weights[:, None]
