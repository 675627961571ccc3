"""Stacks of matrices: small ones go to the solvers whole, and large ones one at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._backends.base import Backend
from randqlp._solvers.svd import UNEQUAL_RANKS
from randqlp._support import checks
from randqlp._support.types import Array

# Up to this short side, a batched SVD is as quick as the solvers on one matrix after another.
_BATCHED = 64


def is_batched(backend: Backend, a: Array) -> bool:
    """Whether a stack goes through one SVD."""
    if 0 in a.shape[-2:]:
        return False
    return not backend.free_to_read or (type(a) is np.ndarray and min(a.shape[-2:]) <= _BATCHED)


def require_finite(backend: Backend, a: Array, name: str, check: bool = True) -> None:
    """Raise at an inf or a NaN, and say which matrix holds it."""
    xp = backend.xp
    if backend.free_to_read and not backend.uses_host_memory:  # a lazy array is searched by chunks
        backend.accept(a, name, None)
    elif (
        (check or backend.free_to_read)
        and backend.is_known(a)
        and backend.anywhere(~xp.isfinite(a))
    ):
        index = tuple(int(axis[0]) for axis in xp.nonzero(~xp.isfinite(a)))
        error = checks.not_finite(name, math.nan if xp.isnan(a[index]) else math.inf, index[-2:])
        raise _placed(error, index[:-2])


def _matrix(a: Any, index: tuple[int, ...]) -> Any:
    """The matrix at this place of a stack that `a` is broadcast to."""
    leading = a.shape[:-2]
    if not leading:
        return a
    own = index[len(index) - len(leading) :]
    return a[(*(i % size for i, size in zip(own, leading, strict=True)), ...)]


def _placed(error: ValueError, index: tuple[int, ...]) -> ValueError:
    if index:
        error.args = (f"In matrix {index} of the stack: {error}",)
    return error


def each(f: Callable[..., Any], batch: tuple[int, ...], *stacks: Any) -> list[Any]:
    """Call `f` on the matrices at each place. An error says which place it is about."""
    results = []
    for index in np.ndindex(batch):
        try:
            results.append(f(*(_matrix(a, index) for a in stacks)))
        except ValueError as error:
            raise _placed(error, index) from None
    return results


def assembled(backend: Backend, results: list[Array], batch: tuple[int, ...]) -> Array:
    if not batch:
        return results[0]
    checks.some_matrices(batch)
    if len({tuple(each.shape) for each in results}) > 1:
        raise ValueError(UNEQUAL_RANKS)
    return backend.xp.reshape(backend.xp.stack(results), (*batch, *results[0].shape))


def integers(backend: Backend, values: list[Any], batch: tuple[int, ...]) -> Array:
    return backend.constant(np.array(list(map(int, values)), np.intp).reshape(batch), None)
