"""Going through a stack one matrix at a time. `batch` is the shape of its leading axes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._backends.base import Backend
from randqlp._solvers.svd import UNEQUAL_RANKS
from randqlp._support import checks
from randqlp._support.types import Array


def each(f: Callable[..., Any], batch: tuple[int, ...], *stacks: Any) -> list[Any]:
    """Call `f` on the matrices at each index. An error says which index it is about."""
    results = []
    for index in np.ndindex(batch):
        try:
            results.append(f(*(_matrix(a, index) for a in stacks)))
        except ValueError as error:
            raise with_index(error, index) from None
    return results


def _matrix(a: Any, index: tuple[int, ...]) -> Any:
    """The matrix at this index of a stack that `a` is broadcast to."""
    leading = a.shape[:-2]
    if not leading:
        return a
    own = index[len(index) - len(leading) :]
    return a[(*(i % size for i, size in zip(own, leading, strict=True)), ...)]


def with_index(error: ValueError, index: tuple[int, ...]) -> ValueError:
    if index:
        error.args = (f"In matrix {index} of the stack: {error}",)
    return error


def assembled(backend: Backend, results: list[Array], batch: tuple[int, ...]) -> Array:
    """One array from what `each` gave."""
    if not batch:
        return results[0]
    checks.some_matrices(batch)
    if len({tuple(result.shape) for result in results}) > 1:
        raise ValueError(UNEQUAL_RANKS)
    return backend.xp.reshape(backend.xp.stack(results), (*batch, *results[0].shape))


def assembled_parts(
    backend: Backend, results: list[tuple[Array, ...]], batch: tuple[int, ...]
) -> tuple[Array, ...]:
    """The same for tuples, such as (U, s, Vh)."""
    return tuple(assembled(backend, list(parts), batch) for parts in zip(*results, strict=True))


def integers(backend: Backend, values: list[Any], batch: tuple[int, ...]) -> Array:
    return backend.constant(np.array(list(map(int, values)), np.intp).reshape(batch), None)
