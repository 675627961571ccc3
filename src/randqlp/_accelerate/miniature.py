"""Asking the original function what its results look like, by a call on a tiny matrix.

Containers, dtypes and memory order differ between versions of NumPy and SciPy, and so do the
arguments that they refuse or warn of. None of those depends on the size of the matrix.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._kernels import arrays
from randqlp._support.types import NDArray

# A short side of 4 and a rank of 2 give every basis two columns, so that it has a memory order.
_SIDE = 4
_RANK = 2


def result(original: Callable[..., Any], call: inspect.BoundArguments) -> Any:
    """What `original` returns when the matrix of this call, and any `b`, is replaced."""
    name, a = next(iter(call.arguments.items()))
    m, n = a.shape[-2:]
    rows = _SIDE + (m > n)
    columns = _SIDE + (n > m)
    batch = [min(size, 2) for size in a.shape[:-2]]
    tiny = {name: _zeros_like(a, (*batch, rows, columns))}
    tiny[name][..., range(_RANK), range(_RANK)] = 1
    if "b" in call.arguments:
        b = call.arguments["b"]
        tiny["b"] = _zeros_like(b, (rows, 2)[: b.ndim])
    replaced = inspect.BoundArguments(call.signature, call.arguments | tiny)
    return original(*replaced.args, **replaced.kwargs)


def _zeros_like(a: Any, shape: tuple[int, ...]) -> NDArray:
    """`a` is an array or a pandas table, of which only the first rows are converted."""
    return np.zeros_like(np.asarray(getattr(a, "iloc", a)[:2]), shape=shape)


def like(model: Any, answer: Any) -> Any:
    """`answer` in the model's container, with its matrices in the model's dtype and order."""
    if isinstance(model, tuple | list):
        parts = [like(*pair) for pair in zip(model, answer, strict=True)]
        return getattr(type(model), "_make", type(model))(parts)
    if np.ndim(answer) < 2:
        return answer
    is_c = answer.flags.c_contiguous and model.flags.c_contiguous
    is_f = answer.flags.f_contiguous and model.flags.f_contiguous
    if model.dtype == answer.dtype and (is_c or is_f):
        return answer
    copy = np.empty_like(model, shape=answer.shape)
    if copy.dtype == answer.dtype and copy.strides == answer.strides:
        return answer
    if answer.ndim == 2:
        return arrays.copy_into(copy, answer)
    copy[...] = answer
    return copy
