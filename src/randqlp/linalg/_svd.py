"""The SVD, under NumPy's and SciPy's arguments."""

from typing import Any, Literal, overload

import numpy as np

from randqlp._result.qlp import SVDResult
from randqlp._solvers import small
from randqlp._support import underflow
from randqlp._support.types import Like
from randqlp.linalg import _input, _jobs


@overload
def svd(
    a: Like, full_matrices: bool = ..., compute_uv: Literal[True] = ..., overwrite_a: bool = ...,
    check_finite: bool = ..., lapack_driver: str = ..., *, hermitian: bool = ...,
) -> SVDResult[Like]: ...  # fmt: skip
@overload
def svd(
    a: Like, full_matrices: bool = ..., *, compute_uv: Literal[False], overwrite_a: bool = ...,
    check_finite: bool = ..., lapack_driver: str = ..., hermitian: bool = ...,
) -> Like: ...  # fmt: skip
@overload
def svd(
    a: Any, full_matrices: bool = ..., compute_uv: bool = ..., overwrite_a: bool = ...,
    check_finite: bool = ..., lapack_driver: str = ..., *, hermitian: bool = ...,
) -> Any: ...  # fmt: skip
@underflow.ignored
def svd(
    a: Any,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
    *,
    hermitian: bool = False,
) -> Any:
    """The singular value decomposition, like `numpy.linalg.svd` and `scipy.linalg.svd`.

    It is faster on a tall-skinny matrix or its transpose, and on one of low numerical rank. As in
    NumPy, a NumPy array is worked in double precision. The vectors of a tall or wide one have
    NumPy's signs, if it is short of full rank by at most its last column or row.

    Parameters
    ----------
    a : (..., m, n) array
    full_matrices : bool
        Make U and Vh square. Otherwise they have k = min(m, n) columns and rows.
    compute_uv : bool
        If False, only S is returned.
    overwrite_a : bool
        Accepted. `a` is not changed.
    check_finite : bool
        Whether to look for infs and NaNs on a device. Elsewhere they are always looked for.
    lapack_driver : {"gesdd", "gesvd"}
        Checked, and otherwise unused. gesvd takes over by itself wherever gesdd fails.
    hermitian : bool
        Read only the lower triangle, and take `a` to be Hermitian.

    Returns
    -------
    U : (..., m, m) or (..., m, k) array
    S : (..., k) array
        In descending order. In one matrix, values below roundoff are tiny and positive, except
        that empty rows and columns give exact zeros.
    Vh : (..., n, n) or (..., k, n) array

    Raises
    ------
    numpy.linalg.LinAlgError
        If `a` has fewer than two axes, or holds an inf or a NaN. This error is a `ValueError` too.
    TypeError
        If `a` does not hold numbers.
    MemoryError
        If the result cannot fit in memory.

    Examples
    --------
    >>> from randqlp.linalg import svd
    >>> U, S, Vh = svd([[3, 0], [0, -4], [0, 0]], full_matrices=False)
    >>> U.shape, S
    ((3, 2), array([4., 3.]))
    """
    if not isinstance(lapack_driver, str):
        raise TypeError(f"lapack_driver must be a string; got {lapack_driver!r}.")
    _input.one_of("lapack_driver", lapack_driver, "gesdd", "gesvd")
    if compute_uv and not hermitian:
        factors = small.svd(a, bool(full_matrices))
        if factors:
            return SVDResult(*factors, error=0.0)
    elif not hermitian:
        s = small.values(a)
        if s is not None:
            return s
    backend, A = _input.as_matrix(a, "a")
    if A.ndim < 2:
        raise np.linalg.LinAlgError(
            f"{A.ndim}-dimensional array given. Array must be at least two-dimensional. Use "
            ".reshape(-1, 1) for one column."
        )
    if hermitian:
        A = _input.mirrored(backend, A)
    jobs = _jobs.of(backend)
    with backend.working():
        if not compute_uv:
            return backend.publish_small(jobs.svd_without_vectors(A, check_finite, hermitian))
        U, S, Vh = jobs.svd(A, bool(full_matrices), check_finite, hermitian)
        U = _input.like(a, backend.publish(U))
        Vh = _input.like(a, backend.publish(Vh))
        return SVDResult(U, backend.publish(S), Vh, error=0.0)
