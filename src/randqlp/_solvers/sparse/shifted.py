"""Two sparse factorizations that give (B^H B + d^2 I)^-1, and whether they are affordable.

B has a norm of at most one, and the shift d keeps each factorization from being singular.
The Gram matrix has the smaller factors, but roundoff hides the singular values below about
sqrt(eps) in it. The augmented matrix resolves them down to a multiple of eps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import eye_array

from randqlp._kernels import arrays, scheduler, superlu
from randqlp._solvers.base import NeedsDenseCopy
from randqlp._support import checks, memory, progress
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

_EPS = checks.EPS["d"]

# A sum of t terms in the Gram matrix or its factors has an error of t eps, so d^2 >= t eps. The
# fill is not known yet, so t is taken as at least 400.
_LEAST_TERMS = 400

# A solve with the augmented matrix has a relative error of about eps / d, which must be small.
_AUGMENTED_SHIFT = 1e4 * _EPS


# SuperLU's arrays grow by copying, so at their peak they take 1.5 times their final size.
_GROWTH = 1.5

# It counts the entries of a factor in a C int.
_MOST_ENTRIES = 2**31


class Inverse(NamedTuple):
    apply: Callable[[NDArray], NDArray]
    shift: float
    cost: float  #: of applying it to one column


def budget(a: Any) -> float:
    """What a sparse attempt may cost: the least that a dense solver would take on its threads."""
    if not memory.fits(memory.for_dense_work(a.shape, max(a.dtype.itemsize, 8))):
        return math.inf
    return math.prod(a.shape) * (min(a.shape) + tuning.dense_entry_cost) / scheduler.limit()


def is_faster(a: Any) -> bool:
    """Whether `a` is so large and so sparse that an attempt is worth making."""
    least = (
        tuning.sparse_call_cost
        + tuning.sparse_unknown_cost * min(a.shape)
        + tuning.sparse_entry_cost * a.nnz
    )
    return (
        math.prod(a.shape) * (min(a.shape) + tuning.dense_entry_cost) > least and budget(a) > least
    )


def gram(B: Any, least_shift: float) -> Inverse:
    """From [[S^H S + d^2 I, D^H], [D, -I]], without pivoting.

    D is the few dense rows of B, each of which would fill B^H B, and S is the other rows.
    """
    n = B.shape[1]
    lengths = np.diff(B.indptr).astype(float)
    dense = superlu.is_dense(lengths, n)
    S, D = (B[~dense], B[dense]) if 0 < np.count_nonzero(dense) < n else (B, B[:0])
    border = D.shape[0]
    products = float(np.sum(np.diff(S.indptr).astype(float) ** 2))
    terms = np.bincount(S.indices).max(initial=_LEAST_TERMS)
    shift = max(least_shift, math.sqrt(terms * _EPS))
    _require_time(
        tuning.sparse_product_cost * products + tuning.superlu_fill_cost * min(products, n * n), B
    )
    progress.step("ordering the columns")
    order, entries, flops = superlu.plan(S)
    flops += 2 * border * (entries + n * border)
    entries += 2 * border * (n + border)
    _require_room(entries, flops, B)
    progress.step("sparse Gram matrix")
    G = S.T.conj(copy=False).tocsr() @ S + shift**2 * eye_array(n)
    if border:
        K = arrays.sparse_blocks([[G, D.T.conj()], [D, -eye_array(border)]])
    else:
        K = G
    solve = _factor(K, np.append(order, n + np.arange(border)), pivots=False)
    return Inverse(
        lambda y: solve(np.pad(y, ((0, border), (0, 0))))[:n],
        shift,
        tuning.superlu_solve_cost * entries,
    )


def augmented(B: Any, least_shift: float) -> Inverse:
    """From [[-d I, B^H], [B, d I]], with partial pivoting."""
    m, n = B.shape
    shift = max(least_shift, _AUGMENTED_SHIFT)
    _require_time(tuning.sparse_unknown_cost * (m + n), B)
    blocks = [[-shift * eye_array(n), B.T.conj()], [B, shift * eye_array(m)]]
    K = arrays.sparse_blocks(blocks)
    longest = float(np.diff(K.indptr).max())
    _require_room(longest**2, longest**3, B)  # that row alone fills so much, and slows the ordering
    progress.step("ordering the columns")
    order, entries, flops = superlu.plan(K)
    _require_room(entries, flops, B)
    solve = _factor(K, order, pivots=True)
    return Inverse(
        lambda y: solve(np.pad(y, ((0, m), (0, 0))))[:n] / -shift,
        shift,
        tuning.superlu_solve_cost * entries,
    )


def _require_time(cost: float, B: Any) -> None:
    if cost > budget(B):
        raise NeedsDenseCopy("its sparse factors would take longer than dense ones")


def _require_room(entries: float, flops: float, B: Any) -> None:
    _require_time(tuning.superlu_flop_cost * flops + tuning.superlu_fill_cost * entries, B)
    size = int(_GROWTH * entries * (B.dtype.itemsize + 4))
    if entries > _MOST_ENTRIES or not memory.fits(size):
        raise NeedsDenseCopy(f"its sparse factors would fill, to {memory.format_bytes(size)}")


def _factor(K: Any, order: NDArray, *, pivots: bool) -> Callable[[NDArray], NDArray]:
    progress.step("sparse factorization")
    if K.nnz > superlu.MOST_ENTRIES:
        limit = f"SuperLU takes at most {superlu.MOST_ENTRIES}"
        raise NeedsDenseCopy(f"the matrix to be factored has {K.nnz} entries, and {limit}")
    try:
        return superlu.lu(K, order, pivots=pivots)
    except RuntimeError as error:
        raise NeedsDenseCopy(f"SuperLU stopped ({str(error).strip()})") from None
