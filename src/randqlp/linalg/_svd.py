"""The whole SVD, under NumPy's and SciPy's arguments."""

from typing import Any, Literal, overload

import numpy as np
from numpy.linalg import svd as numpy_svd

from randqlp._backends.base import Backend, Explicit, Kind
from randqlp._backends.numpy import NUMPY, numpys_svd
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp.request import Request
from randqlp._reduction import plan
from randqlp._result.qlp import QLP, SVDResult
from randqlp._solvers import small
from randqlp._support import checks, memory, underflow
from randqlp._support.types import Array, Like, NDArray
from randqlp._svd import thin, truncated, zeros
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
    """The whole singular value decomposition, like `numpy.linalg.svd` and `scipy.linalg.svd`.

    It is faster on a long matrix with ``full_matrices=False``, and on one of low numerical rank.
    As in NumPy, a NumPy array is worked in double precision.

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
        In descending order. In one matrix, values below rounding are tiny and positive, except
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
    if not hermitian:
        if compute_uv:
            found = small.svd(a, bool(full_matrices))
            if found:
                return SVDResult(*found, error=0.0)
        if not compute_uv:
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
    with backend.working():
        if not compute_uv:
            return backend.publish_small(_values(backend, A, check_finite, hermitian))
        U, S, Vh = _triplets(backend, A, bool(full_matrices), check_finite, hermitian)
        U = _input.like(a, backend.publish(U))
        Vh = _input.like(a, backend.publish(Vh))
        return SVDResult(U, backend.publish(S), Vh, error=0.0)


def _values(backend: Backend, a: Array, check_finite: bool, hermitian: bool) -> Array:
    if backend.kind is not Kind.DENSE or not a.size:
        return _jobs.singular_values(backend, a, check_finite)
    if hermitian:
        _jobs.require_finite(backend, a, "a")
        return numpy_svd(a, compute_uv=False, hermitian=True)
    s = _jobs.singular_values(backend, a, double=True)
    return zeros.rounded(s if a.ndim > 2 else zeros.completed(s, a), a.dtype)


def _triplets(
    backend: Backend, a: Array, full: bool, check_finite: bool, hermitian: bool
) -> tuple[Array, ...]:
    batch = tuple(a.shape[:-2])
    m, n = a.shape[-2:]
    if backend.kind is Kind.DEVICE:
        _jobs.require_finite(backend, a, "a", check_finite)
        return backend.library_svd(a, full=full)
    if 0 in a.shape:
        return tuple(numpy_svd(backend.local(a), full))
    if backend.kind is Kind.CLUSTER:
        results = _jobs.each(lambda a: _of_lazy(backend, a, full), batch, a)
    elif hermitian:  # the eigenvectors take less than half the time
        _jobs.require_finite(backend, a, "a")
        return tuple(numpy_svd(a, hermitian=True))
    elif (full and m != n) or (batch and not plan.is_reducible(a.shape)):
        return _by_lapack(a, full)
    else:
        results = _jobs.each(_of_matrix, batch, a)
    return tuple(_jobs.assembled(backend, [*parts], batch) for parts in zip(*results, strict=True))


def _of_matrix(a: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    found = thin.svd(a, checks.generator(0))
    k = min(a.shape)
    U = NUMPY.cast(found.U(k), a.dtype)
    Vh = NUMPY.cast(found.Vh(k), a.dtype)
    return U, zeros.rounded(found.s, a.dtype), Vh


def _by_lapack(a: NDArray, full: bool) -> tuple[NDArray, NDArray, NDArray]:
    _jobs.require_finite(NUMPY, a, "a")
    if full:
        m, n = a.shape[-2:]
        # LAPACK's own copy of one pair, in double precision, stands beside the result.
        size = (a.nbytes // (m * n) + NUMPY.double(a.dtype).itemsize) * (m * m + n * n)
        memory.require(
            size, f"With a square U and Vh, the SVD of {a.shape}", "Pass full_matrices=False."
        )
    U, s, Vh = numpys_svd(a, full) if a.ndim == 2 else NUMPY.library_svd(a, full=full)
    return U, zeros.completed(s, a) if a.ndim == 2 else s, Vh


def _of_lazy(backend: Backend, a: Array, full: bool) -> tuple[Array, Array, Array]:
    options = Options(checks.generator(0))
    U, s, Vh = QLP(truncated.factorize(select.operator(a, options), Request(options.rng))).svd()
    if full:
        U = Explicit(backend, U).completed().matrix()
        V = Explicit(backend, backend.adjoint(Vh)).completed().matrix()
        Vh = backend.adjoint(V)
    return U, s, Vh
