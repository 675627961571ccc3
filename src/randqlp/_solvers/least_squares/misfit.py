"""Whether one solution fits materially worse than another."""

from typing import Any

from randqlp._backends.base import Backend
from randqlp._backends.sparse import SPARSE
from randqlp._kernels import arrays
from randqlp._solvers.least_squares.equilibration import Rule
from randqlp._support import checks
from randqlp._support.types import Array

# One residual is materially larger than another if it is 10% larger, beyond roundoff.
_MATERIAL = 1.1


def residual(backend: Backend, a: Array, x: Array, b: Array, rule: Rule) -> Array:
    """The norm of each column of b - a x, once x is rounded as the caller will get it."""
    x = backend.cast(backend.cast(x, rule.result_dtype), rule.dtype)
    if not backend.uses_host_memory:
        a = backend.cast(a, rule.dtype)
    return backend.column_norms(b - backend.matmul(a, x))


def roundoff(backend: Backend, a: Array, x: Array, dtype: Any = None) -> Array:
    """What rounding to `dtype`, or else to that of `a`, may add to each residual.

    An error of eps / 2 in each of a, x, b and the product gives 2 eps sum_j ||a_j|| |x_j|.
    """
    xp = backend.xp
    sizes = backend.xp.abs(backend.local(x))
    norms = backend.cast(backend.column_norms(a), sizes.dtype)[..., None]
    return 2 * backend.eps(a.dtype if dtype is None else dtype) * xp.sum(norms * sizes, axis=-2)


def is_worse(backend: Backend, residual: Array, other: Array, roundoff: Array) -> Array:
    """For each matrix, whether `residual` is materially above `other` in any column."""
    return backend.xp.any(residual > _MATERIAL * other + roundoff, axis=-1)


def is_exact(a: Any, x: Array, b: Array) -> bool:
    """Whether a x = b to roundoff, for a dense or sparse matrix and one column."""
    a = a.astype(checks.working_dtype(a.dtype), copy=False)
    allowed = min(4 * roundoff(SPARSE, a, x)[0], 1e-3 * arrays.norm(b))
    return bool(arrays.norm(b - a @ x) <= allowed)
