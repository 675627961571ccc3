"""SuperLU's sparse LU, with the size of the factors known before they are made.

SciPy offers no symbolic step, and a factorization that fills cannot be interrupted. So the
ordering is taken from an incomplete LU that keeps nothing, and the fill is counted here.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu, splu

from randqlp._kernels import arrays
from randqlp._support import memory
from randqlp._support.types import NDArray

# As in COLAMD, a row or a column is dense from 10 sqrt(n) entries, for the short side n.
_DENSE = 10

#: SuperLU first reserves room for 30 times the entries of its matrix, and counts that in a C int.
MOST_ENTRIES = (2**31 - 1) // 30

# It can start with room for the matrix itself in each of L, U and their two index arrays, and takes
# up to 400 bytes of work space for each row.
_BYTES_PER_ROW = 400


class Plan(NamedTuple):
    """An order of elimination, and at most what it costs."""

    order: NDArray
    entries: float  #: of L and U together
    flops: float


def is_dense(counts: NDArray, n: int) -> NDArray:
    """Which rows or columns, with so many entries, would fill all that they meet."""
    return counts > _DENSE * math.sqrt(n)


def plan(X: Any) -> Plan:
    """The plan for a matrix with the pattern of X^H X, where X is in compressed rows.

    It holds for X^H X without pivoting. It also holds for a square X itself with partial pivoting,
    whichever rows are chosen (George and Ng).
    """
    n = X.shape[1]
    order = _ordering(X)
    later = np.argsort(order).astype(X.indices.dtype)[X.indices]
    lengths = np.diff(X.indptr)
    # In X^H X each row of X is a clique, which fills as a star around its first column does.
    first = np.minimum.reduceat(later, X.indptr[:-1][lengths > 0])
    earlier = np.repeat(first, lengths[lengths > 0])
    below = later > earlier
    edges = np.ones(np.count_nonzero(below), bool), (later[below], earlier[below])
    counts, postorder = _column_counts(scipy.sparse.csr_array(edges, shape=(n, n)))
    return Plan(order[postorder], 2 * float(counts.sum()), 2 * float(counts @ counts))


def lu(K: Any, order: NDArray, *, pivots: bool) -> Callable[[NDArray], NDArray]:
    """The function that gives K^-1 y. An exactly zero pivot raises `RuntimeError`."""
    ordered = K[order][:, order].tocsc()
    place = np.argsort(order)
    lu = _factored(splu, ordered, "NATURAL", float(pivots), relax=1, panel_size=8)
    return lambda y: _called(lu.solve, y[order])[place]


def _factored(routine: Callable[..., Any], a: Any, *arguments: Any, **keywords: Any) -> Any:
    """With too little memory to start, SuperLU would print a line on standard output."""
    least = 2 * a.nnz * (a.dtype.itemsize + 4) + _BYTES_PER_ROW * a.shape[0]
    if least > memory.unused_addresses():
        raise MemoryError
    return _called(routine, _with_c_indices(a), *arguments, **keywords)


def _called(routine: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """SciPy reports most of SuperLU's failed allocations as a `RuntimeError`."""
    try:
        return routine(*arguments, **keywords)
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError from None
        raise


def _with_c_indices(a: Any) -> Any:
    """SuperLU and csgraph take only C's int."""
    return type(a)((a.data, a.indices.astype(np.intc), a.indptr.astype(np.intc)), a.shape)


def _ordering(X: Any) -> NDArray:
    """The columns in COLAMD's order, and then the dense ones, which would slow it."""
    counts = np.bincount(X.indices, minlength=X.shape[1])
    order = np.argsort(counts, kind="stable")
    n = int(np.count_nonzero(~is_dense(counts, min(X.shape))))
    pattern = scipy.sparse.csr_array((np.ones(X.nnz, bool), X.indices, X.indptr), X.shape)
    pattern = pattern[:, order[:n]]
    pattern = pattern[np.diff(pattern.indptr) > 1]
    m = pattern.shape[0]
    if not m:
        return order
    # The incomplete LU needs a square matrix. This one is triangular, and orders as X does.
    small = scipy.sparse.csc_array(pattern, dtype="f") * 1e-12
    first = scipy.sparse.eye_array(n, dtype="f", format="csc")
    last = scipy.sparse.eye_array(m, dtype="f", format="csc")
    square = arrays.sparse_blocks([[first, None], [small, last]], "csc")
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    places = _factored(spilu, square, 0.5, 1, "basic", "COLAMD", 0.0, 1, 1, options).perm_c[:n]
    return np.concatenate([order[np.argsort(places)], order[n:]])


def _elimination_tree(lower: Any) -> NDArray:
    """The parent of each column, for the pattern below the diagonal. A root's parent is n.

    The tree depends only on which columns are connected by the time that each row is reached. A
    minimum spanning tree, with the rows as weights, says the same with fewer than n edges.
    """
    n = lower.shape[0]
    rows = np.repeat(np.arange(n, dtype=float), np.diff(lower.indptr))
    weighted = scipy.sparse.csr_array((rows, lower.indices, lower.indptr), lower.shape)
    spanning = csgraph.minimum_spanning_tree(_with_c_indices(weighted)).tocoo()
    parent = [n] * n
    ancestor = list(range(n))
    for i, j in zip(spanning.row.tolist(), spanning.col.tolist(), strict=True):
        while j != i:
            above = ancestor[j]
            ancestor[j] = i
            if above == j:
                parent[j] = i
                break
            j = above
    return np.array(parent)


def _postorder(parent: NDArray) -> tuple[NDArray, NDArray]:
    """The place of each node in a postorder, and the size of its subtree."""
    n = len(parent)
    parents = parent.tolist()
    sizes = [1] * (n + 1)
    offsets = [0] * (n + 1)
    for j, above in enumerate(parents):
        offsets[j] = sizes[above] - 1
        sizes[above] += sizes[j]
    for j in reversed(range(n)):
        offsets[j] += offsets[parents[j]]
    return np.add(offsets[:n], sizes[:n]) - 1, np.array(sizes[:n])


def _column_counts(lower: Any) -> tuple[NDArray, NDArray]:
    """The entries in each column of the Cholesky factor, and a postorder of those columns.

    Row i of the factor is the union of the tree's paths from each entry of row i up to i. With the
    entries in postorder, each path starts at an entry and ends where it meets the next one's
    (Gilbert, Ng and Peyton). A column's count is the starts less the ends in its subtree.
    """
    n = lower.shape[0]
    parent = _elimination_tree(lower)
    place, sizes = _postorder(parent)
    postorder = np.argsort(place)
    parent = np.append(place, n)[parent[postorder]]
    sizes = sizes[postorder]
    rows = scipy.sparse.csr_array((lower.data, place[lower.indices], lower.indptr), lower.shape)
    rows.sort_indices()
    starts = rows.indices
    following = np.roll(rows.indices, -1)
    filled = np.flatnonzero(np.diff(rows.indptr))
    following[rows.indptr[filled + 1] - 1] = place[filled]
    ends = _common_ancestors(parent, starts, following)
    change = np.bincount(starts, minlength=n) - np.bincount(ends, minlength=n)
    sums = np.append(0, np.cumsum(change))
    stops = np.arange(1, n + 1)
    return 1.0 + sums[stops] - sums[stops - sizes], postorder


def _common_ancestors(parent: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """In a postordered tree, each is the largest parent of the nodes in [`first`, `second`)."""
    levels = np.frexp(second - first)[1] - 1
    largest = parent
    ancestors = np.empty_like(first)
    for level in range(levels.max(initial=-1) + 1):
        at = np.flatnonzero(levels == level)
        span = 2**level
        ancestors[at] = np.maximum(largest[first[at]], largest[second[at] - span])
        largest = np.maximum(largest[:-span], largest[span:])
    return ancestors
