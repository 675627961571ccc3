"""Fitted values for new rows, and which of them the data determine."""

from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import tiling
from randqlp._solvers.least_squares.equilibration import Solution
from randqlp._solvers.least_squares.errors import NullProbes
from randqlp._stats.regression.design import Design
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray


def to_keep(
    design: Design, solution: Solution, null: NullProbes | None, data_eps: float
) -> dict[str, Any]:
    """A row x is determined if ||x N|| <= |x| roundoff, and it is small in the `unseen` columns."""
    kept: dict[str, Any] = {"intercept": design.data.intercept}
    p = len(design.columns)
    if solution.rank == p:
        return kept
    N = np.zeros((p, 0))
    roundoff = np.zeros(p)
    weights = np.zeros(p)
    if null and solution.factors:
        scales = solution.factors.A.column_weights
        weights = design.of_all_columns(np.ones(len(null.N)) if scales is None else scales, 0.0)
        N, roundoff = (design.of_all_columns(each, 0.0) for each in null)
        roundoff = (roundoff + 4 * data_eps * NUMPY.row_norms(N)) * weights
        N = N * weights[:, None]
        # The rows of the fit are determined, whatever part of them the cutoff has dropped.
        off = NUMPY.row_norms(affine(design.X, N, design.first))
        sizes = _absolute(design.X, weights, design.first)
        roundoff += 10 * np.max(off / np.where(sizes > 0, sizes, 1)) * weights
    unseen = np.flatnonzero(weights[design.first :] == 0)
    if len(unseen):
        limits = 10 * SPARSE.column_norms(1.0 * design.X[:, unseen])
    else:
        limits = np.zeros(0)
    return kept | {"null": N, "rounding": roundoff, "unseen": unseen, "limits": limits}


def undetermined(X: Any, kept: dict[str, Any]) -> NDArray:
    """The rows of X that fail that test."""
    first = int(kept["intercept"])
    unseen = kept["unseen"]
    off = NUMPY.row_norms(affine(X, kept["null"], first)) > _absolute(X, kept["rounding"], first)
    if len(unseen):
        rows, columns, entries = scipy.sparse.find(scipy.sparse.csr_array(1.0 * X[:, unseen]))
        off[rows[abs(entries) > kept["limits"][columns]]] = True
    return np.flatnonzero(off)


def _absolute(X: Any, weights: NDArray, first: int) -> NDArray:
    """|[1, X]| times `weights`, with no copy of the whole of X."""
    parts = tiling.by_width(X.shape[0], max(tuning.cached_entries * X.shape[0] // (X.size + 1), 1))
    sums = [affine(abs(1.0 * X[rows]), weights[:, None], first)[:, 0] for rows in parts]
    return np.concatenate([np.zeros(0), *sums])


def affine(X: Any, coefficients: NDArray, first: int) -> NDArray:
    """[1, X] times the columns of `coefficients`, or X alone if `first` is zero."""
    product = SPARSE.matmul(X if X.dtype.kind == "f" else 1.0 * X, coefficients[first:])
    return product + coefficients[:first].sum(axis=0)
