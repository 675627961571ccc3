"""What every factorization provides once it has found the rank."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
import scipy.sparse

from randqlp._backends.base import Backend
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, subnormals
from randqlp._operators.base import Operator
from randqlp._solvers import proof
from randqlp._solvers.cutoff import Cutoff
from randqlp._support import checks
from randqlp._support.caching import cached_property
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray


class NeedsDenseCopy(Exception):
    """A sparse matrix cannot be kept so. The message completes the words "because ..."."""


class Solver:
    """The truncated SVD of a matrix or a stack, without the singular vectors themselves.

    A solver need only be able to do the job that it was made for. This one knows just the rank.
    """

    #: Whether the part of A that is kept is so well conditioned, or is factored so exactly,
    #: that refinement gives an accurate solution however much its rows differ in size.
    tolerates_heavy_rows = False

    #: Whether a sparse solver's solution is to be taken although some rows are heavy.
    refines_each_row = False

    #: The steps of iterative refinement that `solve` needs after it.
    refinements = 1

    def __init__(self, rank: Any) -> None:
        self.rank = rank

    def solve(self, b: Array) -> Array:
        """The least-squares solution of least norm, for each column of `b`."""
        raise NotImplementedError

    def pinv(self) -> Array:
        raise NotImplementedError

    def inverse_factor(self) -> Array:
        """The pseudoinverse, but for any orthonormal factor on its right."""
        return self.pinv()

    def inverse_row_norms(self, rows: NDArray) -> NDArray:
        """The norms of the rows of the pseudoinverse that this mask selects."""
        return arrays.column_norms(self.inverse_factor()[rows].T)

    def column_space(self) -> Array:
        raise NotImplementedError

    def row_space(self) -> Array:
        raise NotImplementedError

    def null_space(self) -> Array:
        raise NotImplementedError

    def padded_row_space(self) -> tuple[Array, Array | None]:
        """For a stack whose ranks differ: the bases padded with zeros, and the columns in use."""
        return self.row_space(), None


Job = Literal["rank", "solve", "null_space", "column_space", "pinv"]


class Problem(Operator):
    """The matrix `a` with its columns times `weights`, in `dtype`.

    For one NumPy matrix, neither change is made in a copy. Only there, and for a sparse matrix,
    is `norm` available.
    """

    def __init__(
        self,
        backend: Backend,
        a: Array,
        cutoff: Cutoff,
        job: Job,
        seed: int,
        dtype: Any = None,
        weights: Array | None = None,
        column_norms: NDArray | None = None,
        b: Array | None = None,
    ) -> None:
        self.in_memory = type(a) is np.ndarray and a.ndim == 2
        self.backend = NUMPY if self.in_memory else backend
        self.cutoff, self.job, self.seed = cutoff, job, seed
        #: The right-hand sides, if it is certain that nothing else will be asked of the solver.
        self.b: Array = b if self.in_memory and weights is None else None
        self.shape, self.dtype = tuple(a.shape[-2:]), a.dtype if dtype is None else dtype
        self.a, self.weights, self.eps = a, weights, self.backend.eps(self.dtype)
        self.is_sparse = not self.in_memory and scipy.sparse.issparse(a)
        self.obstacle = ""  #: why the last sparse factorization declined
        if not self.in_memory:
            a = backend.cast(a, self.dtype)
            a = a if weights is None else a * weights[..., None, :]
            self.a, self.weights = a.tocsr() if self.is_sparse else a, None
            self._norm = arrays.norm(self.a.data) if self.is_sparse else math.nan
            return
        whole = a if column_norms is None else column_norms
        self._norm = arrays.norm(whole if weights is None else column_norms * weights)
        if not self._norm < 1e38:
            checks.finite(a)
            checks.representable(self._norm, self.dtype)

    def norm(self) -> float:
        return self._norm

    def multiply(self, x: Array) -> Array:
        x = x if self.weights is None else x * self.weights[:, None]
        with self.flushed():
            return self.backend.matmul(self.a, x)

    def adjoint_multiply(self, y: Array) -> Array:
        with self.flushed():
            x = self.backend.adjoint_matmul(self.a, y)
        return x if self.weights is None else x * self.weights[:, None]

    def flushed(self) -> AbstractContextManager[None]:
        """Treat subnormal numbers as zero, where they are negligible and could cost much time.

        The tails of a Gaussian kernel are full of them.
        """
        large = self.in_memory and self.a.size > tuning.copy_tile**2
        safe = large and arrays.is_safe(self._norm, self.backend.eps(self.a.dtype))
        return subnormals.flushed() if safe else nullcontext()

    def array(self) -> Array:
        """The matrix as an array, which must not be changed."""
        a = self.backend.cast(self.a, self.dtype)
        return a if self.weights is None else a * self.weights

    def copy_into(self, work: NDArray, columns: slice = slice(None)) -> NDArray:
        """Write the matrix, or only these columns of it, into `work`, and return that."""
        arrays.copy_into(work, self.a[:, columns])
        if self.weights is not None:
            work *= self.weights[columns]
        return work

    @cached_property
    def threshold(self) -> proof.Threshold:
        """The cutoff. What one solver learns of sigma_1 is kept here for the next."""
        (m, n), norm = self.shape, self._norm
        A = copy.copy(self)  # a cycle through `self` would keep the caller's matrix alive
        maps: tuple[proof.Map, proof.Map] = A.multiply, A.adjoint_multiply
        maps, bounds = maps if m >= n else maps[::-1], (norm / math.sqrt(min(m, n)), norm)
        largest = proof.NormBounds(NUMPY, maps, min(m, n), self.dtype, self.seed, bounds)
        return proof.Threshold(self.cutoff, largest, self.seed)


def refined(A: Problem, solver: Solver, b: Array) -> Array:
    """The solver's solution, after the steps of iterative refinement that it asks for."""
    y = solver.solve(b)
    for _ in range(solver.refinements):
        y = y + solver.solve(b - A.multiply(y))
    return y
