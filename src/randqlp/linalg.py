"""NumPy's `matrix_rank`, and SciPy's `null_space`, `orth`, `pinv` and `lstsq`, through `qlp`.

They take the originals' arguments, plus `rng`, and all five make the same rank decision:
by default, singular values up to ``min(max(m, n) * eps, sqrt(eps)) * sigma_1`` count as
zero. They also take sparse matrices, and return PyTorch, JAX and CuPy arrays for such input.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from randqlp._api import qlp
from randqlp._backends import select
from randqlp._backends.algebra import Algebra
from randqlp._backends.numpy_algebra import NUMPY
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
    cutoffs = np.asarray(np.nan if given is None else _on_host(given))
    batch = np.broadcast_shapes(tuple(A.shape[:-2]), cutoffs.shape)

    def rank(index: tuple[int, ...]) -> int:
        f = qlp(_matrix(A, index), rng=rng)
        cutoff = None if given is None else np.broadcast_to(cutoffs, batch)[index]
        return f.rank(rtol=cutoff) if tol is None else f.rank(atol=cutoff or 0, rtol=0)

    return _integers(algebra, [_at(index, rank) for index in np.ndindex(batch)], batch)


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
    return (B, _integers(algebra, ranks, tuple(a.shape[:-2]))) if return_rank else B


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
    a, b = _in_one_precision(algebra, a, b)
    if cond is not None and cond < 0:
        cond = algebra.eps(a.dtype)
    (m, n), xp = a.shape[-2:], algebra.xp
    batch = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    solutions, residues, ranks = [], [], []

    def solve(index: tuple[int, ...]) -> None:
        matrix, rhs = _matrix(a, index), _matrix(b, index)
        f = qlp(matrix, check_finite=check_finite, rng=rng)
        x = f.solve(rhs, rtol=cond)
        ranks.append(f.rank(rtol=cond))
        if ranks[-1] == n and f._reduction is None:
            # One step of refinement restores the small coefficients of badly scaled columns.
            x = x + f.solve(rhs - _product(algebra, matrix, x), rtol=cond)
        solutions.append(x)
        if m > n == ranks[-1] and lapack_driver != "gelsy":
            residues.append(xp.sum(xp.abs(rhs - _product(algebra, matrix, x)) ** 2, axis=0))
        else:
            residues.append(None)

    for index in _indices(batch):
        _at(index, solve)
    x = _assembled(algebra, solutions, batch)
    found = next((each for each in residues if each is not None), None)
    if found is None:
        squares = xp.reshape(xp.reshape(x, (-1,))[:0], (*batch, 0))
    else:
        squares = _assembled(algebra, [found * np.nan if r is None else r for r in residues], batch)
    return x, squares, _integers(algebra, ranks, batch) if batch else ranks[0], None


# Stacks and array libraries


def _prepared(a: Any, name: str) -> tuple[Algebra, Any]:
    """The algebra that works on the caller's own arrays, and `a` as one of them."""
    if select.is_foreign(a):
        from randqlp._backends import libraries

        return libraries.portable_algebra(a), a
    keep = scipy.sparse.issparse(a) or select.is_dask(a) or select.is_on_disk(a)
    return NUMPY, a if keep or select.is_operator(a) else checks.numeric_array(a, name)


def _on_host(cutoff: Any) -> Any:
    if select.is_foreign(cutoff):
        algebra = _prepared(cutoff, "tol")[0]
        return algebra.host(algebra.xp.reshape(cutoff, (-1,))).reshape(tuple(cutoff.shape))
    return cutoff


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


def _in_one_precision(algebra: Algebra, a: Any, b: Any) -> tuple[Any, Array]:
    """`a` and `b` in the higher of their precisions. A real `a` stays real."""
    dtype = algebra.working_dtype(a.dtype, "a")
    b = algebra.accept(b, "b", None)
    dtype = algebra.xp.result_type(dtype, algebra.real_dtype(b.dtype))
    if dtype == a.dtype or select.is_operator(a):
        return a, b
    return algebra.cast(a, dtype) if select.is_foreign(a) else a.astype(dtype), b


def _product(algebra: Algebra, matrix: Any, x: Array) -> Array:
    if select.is_foreign(matrix):
        return algebra.cast(matrix, x.dtype) @ x
    return (np.asarray(matrix) if select.is_on_disk(matrix) else matrix) @ x


def _matrix(a: Any, index: tuple[int, ...]) -> Any:
    """The matrix at this place of a stack that `a` is broadcast to."""
    leading = a.shape[:-2]
    if not leading:
        return a
    own = index[len(index) - len(leading) :]
    return a[(*(i % size for i, size in zip(own, leading, strict=True)), ...)]


def _indices(batch: tuple[int, ...]) -> list[tuple[int, ...]]:
    if 0 in batch:
        raise ValueError(f"The stack is empty: its leading shape is {batch}.")
    return list(np.ndindex(batch))


def _at(index: tuple[int, ...], f: Callable[[tuple[int, ...]], Any]) -> Any:
    """Call `f`. An error says which matrix of a stack it is about."""
    try:
        return f(index)
    except ValueError as error:
        if index:
            error.args = (f"In matrix {index} of the stack: {error}",)
        raise


def _stacked(algebra: Algebra, a: Any, f: Callable[[Any], Array]) -> Array:
    batch = tuple(a.shape[:-2])
    return _assembled(algebra, [_at(i, lambda i: f(_matrix(a, i))) for i in _indices(batch)], batch)


def _assembled(algebra: Algebra, results: list[Array], batch: tuple[int, ...]) -> Array:
    if not batch:
        return results[0]
    if len({tuple(each.shape) for each in results}) > 1:
        raise ValueError(
            "The matrices differ in rank, so their bases cannot be stacked. Pass one at a time."
        )
    return algebra.xp.reshape(algebra.xp.stack(results), (*batch, *results[0].shape))


def _integers(algebra: Algebra, values: list[int], batch: tuple[int, ...]) -> Any:
    array = np.array(values, np.intp).reshape(batch)
    return array[()] if algebra is NUMPY else algebra.constant(array, None)
