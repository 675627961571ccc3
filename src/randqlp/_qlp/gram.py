"""The leading eigenvectors of the smaller Gram matrix G, from G itself.

Rounding hides the values below eps times the largest. To go deeper, the vectors that are
already right are set aside, and A itself is multiplied by the others.
"""

import numpy as np

from randqlp._backends.numpy import NUMPY, eigh
from randqlp._kernels import arrays
from randqlp._operators.base import Operator
from randqlp._qlp.stopping import StoppingRule
from randqlp._support import checks, memory, progress
from randqlp._support.checks import ROUNDING
from randqlp._support.types import NDArray

# G, its eigenvectors and LAPACK's workspace.
_COPIES = 5


def size_in_bytes(A: Operator) -> int:
    return _COPIES * min(A.shape) ** 2 * np.promote_types(A.dtype, np.float64).itemsize


def multiply(A: Operator, x: NDArray, first: bool = False) -> NDArray:
    """G x / ||A||^2, whatever the norm. The `first` product may be what finds the norm."""
    image = None
    if first and A.costs.pass_is_slow:
        with np.errstate(all="ignore"):
            image = A.gram_multiply(x)
    norm = A.norm() or 1.0
    if arrays.is_safe(norm, checks.EPS[x.dtype.char]):
        return (A.gram_multiply(x) if image is None else image) / (norm * norm)
    return A.gram_multiply(x / norm) / norm


def leading(A: Operator, rule: StoppingRule, spare: int = 0) -> tuple[NDArray, NDArray, int]:
    """The values as shares of ||A||^2, the vectors, and how many the rule wants.

    That many are accurate, and `spare` more. The others are right to eps times the largest.
    """
    n, double = min(A.shape), np.promote_types(A.dtype, np.float64)
    memory.require(size_in_bytes(A), f"A {n} x {n} Gram matrix", "Ask for a lower rank=.")
    progress.step("Gram matrix")
    with np.errstate(all="ignore"):
        G = A.gram() if A.costs.norm_is_exact else None  # that pass finds the norm too
    if G is not None and arrays.is_safe(norm := A.norm(), rule.eps):
        G = G.astype(double, copy=False) / (norm * norm)
    else:
        G = multiply(A, np.eye(n, dtype=A.dtype)).astype(double)
    live = int(np.count_nonzero(G.diagonal()))  # each column of zeros is an exact zero
    values, V = eigh(G)
    values[live:] = 0
    del G
    done, noise = 0, (ROUNDING * rule.eps) ** 2 * values[0]
    while True:
        k, top = n if (count := rule.count(values)) is None else count, values[done]
        depth = rule.depth(rule.tail(values, k, top))
        least = max(values[max(min(k + spare, live), 1) - 1], rule.level(values))
        if least >= depth * top or top <= noise:
            return values, V, k
        progress.step("deflating")
        done += int(np.count_nonzero(values[done:] >= max(rule.exact_depth * top, noise)))
        V1, V2 = V[:, :done], V[:, done:]
        C = arrays.adjoint_matmul(V, multiply(A, V2.astype(A.dtype)).astype(double))
        # What V2 has of the large directions is tiny, so one step of elimination removes it.
        coupling = C[:done] / values[:done, None]
        values[done:], W = eigh(C[done:] - arrays.adjoint_matmul(C[:done], coupling))
        np.minimum.accumulate(values, out=values)
        V1[:], V2[:] = (
            V1 + arrays.matmul(V2, coupling.conj().T),
            arrays.matmul(V2 - arrays.matmul(V1, coupling), W),
        )
        # Elimination is orthogonal only to first order in the coupling.
        V = NUMPY.qr(V)[0]
