"""NumPy's `matrix_rank`, and SciPy's `null_space`, `orth`, `pinv` and `lstsq`, through `qlp`.

They take the originals' arguments, plus `rng`, and all five make the same rank decision:
by default, singular values up to ``min(max(m, n) * eps, sqrt(eps)) * sigma_1`` count as
zero. They also take sparse matrices, and return PyTorch, JAX and CuPy arrays for such input.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from randqlp import _least_squares
from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NUMPY
from randqlp._api import qlp
from randqlp._operands import select, stacks
from randqlp._operands.base import Options
from randqlp._support import checks
from randqlp._support.types import Array, Seed

__all__ = ["lstsq", "matrix_rank", "null_space", "orth", "pinv"]


def matrix_rank(
    A: Any, tol: Any = None, hermitian: bool = False, *, rtol: Any = None, rng: Seed = 0
) -> Any:
    """The number of singular values above a cutoff, like `numpy.linalg.matrix_rank`.

    Parameters
    ----------
    A : (..., m, n) array
        A matrix or a stack of them. A vector has rank 1 unless it is zero.
    tol, rtol : (...) float or array, optional
        The cutoff: absolute, or relative to the largest singular value. Give at most one.
    hermitian : bool
        Read only the lower triangle, and take A to be Hermitian.

    Returns
    -------
    rank : (...) integer or array

    Examples
    --------
    >>> from randqlp.linalg import matrix_rank
    >>> int(matrix_rank([[1, 2], [2, 4], [3, 6]]))
    1
    """
    if tol is not None and rtol is not None:
        raise ValueError("tol and rtol cannot both be set. Pass one of them.")
    algebra, A = _prepared(A, "A")
    if len(A.shape) < 2:
        return int(qlp(algebra.publish(algebra.xp.reshape(A, (1, -1)))).rank())
    if hermitian:
        A = _mirrored(algebra, A)
    given = rtol if tol is None else tol
    cutoffs = np.asarray(np.nan if given is None else select.to_numpy(given))
    batch = np.broadcast_shapes(tuple(A.shape[:-2]), cutoffs.shape)

    def rank(a: Any, cutoff: Any) -> int:
        f, cutoff = qlp(a, rng=rng), None if given is None else cutoff[0, 0]
        return f.rank(rtol=cutoff) if tol is None else f.rank(atol=cutoff, rtol=0)

    return stacks.integers(algebra, stacks.each(rank, batch, A, cutoffs[..., None, None]), batch)


def null_space(
    A: Any,
    rcond: float | None = None,
    *,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
    rng: Seed = 0,
) -> Array:
    """An orthonormal basis of the null space, like `scipy.linalg.null_space`.

    Parameters
    ----------
    A : (..., m, n) array
        The matrices of a stack must have equal ranks.
    rcond : float, optional
        The cutoff, relative to the largest singular value.
    lapack_driver : {"gesdd", "gesvd"}
        Checked, and otherwise unused.

    Returns
    -------
    Z : (..., n, n - rank) array

    Examples
    --------
    >>> from randqlp.linalg import null_space
    >>> abs(null_space([[1, 1], [1, 1]])).round(4)
    array([[0.7071],
           [0.7071]])
    """
    _check_driver(lapack_driver, "gesdd", "gesvd")
    algebra, A = _prepared(A, "A")
    options: dict[str, Any] = {"overwrite_a": overwrite_a, "check_finite": check_finite}
    return _stacked(algebra, A, lambda a: qlp(a, rng=rng, **options).null_space(rtol=rcond))


def orth(A: Any, rcond: float | None = None, *, rng: Seed = 0) -> Array:
    """An orthonormal basis of the range, like `scipy.linalg.orth`.

    Parameters
    ----------
    A : (..., m, n) array
        The matrices of a stack must have equal ranks.
    rcond : float, optional
        The cutoff, relative to the largest singular value.

    Returns
    -------
    Q : (..., m, rank) array

    Examples
    --------
    >>> from randqlp.linalg import orth
    >>> orth([[2, 0, 0], [0, 5, 0]]).shape
    (2, 2)
    """
    algebra, A = _prepared(A, "A")
    return _stacked(algebra, A, lambda a: qlp(a, rng=rng).column_space(rtol=rcond))


def pinv(
    a: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    return_rank: bool = False,
    check_finite: bool = True,
    rng: Seed = 0,
) -> Any:
    """The Moore-Penrose pseudoinverse, like `scipy.linalg.pinv`.

    Parameters
    ----------
    a : (..., m, n) array
    atol, rtol : float, optional
        The cutoff is ``atol + rtol * sigma_1``.
    return_rank : bool
        Return the rank as well.

    Returns
    -------
    B : (..., n, m) array
    rank : (...) integer or array
        Only with `return_rank`.

    Examples
    --------
    >>> from randqlp.linalg import pinv
    >>> pinv([[2, 0], [0, 4], [0, 0]]).round(12) + 0
    array([[0.5 , 0.  , 0.  ],
           [0.  , 0.25, 0.  ]])
    """
    algebra, a = _prepared(a, "a")
    ranks = []

    def inverse(matrix: Any) -> Array:
        f = qlp(matrix, check_finite=check_finite, rng=rng)
        ranks.append(f.rank(atol=atol or 0, rtol=rtol))
        return f.pinv(atol=atol or 0, rtol=rtol)

    B = _stacked(algebra, a, inverse)
    return (B, stacks.integers(algebra, ranks, tuple(a.shape[:-2]))) if return_rank else B


def lstsq(
    a: Any,
    b: Any,
    cond: float | None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
    *,
    rng: Seed = 0,
) -> tuple[Array, Array, Any, None]:
    """The least-squares solution of least norm, like `scipy.linalg.lstsq`.

    Parameters
    ----------
    a : (..., m, n) array
    b : (m,) or (..., m, k) array
    cond : float, optional
        The cutoff, relative to the largest singular value. A negative one means eps.
    overwrite_a, overwrite_b : bool
        Accepted. Neither array is changed, because both are needed for the residual.
    lapack_driver : {"gelsd", "gelsy", "gelss"}, optional
        With "gelsy" the residues are always empty, as in SciPy. Otherwise unused.

    Returns
    -------
    x : (n,) or (..., n, k) array
    residues : float or (..., k) array
        The squared norm of each column of ``b - a x`` if m > n and the rank is n. Otherwise
        empty; in a stack that mixes the two cases, NaN for the rank-deficient matrices.
    rank : int or (...) array
    s : None

    Examples
    --------
    >>> from randqlp.linalg import lstsq
    >>> x, residues, rank, _ = lstsq([[1, 2], [2, 4], [3, 6]], [5, 10, 15])
    >>> x.round(12), rank
    (array([1., 2.]), 1)
    """
    _check_driver(lapack_driver or "gelsd", "gelsd", "gelsy", "gelss")
    algebra, a = _prepared(a, "a")
    checks.matrix_shape(tuple(a.shape[-2:]))
    b = algebra.accept(b, "b", None)
    eps = min(algebra.eps(algebra.working_dtype(a.dtype, "a")), algebra.eps(b.dtype))
    cond = eps if cond is not None and cond < 0 else cond
    (m, n), xp = a.shape[-2:], algebra.xp
    batch = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    solutions, residues, ranks = [], [], []

    def solve(matrix: Any, rhs: Array) -> None:
        options = Options(checks.generator(rng), False, check_finite, eps == np.finfo(float).eps)
        x, residual, rank = _least_squares.solve(matrix, rhs, 0, cond, options)
        solutions.append(x)
        ranks.append(rank)
        wanted = m > n == rank and lapack_driver != "gelsy"
        residues.append(xp.sum(xp.abs(residual) ** 2, axis=0) if wanted else None)

    stacks.each(solve, batch, a, b)
    x = stacks.assembled(algebra, solutions, batch)
    found = next((each for each in residues if each is not None), None)
    if found is None:
        squares = xp.reshape(xp.reshape(x, (-1,))[:0], (*batch, 0))
    else:
        squares = stacks.assembled(
            algebra, [found * np.nan if r is None else r for r in residues], batch
        )
    return x, squares, stacks.integers(algebra, ranks, batch) if batch else ranks[0], None


# Stacks and array libraries


def _prepared(a: Any, name: str) -> tuple[Algebra, Any]:
    """The algebra that works on the caller's own arrays, and `a` as one of them."""
    if library := select.library_of(a):
        return library, a
    return NUMPY, a if select.kind_of(a) else checks.numeric_array(a, name)


def _check_driver(driver: str, *known: str) -> None:
    if driver not in known:
        raise ValueError(f"lapack_driver must be one of {', '.join(known)}; got {driver!r}.")


def _mirrored(algebra: Algebra, A: Any) -> Any:
    """The Hermitian matrices that have the lower triangles of `A`."""
    if A.shape[-1] != A.shape[-2]:
        raise np.linalg.LinAlgError(f"hermitian=True needs square matrices; got shape {A.shape}.")
    if scipy.sparse.issparse(A):
        return scipy.sparse.tril(A) + scipy.sparse.tril(A, -1).conj().T
    xp = algebra.xp
    A = algebra.accept(A, "A", algebra.working_dtype(A.dtype, "A"))
    return xp.tril(A) + xp.conj(xp.matrix_transpose(xp.tril(A, k=-1)))


def _stacked(algebra: Algebra, a: Any, f: Callable[[Any], Array]) -> Array:
    batch = tuple(a.shape[:-2])
    return stacks.assembled(algebra, stacks.each(f, batch, a), batch)
