"""The smallest singular triplets of a sparse matrix, by Lanczos on its inverse Gram matrix."""

import math
from typing import Any

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._operators.base import Operator, Options
from randqlp._solvers.base import NeedsDenseCopy
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.problem import Problem
from randqlp._solvers.sparse import deflated, shifted
from randqlp._solvers.sparse.deflated import Deflated
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._support.warn import warn
from randqlp._svd import costs, krylov
from randqlp._svd.convergence import StoppingRule

_EPS = checks.EPS["d"]

# Lanczos is given up after 400 + 40 k products, for k values.
_PRODUCTS = 400
_PRODUCTS_PER_VALUE = 40


class _Pseudoinverse(Operator):
    """B^+, outside the vectors that the solver holds."""

    def __init__(self, solver: Deflated, rng: np.random.Generator) -> None:
        super().__init__(solver.B.shape[::-1], solver.B.dtype, Options(rng))
        self._solver = solver

    def multiply(self, x: NDArray) -> NDArray:
        return self._solver.fitted(x)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        return self._solver.shortest(y)

    def gram_multiply(self, x: NDArray) -> NDArray:
        return self._solver.solve_gram(x)

    def column_flops(self) -> float:
        return tuning.solves_per_product * self._solver.inverse.cost

    def norm(self) -> float:
        """Any scale will do, because nothing can overflow."""
        return 1.0


def triplets(a: Any, k: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    """U, s and V for the k smallest values in ascending order, in double precision."""
    problem = Problem(SPARSE, a, Cutoff(0.0, 0.0), seed, SPARSE.double(a.dtype))
    solver = deflated.deflated(problem)
    rng = checks.generator(seed)
    if k > len(solver.s):
        solver.extend(_next_vectors(solver, k - len(solver.s), rng))
    B = solver.B
    U = _left_vectors(solver, rng)
    Y, s, Wh = NUMPY.library_svd(arrays.adjoint_matmul(U, B @ solver.V), full=False)
    last = slice(None, -k - 1, -1)
    U = U @ Y[:, last]
    s = s[last]
    V = solver.V @ Wh[last].conj().T
    residuals = B @ V - U * s, SPARSE.adjoint_matmul(B, U) - V * s
    reached = max(arrays.column_norms(r).max() for r in residuals)
    if reached > deflated.ROUNDOFF * _EPS:
        if math.isfinite(shifted.budget(B)):
            raise NeedsDenseCopy("its smallest singular values lie too close together")
        warn(
            f"The smallest singular values did not converge: the least found is "
            f"{s[0] * solver.unit:.6g}, and the residuals are up to {reached * solver.unit:.2g}. "
            "They lie too close together to be told apart. Each is too large, if anything."
        )
    if solver.is_adjoint:
        return (V, s * solver.unit, U)
    return (U, s * solver.unit, V)


def _next_vectors(solver: Deflated, count: int, rng: np.random.Generator) -> NDArray:
    inverse = _Pseudoinverse(solver, rng)
    affordable = (
        tuning.dense_svd_cost * shifted.budget(solver.B) / costs.krylov_column(inverse, count)
    )
    products = min(_PRODUCTS + _PRODUCTS_PER_VALUE * count, affordable)
    rule = StoppingRule(count, _EPS, exact=True, knows_total=False)
    pairs = krylov.Search(inverse, rule, 0, products, rng).run()
    if pairs is None:
        raise NeedsDenseCopy("so many of its singular values are wanted")
    return pairs


def _left_vectors(solver: Deflated, rng: np.random.Generator) -> NDArray:
    """An orthonormal basis for the left vectors that go with the solver's V, largest value first.

    B v / sigma has an error of eps / sigma along the other left vectors, which a least-squares fit
    removes. For a value that is only roundoff, the same fit makes a left vector of a random one.
    """
    B = solver.B
    s = solver.s[::-1]
    V = solver.V[:, ::-1]
    random = NUMPY.random(B.shape[0], len(s), B.dtype, rng, gaussian=True)
    U = np.where(s > _EPS, B @ V, random)
    for _ in range(2):  # the first fit may leave little of a random vector
        U = NUMPY.qr(U - B @ solver.fitted(U))[0]
    return U
