"""A ridge fit with far more columns than rows, in time and memory that follow the data.

With X^T = Q R, the slopes lie in the span of Q. So they are Q g, for the ridge fit g on the m
columns of R^T. Outside that span the data say nothing, and the prior's variance sigma^2 / ridge
stays.
"""

import math
from typing import Any

import numpy as np

from randqlp._backends.base import Kind
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._scaling import heavy_rows
from randqlp._solvers.cutoff import Cutoff
from randqlp._stats.regression import fitting, inputs
from randqlp._stats.regression.inputs import Data
from randqlp._support import memory
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# X, Q, the factor of the covariance, and the work of the QR.
_COPIES = 5


def is_faster(data: Data) -> bool:
    m, n = data.X.shape
    is_sparse = select.kind(data.X) is Kind.SPARSE
    ratio = tuning.sparse_wide_ridge_ratio if is_sparse else tuning.wide_ridge_ratio
    return (
        bool(data.ridge) and n >= ratio * m and (not is_sparse or memory.fits(_COPIES * 8 * m * n))
    )


def fit(data: Data, cutoff: Cutoff | None, seed: int) -> dict[str, Any]:
    """As `fitting.fit`."""
    B = select.dense_array(data.X).T.astype(float, copy=False)
    first = int(data.intercept)
    if NUMPY.is_uneven(NUMPY.row_norms(B), heavy_rows.RATIO):  # pivoting keeps the small columns
        Q, R, P = NUMPY.pivoted_qr(B)
        R = R @ P.T
    else:
        Q, R = NUMPY.qr(B)
    names = data.names[:first] + inputs.numbered(len(R))
    fields = fitting.fit(data._replace(X=R.T, names=names), cutoff, seed, warns=False)

    def lifted(small: NDArray) -> NDArray:
        return np.vstack([small[:first], arrays.matmul(Q, small[first:])])

    F = lifted(fields["_kept"]["factor"])
    prior = fields["sigma"] / math.sqrt(data.ridge)
    errors = np.hypot(NUMPY.row_norms(F), prior * np.append(np.zeros(first), _outside(Q)))
    if fields["redundant"]:  # the penalty is lost in roundoff
        errors[:] = np.nan
    return fields | {
        "coefficients": lifted(fields["coefficients"][:, None])[:, 0],
        "standard_errors": errors,
        "rank": fields["rank"] + len(Q) - len(R),
        "names": data.names,
        "redundant": data.names * bool(fields["redundant"]),
        "_kept": {"intercept": data.intercept, "factor": F, "basis": Q},
    }


def _outside(Q: NDArray) -> NDArray:
    """The distance of each unit vector from the span of Q, which is sqrt(1 - h_j).

    Where h_j is over a half that would cancel. Then h_j (1 - h_j) = sum_(i != j) (Q Q^T)_ij^2
    serves.
    """
    h = NUMPY.row_norms(Q) ** 2
    distances = np.sqrt(np.maximum(1 - h, 0))
    near = np.flatnonzero(h > 0.5)
    others = arrays.matmul(Q, Q[near].T)
    others[near, np.arange(len(near))] = 0
    distances[near] = arrays.column_norms(others) / np.sqrt(h[near])
    return distances
