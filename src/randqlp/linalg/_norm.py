"""Norms and condition numbers. Those that need singular values are ours, and others passed on."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.linalg import norm as numpy_norm

from randqlp._backends.base import Backend, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._backends.sparse import SPARSE
from randqlp._operators import select
from randqlp._solvers import sparse_or_dense
from randqlp._support import underflow
from randqlp._support.tuning import tuning
from randqlp._support.types import Array
from randqlp.linalg import _input, _jobs, _stacks, _truncated


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """A matrix or vector norm, like `numpy.linalg.norm`, also of sparse matrices and operators.

    Parameters
    ----------
    x : array, sparse matrix or LinearOperator
    ord : {None, 2, -2, "nuc", "fro", 1, -1, inf, -inf} or number
        For a matrix, 2 is the largest singular value, which is found to roundoff by products
        alone. -2 is the smallest, for which a sparse matrix stays sparse. "nuc" is their sum, and
        needs a dense copy. Every other norm is left to NumPy, to SciPy or to the array's
        own library.
    axis : int or pair of ints, optional
        The axis of the vectors, or the two axes of the matrices.
    keepdims : bool
        Keep those axes, with length one.

    Returns
    -------
    norm : float or array

    Raises
    ------
    ValueError
        If the singular values of a matrix that is not finite are needed, or `ord` is unknown.

    Examples
    --------
    >>> from randqlp.linalg import norm
    >>> float(norm([[3, 0], [0, -4]], 2)), float(norm([[3, 0], [0, -4]], "nuc"))
    (4.0, 7.0)
    """
    x = x if hasattr(x, "shape") and not hasattr(x, "iloc") else np.asarray(x)
    x = select.unwrapped(x, "x")
    ndim = len(x.shape)
    axes = tuple(range(ndim)) if axis is None else axis
    if not (isinstance(axes, tuple) and len(axes) == 2 and ord in (2, -2, "nuc")):
        return _passed_on(x, ord, axis, keepdims)
    axes = normalize_axis_tuple(axes, ndim)
    xp = (select.library_of(x) or select.backend_of(x)).xp
    norms = _spectral(x if ndim == 2 else xp.moveaxis(x, axes, (-2, -1)), ord)
    kept = tuple(1 if i in axes else size for i, size in enumerate(x.shape))
    return xp.reshape(norms, kept) if keepdims else norms


@underflow.ignored
def _spectral(x: Any, ord: Any) -> Array:
    """The norm of each matrix in the last two axes."""
    library = select.library_of(x)
    batch = tuple(x.shape[:-2])
    backend = library or select.backend_of(x)
    is_large = min(x.shape[-2:]) >= tuning.iterated_norm_order or not select.kind(x).is_array
    if ord == 2 and is_large and 0 not in x.shape and not (library and not library.on_host(x)):
        return _stacks.assembled(backend, _stacks.each(_truncated.largest_value, batch, x), batch)
    backend, x = _input.as_matrix(x, "x", long_double=False, keep_sparse=ord == -2)
    if backend.kind is Kind.SPARSE:
        least = sparse_or_dense.or_dense(
            x, lambda: sparse_or_dense.smallest_value(x), lambda a: _spectral(a, -2)
        )
        return backend.real_dtype(x.dtype).type(least)
    with backend.working():
        real = backend.real_dtype(x.dtype)
        s = _jobs.of(backend).singular_values(x, double=True)
        if ord == -2 and not s.shape[-1]:
            raise ValueError("An empty matrix has no smallest singular value.")
        if ord == "nuc":
            wanted = s
        else:
            wanted = s[..., :1] if ord == 2 else s[..., -1:]
        return backend.publish_small(backend.cast(backend.xp.sum(wanted, axis=-1), real))


def condition(backend: Backend, a: Array, p: Any) -> Array:
    """In the 2-norm, or its reciprocal for a `p` of -2."""
    if 0 in a.shape[-2:]:
        raise np.linalg.LinAlgError("cond is not defined on empty arrays")
    if backend.kind is Kind.SPARSE:
        s = sparse_or_dense.or_dense(
            a, lambda: _extremes(a), lambda a: _jobs.of(NUMPY).singular_values(a, double=True)
        )
    else:
        s = _jobs.of(backend).singular_values(a, double=True)
    xp = backend.xp
    first, last = (s[..., -1], s[..., 0]) if p == -2 else (s[..., 0], s[..., -1])
    with np.errstate(all="ignore"):
        ratio = xp.where(s[..., 0] == 0, xp.full_like(last, math.inf), first / last)
        return backend.cast(ratio, backend.real_dtype(backend.working_dtype(a.dtype, "x")))


def _extremes(a: Any) -> Array:
    """The largest and the smallest singular value of a sparse matrix."""
    least = sparse_or_dense.smallest_value(a)
    return np.array([_truncated.largest_value(a), least], SPARSE.real_dtype(a.dtype))


def _passed_on(x: Any, ord: Any, axis: Any, keepdims: bool) -> Any:
    if select.kind(x) is Kind.SPARSE:
        norms = scipy.sparse.linalg.norm(x, ord, axis)
        if keepdims:
            return np.expand_dims(norms, (0, 1) if axis is None else axis)
        return norms
    if select.kind(x) is Kind.OPERATOR:
        x = select.dense_array(x)
    library = select.library_of(x)
    if library is None:
        return numpy_norm(x, ord, axis, keepdims)
    linalg = library.xp.linalg
    if hasattr(linalg, "norm"):
        return linalg.norm(x, ord, axis, keepdims)
    if ord is not None and (x.ndim == 2 if axis is None else isinstance(axis, tuple)):
        if axis not in (None, (-2, -1), (x.ndim - 2, x.ndim - 1)):
            raise ValueError("This library has matrix norms only over the last two axes.")
        return linalg.matrix_norm(x, ord=ord, keepdims=keepdims)
    return linalg.vector_norm(x, ord=2 if ord is None else ord, axis=axis, keepdims=keepdims)
