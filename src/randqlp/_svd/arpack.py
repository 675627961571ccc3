"""Leading eigenpairs of the Gram matrix G that come cheaply, and a check that none was missed.

ARPACK takes the fewest products for a few pairs, but finds a repeated value only once. So it is
followed by a search from a random start.

It is ARPACK's implicitly restarted Lanczos method, through SciPy.
"""

import inspect
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._svd import convergence
from randqlp._svd.convergence import StoppingRule

Multiply = Callable[[NDArray], NDArray]

# From SciPy 1.17, ARPACK takes a generator for the vectors that it draws after a breakdown.
_TAKES_RNG = "rng" in inspect.signature(scipy.sparse.linalg.eigsh).parameters

# Roundoff leaves ARPACK's true residuals up to 7 times its own limit. Where its basis breaks down,
# at a repeated value, they can be a million times. We accept 32.
_DRIFT = 32


def by_arpack(
    multiply: Multiply, start: NDArray, rule: StoppingRule, budget: float, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """The exact values and vectors that come within `budget` products, from the column `start`."""
    n = len(start)
    k = rule.rank
    size = min(2 * k + tuning.arpack_spare, n - 1)
    G = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda x: multiply(x[:, None]), dtype=start.dtype
    )
    settings = {
        "v0": start[:, 0],
        "ncv": size,
        "tol": convergence.RESIDUAL * rule.eps,
        "maxiter": math.ceil(budget / (size - k)),
    }
    if _TAKES_RNG:
        settings["rng"] = rng
    try:
        # eigsh would pass a complex matrix to eigs too, but without the generator.
        if start.dtype.kind == "c":
            solve = scipy.sparse.linalg.eigs
        else:
            solve = scipy.sparse.linalg.eigsh
        values, V = solve(G, k, **settings)
    except scipy.sparse.linalg.ArpackError:  # it did not converge, or G is zero
        return np.empty(0), start[:, :0]
    order = np.argsort(-values.real)
    values = values.real[order].astype(float)
    V = V[:, order]
    count = int(np.count_nonzero(values > rule.exact_depth * values[0]))
    if start.dtype.kind == "c":  # eigs does not know that the vectors can be orthogonal
        V, R = NUMPY.qr(V)
        count = min(count, int(np.cumprod(R.diagonal().real > 0.5).sum()))
    if count:
        values = values[:count]
        V = V[:, :count]
        residuals = arrays.column_norms(multiply(V) - V * values)
        count = int(np.cumprod(rule.at_roundoff(values, residuals / _DRIFT)).sum())
    return values[:count], V[:, :count]


def none_above(
    multiply: Multiply, locked: NDArray, start: NDArray, level: float, steps: float
) -> bool:
    """Whether these `steps` certify that G has no value from `level` up, outside `locked`.

    Lanczos's vectors p_j(G) q have length one. So a value above all the roots of p_j has a share of
    at most 1 / p_j(level) in the random q, and we go on until that is too small to be chance. A
    root above `level` turns p_j(level) negative. Neither needs the vectors to stay orthogonal.
    """
    rows = locked.conj().T
    limit = convergence.UNLUCKY * math.sqrt(len(start))
    q = start - locked @ (rows @ start)
    q = q / np.linalg.norm(q)
    q_previous = np.zeros_like(q)
    beta = 0.0
    p = 1.0  # p_j(level)
    p_previous = 0.0
    for _ in range(int(steps)):
        w = multiply(q) - beta * q_previous
        alpha = float(np.vdot(q, w).real)
        w -= alpha * q
        w -= locked @ (rows @ w)
        scaled = (level - alpha) * p - beta * p_previous
        beta = math.sqrt(np.vdot(w, w).real)
        if not 0 < scaled < limit * beta:
            return scaled > 0
        q_previous = q
        q = w / beta
        p_previous = p
        p = scaled / beta
    return False
