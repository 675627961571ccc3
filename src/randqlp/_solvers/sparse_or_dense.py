"""The jobs for a sparse matrix: its empty rows and columns, and the way back to a dense copy."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from randqlp._backends.base import Kind
from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._operators.sparse import Sparse
from randqlp._solvers import dispatch
from randqlp._solvers.base import NeedsDenseCopy
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import equilibration, pipeline
from randqlp._solvers.least_squares.equilibration import Rule, Solution
from randqlp._solvers.problem import Problem
from randqlp._solvers.sparse import shifted, smallest
from randqlp._support import checks, memory
from randqlp._support.types import NDArray
from randqlp.exceptions import TooLargeError

T = TypeVar("T")

# Index arrays, masks and vectors take at least 40 bytes for each row and column.
_BYTES_PER_LINE = 40

_REMEDY = (
    "If the matrix falls into independent blocks, pass one at a time. Otherwise "
    "scipy.sparse.linalg.lsmr solves least squares, and randqlp.linalg.svds finds the largest "
    "singular values, by products alone."
)


def kept_sparse(a: Any) -> Any:
    """`a` in compressed rows if it is sparse and worth keeping so, and otherwise None."""
    is_matrix = select.kind(a) is Kind.SPARSE and a.ndim == 2 and 0 not in a.shape
    if is_matrix and shifted.is_faster(a):
        return compressed_rows(a)
    return None


def compressed_rows(a: Any) -> Any:
    """`a`, checked, with neither repeated entries nor stored zeros. It must not be changed."""
    what = f"Even kept sparse, a {a.shape[0]} x {a.shape[1]} matrix"
    memory.require(_BYTES_PER_LINE * sum(a.shape), what, "Leave out its empty rows and columns.")
    return Sparse(a, Options(checks.generator(0))).compressed_rows()


def or_dense(a: Any, sparse: Callable[[], T], dense: Callable[[NDArray], T]) -> T:
    """The result of `sparse`, or else that of `dense` on a dense copy, if that fits."""
    try:
        return sparse()
    except NeedsDenseCopy as error:
        obstacle = str(error)  # the error itself would keep the sparse factors alive
    except TooLargeError:
        raise
    except MemoryError:
        obstacle = "its sparse factors ran out of the memory that this process is allowed"
    m, n = a.shape
    what = f"This {m} x {n} matrix cannot be kept sparse, because {obstacle}. Working densely"
    memory.require(memory.for_dense_work(a.shape, max(a.dtype.itemsize, 8)), what, _REMEDY)
    return dense(select.dense_array(a))


def without_empty(a: Any, spare: int = 0) -> tuple[Any, NDArray, NDArray]:
    """`a` with at most `spare` empty rows and as many columns, and the masks that select it."""
    rows = np.diff(a.indptr) > 0
    columns = np.bincount(a.indices, minlength=a.shape[1]) > 0
    for mask in rows, columns:
        mask[np.flatnonzero(~mask)[:spare]] = True
    if not rows.all():
        a = a[rows]
    return a if columns.all() else a[:, columns], rows, columns


def rank(a: Any, cutoff: Cutoff, seed: int) -> int:
    core = without_empty(a)[0]
    if core.nnz:
        return int(dispatch.rank(Problem(SPARSE, core, cutoff, seed)))
    return 0


def null_space(a: Any, cutoff: Cutoff, seed: int) -> tuple[NDArray, int]:
    """The basis, and the rank."""
    core, _, columns = without_empty(a)
    # The solver finds the null space on the short side, so rows of zeros make a wide core square.
    zeros = scipy.sparse.csr_array((max(core.shape) - core.shape[0], core.shape[1]), dtype=a.dtype)
    if zeros.shape[0]:
        core = arrays.sparse_blocks([[core], [zeros]])
    solver = dispatch.solver(Problem(SPARSE, core, cutoff, seed)) if core.nnz else None
    rank = solver.rank if solver else 0
    n = len(columns)
    remedy = "Leave out the empty columns: each is a null vector by itself."
    memory.require(n * (n - rank) * a.dtype.itemsize, f"The null space, {n} x {n - rank},", remedy)
    N = np.zeros((n, n - rank), a.dtype)
    inside = core.shape[1] - rank
    N[~columns, np.arange(inside, n - rank)] = 1
    if solver:
        N[columns, :inside] = solver.null_space()
    return N, rank


def solve(a: Any, b: NDArray, cutoff: Cutoff | None, result_dtype: Any, seed: int) -> Solution:
    """As `least_squares.solve`, by the caller's cutoff or the default rule."""
    rule = equilibration.rule_for(SPARSE, a, cutoff, result_dtype, seed)
    return or_dense(
        a, lambda: _solve(a, b, rule), lambda dense: pipeline.solve(NUMPY, dense, b, rule)
    )


def _solve(a: Any, b: NDArray, rule: Rule) -> Solution:
    core, rows, columns = without_empty(a)
    x = np.zeros((len(columns), b.shape[1]), rule.dtype)
    zeroed = np.zeros(len(columns), bool)
    if not core.nnz:
        return Solution(x, 0, None)
    rule = rule._replace(integer_columns=lambda: SPARSE.integer_columns(core))
    solution = pipeline.solve(SPARSE, core, b[rows], rule)
    x[columns] = solution.x
    zeroed[columns] = False if solution.zeroed is None else solution.zeroed
    return Solution(x, solution.rank, zeroed, is_underfit=solution.is_underfit)


def smallest_value(a: Any) -> float:
    core = without_empty(a)[0]
    if min(core.shape) == min(a.shape):
        return float(smallest.triplets(core, 1, 0)[1][0])
    return 0.0
