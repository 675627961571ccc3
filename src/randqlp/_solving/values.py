"""Exact singular values and the condition number, of whatever `linalg` takes."""

import math
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NUMPY
from randqlp._api import route
from randqlp._kernels import arrays, band
from randqlp._operands import select
from randqlp._operands.base import Options
from randqlp._sketching.request import Request
from randqlp._solving import stacks
from randqlp._support import checks
from randqlp._support.types import Array, NDArray


def singular_values(algebra: Algebra, a: Array, check_finite: bool = True) -> Array:
    shape, batch = checks.matrix_shape(a.shape[-2:]), tuple(a.shape[:-2])
    if type(a) is np.ndarray and not batch:
        return _of_matrix(a)
    if 0 in a.shape:
        real = algebra.real_dtype(algebra.working_dtype(a.dtype, "a"))
        return algebra.constant(np.zeros((*batch, min(shape))), real)
    if not algebra.free_to_read or (type(a) is np.ndarray and not band.is_faster(*shape)):
        stacks.require_finite(algebra, a, "a", check_finite)
        return algebra.library_svdvals(a)
    one = _of_matrix if type(a) is np.ndarray else _of_lazy
    return stacks.assembled(algebra, stacks.each(one, batch, a), batch)


def _of_matrix(a: NDArray) -> NDArray:
    if not math.isfinite(norm := arrays.norm(a)):
        checks.finite(a)
    return NUMPY.library_svdvals(a) if norm < float(np.finfo(a.dtype).max) else np.linalg.svdvals(a)


def _of_lazy(a: Array) -> NDArray:
    """The triangle of its factorization has the same."""
    A = select.operand(a, options := Options(checks.generator(0)))
    A.require_room()
    return NUMPY.library_svdvals((A.core() or route(A, Request(options.rng))).local_T)


def for_lstsq(algebra: Algebra, a: Array, dtype: Any, batch: tuple[int, ...]) -> Array:
    """The singular values in the precision of `dtype`, once for each solution of a stack."""
    xp, real = algebra.xp, algebra.real_dtype(dtype)
    s = singular_values(algebra, algebra.cast(a, dtype if algebra.is_complex(a.dtype) else real))
    return xp.asarray(xp.broadcast_to(s, (*batch, s.shape[-1])), copy=True)


def condition(algebra: Algebra, a: Array, p: Any) -> Array:
    """In the 2-norm, or its reciprocal for a `p` of -2."""
    if 0 in a.shape[-2:]:
        raise np.linalg.LinAlgError("cond is not defined on empty arrays")
    s, xp = singular_values(algebra, a), algebra.xp
    first, last = (s[..., -1], s[..., 0]) if p == -2 else (s[..., 0], s[..., -1])
    with np.errstate(all="ignore"):
        return xp.where(s[..., 0] == 0, xp.full_like(last, math.inf), first / last)
