"""Stacks of matrices, taken one at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.numpy import NUMPY
from randqlp._support.types import Array


def _matrix(a: Any, index: tuple[int, ...]) -> Any:
    """The matrix at this place of a stack that `a` is broadcast to."""
    leading = a.shape[:-2]
    if not leading:
        return a
    own = index[len(index) - len(leading) :]
    return a[(*(i % size for i, size in zip(own, leading, strict=True)), ...)]


def each(f: Callable[..., Any], batch: tuple[int, ...], *stacks: Any) -> list[Any]:
    """Call `f` on the matrices at each place. An error says which place it is about."""
    results = []
    for index in np.ndindex(batch):
        try:
            results.append(f(*(_matrix(a, index) for a in stacks)))
        except ValueError as error:
            if index:
                error.args = (f"In matrix {index} of the stack: {error}",)
            raise
    return results


def assembled(algebra: Algebra, results: list[Array], batch: tuple[int, ...]) -> Array:
    if 0 in batch:
        raise ValueError(f"The stack is empty: its leading shape is {batch}.")
    if not batch:
        return results[0]
    if len({tuple(each.shape) for each in results}) > 1:
        raise ValueError(
            "The matrices differ in rank, so their bases cannot be stacked. Pass one at a time."
        )
    return algebra.xp.reshape(algebra.xp.stack(results), (*batch, *results[0].shape))


def integers(algebra: Algebra, values: list[int], batch: tuple[int, ...]) -> Any:
    array = np.array(values, np.intp).reshape(batch)
    return array[()] if algebra is NUMPY else algebra.constant(array, None)
