"""The design matrix of a regression.

It is X with a column of ones before it, and its rows times the roots of the weights. A ridge
penalty adds the rows of sqrt(ridge) I, for every column but the ones.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._backends.base import Kind
from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._operators import centred, select
from randqlp._scaling import heavy_rows
from randqlp._solvers import sparse_or_dense
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import equilibration
from randqlp._solvers.least_squares.equilibration import Rule
from randqlp._stats.regression.inputs import Data
from randqlp._support import checks, memory
from randqlp._support.types import NDArray

# The offset of a column is the median of about a hundred of its rows.
_SAMPLE = 100


class Design:
    """`a` is the design in double precision, for the rows of positive weight that are `counted`.

    If `a` is sparse, it holds only the `rows` and `columns` of the design that are not empty.
    """

    def __init__(self, data: Data) -> None:
        self.data = data
        self.first = int(data.intercept)
        roots = np.ones(len(data.y)) if data.weights is None else np.sqrt(data.weights)
        self.counted = np.flatnonzero(roots)
        some = slice(None) if roots.all() else self.counted
        self.X = data.X if roots.all() else data.X[some]
        self.y = data.y[some]
        self.roots = roots[some]
        is_sparse = select.kind(self.X) is Kind.SPARSE
        a: Any = self._sparse_design() if is_sparse else self._dense_design()
        self.a = a
        self.rows, self.columns = (np.ones(size, bool) for size in a.shape)
        compressed = sparse_or_dense.kept_sparse(a) if is_sparse else None
        if compressed is not None:
            self.a, self.rows, self.columns = sparse_or_dense.without_empty(compressed)
        elif is_sparse:
            self.a = a.toarray()

    def _sparse_design(self) -> Any:
        m, n = self.X.shape
        first = self.first
        ridge = self.data.ridge
        ones = scipy.sparse.csr_array(np.ones((m, first)))
        a = scipy.sparse.diags_array(self.roots) @ arrays.sparse_blocks([[ones, self.X]])
        penalty = math.sqrt(ridge) * scipy.sparse.eye_array(n, n + first, k=first).tocsr()
        return arrays.sparse_blocks([[a], [penalty]]) if ridge and n else a

    def _dense_design(self) -> NDArray:
        """It is X itself if that needs no change."""
        X = self.X
        m, n = self.X.shape
        first = self.first
        ridge = self.data.ridge
        if X.dtype == float and X.flags.forc and self.data.weights is None and not (first or ridge):
            return X
        penalized = n if ridge else 0
        shape = m + penalized, first + n
        what = f"A dense regression on {m} rows and {n} columns"
        memory.require(memory.for_dense_work(shape, 8), what, "Use fewer, or a sparse matrix.")
        a = np.zeros(shape, order="F" if X.flags.f_contiguous else "C")
        a[:m, :first] = self.roots[:, None]
        np.multiply(X, self.roots[:, None], out=a[:m, first:])
        a[m + np.arange(penalized), first + np.arange(penalized)] = math.sqrt(ridge)
        return a

    def rule(self, cutoff: Cutoff | None, seed: int) -> Rule:
        """It allows for the roundoff of the data as they came, before they were weighted."""

        def integer_columns() -> NDArray:
            return np.append(np.ones(self.first, bool), SPARSE.integer_columns(self.X))[
                self.columns
            ]

        given = checks.working_dtype(self.X.dtype)
        rule = equilibration.rule_for(
            NUMPY,
            self.a,
            cutoff,
            self.a.dtype,
            seed,
            data_dtype=given,
            integer_columns=integer_columns,
        )
        is_weighted = heavy_rows.weights(NUMPY, self.roots, 0.0) is not None
        return rule._replace(keeps_factors=True, is_weighted=is_weighted)

    def right_hand_side(self, y: NDArray) -> NDArray:
        """The column that goes with the whole design, for a response on the counted rows."""
        return np.pad(self.roots * y, (0, len(self.rows) - len(y)))[:, None]

    def of_all_columns(self, values: NDArray, fill: Any) -> NDArray:
        """Values for the columns of `a`, with `fill` for those that were empty."""
        whole = np.full((len(self.columns), *values.shape[1:]), fill)
        whole[self.columns] = values
        return whole

    def product(self, V: NDArray) -> NDArray:
        """`a` V, as (X - c) V + c V for a typical row c, so that a large offset cancels nothing."""
        X = self.X
        V = self.of_all_columns(V, 0.0)
        slopes = V[self.first :]
        sample = X[:: X.shape[0] // _SAMPLE + 1]
        if select.kind(X) is Kind.SPARSE:
            X = X.astype(float, copy=False)
            sample = sample.toarray()
        offset = np.median(sample.astype(float), axis=0)
        fitted = centred.centred(X, checks.generator(0), offset).multiply(slopes)
        fitted += offset @ slopes + V[: self.first].sum(axis=0)
        penalty = math.sqrt(self.data.ridge) * slopes[: len(self.rows) - len(fitted)]
        return np.vstack([self.roots[:, None] * fitted, penalty])[self.rows]
