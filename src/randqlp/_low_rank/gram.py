"""The leading eigenvectors of the smaller Gram matrix G, from G itself.

Rounding hides the values below eps times the largest. To go deeper, the vectors that are
already right are set aside, and A itself is multiplied by the others.
"""

import numpy as np
import scipy.linalg

from randqlp._algebras.numpy import eigh
from randqlp._factors import proof
from randqlp._kernels import arrays
from randqlp._low_rank.goal import Goal
from randqlp._operands.base import Operand
from randqlp._support import checks, memory, progress
from randqlp._support.types import NDArray

# G, its eigenvectors and LAPACK's workspace.
_COPIES = 5

# From this size, and for at most this part of them, it is quicker to find only the leading pairs.
_FEW_FROM, _FEW = 200, 6

# A share of ||A||^2 that a difference gives to several digits, in single precision too.
_VISIBLE = 1e-3


def size_in_bytes(A: Operand) -> int:
    return _COPIES * min(A.shape) ** 2 * np.promote_types(A.dtype, np.float64).itemsize


def multiply(A: Operand, x: NDArray, first: bool = False) -> NDArray:
    """G x / ||A||^2, whatever the norm. The `first` product may be what finds the norm."""
    with np.errstate(all="ignore"):
        image = A.gram_multiply(x) if first and A.costs.pass_is_slow else None
    norm = A.norm() or 1.0
    if proof.is_safe(norm, checks.EPS[x.dtype.char]):
        return (A.gram_multiply(x) if image is None else image) / (norm * norm)
    return A.gram_multiply(x / norm) / norm


def _first(G: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """The leading pairs. The other values share what is left equally, if rounding lets it show."""
    n = len(G)
    values, V = scipy.linalg.eigh(G, subset_by_index=(n - count, n - 1), check_finite=False)
    left = G.trace().real - values.sum()
    rest = np.full(n - count, left / (n - count) if left > _VISIBLE else 0.0)
    return np.concatenate([values[::-1], rest]), V[:, ::-1]


def leading(A: Operand, goal: Goal, spare: int = 0) -> tuple[NDArray, NDArray, int]:
    """The values as shares of ||A||^2, the vectors, and how many the goal wants.

    That many are accurate, and `spare` more. Of the other values, only the sum is.
    """
    n, double = min(A.shape), np.promote_types(A.dtype, np.float64)
    memory.require(size_in_bytes(A), f"A {n} x {n} Gram matrix", "Ask for a lower rank=.")
    progress.step("Gram matrix")
    with np.errstate(all="ignore"):
        G = A.gram() if A.costs.norm_is_exact else None  # that pass finds the norm too
    if G is not None and proof.is_safe(norm := A.norm(), goal.eps):
        G = G.astype(double, copy=False) / (norm * norm)
    else:
        G = multiply(A, np.eye(n, dtype=A.dtype)).astype(double)
    if goal.tol is None and goal.rank and n >= _FEW_FROM and _FEW * (goal.rank + spare) <= n:
        values, V = _first(G, goal.rank + spare)
        if values[-1] > 0 and values[goal.rank + spare - 1] >= goal.depth(1.0) * values[0]:
            return values, V, goal.rank
    live = int(np.count_nonzero(G.diagonal()))  # each column of zeros is an exact zero
    values, V = eigh(G)
    values[live:] = 0
    del G
    done = 0
    while True:
        k, top = goal.count(values) or n, values[done]
        depth = goal.depth(goal.tail(values, k, top))
        if (
            values[max(min(k + spare, live), 1) - 1] >= depth * top
            or top <= goal.eps**2 * values[0]
        ):
            return values, V, k
        progress.step("deflating")
        done += int(np.count_nonzero(values[done:] >= goal.depth(0.0) * top))
        V1, V2 = V[:, :done], V[:, done:]
        C = arrays.inner(V, multiply(A, V2.astype(A.dtype)).astype(double))
        # What V2 has of the large directions is tiny, so one step of elimination removes it.
        coupling = C[:done] / values[:done, None]
        values[done:], W = eigh(C[done:] - arrays.inner(C[:done], coupling))
        np.minimum.accumulate(values, out=values)
        V1[:], V2[:] = (
            V1 + arrays.matmul(V2, coupling.conj().T),
            arrays.matmul(V2 - arrays.matmul(V1, coupling), W),
        )
