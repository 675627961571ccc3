"""Stacks of matrices: small ones in one batched SVD, large ones one at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._algebras.portable import PortableAlgebra
from randqlp._factors.cutoff import Cutoff
from randqlp._support import checks
from randqlp._support.types import Array

# Up to this short side, a batched SVD is as quick as the stages on one matrix after another.
_BATCHED = 64

# On a device the SVD is one call, and a factorization is dozens.
_BATCHED_ON_DEVICE = 256

_UNEQUAL_RANKS = (
    "The matrices differ in rank, so their bases cannot be stacked. Pass one at a time."
)


def is_batched(algebra: Algebra, a: Array, *others: Any) -> bool:
    """Whether `a` goes through one SVD. That also serves where no value can be looked at."""
    if isinstance(algebra, PortableAlgebra):
        small = a.ndim > 2 or min(a.shape) <= _BATCHED_ON_DEVICE
        return (small or not all(map(algebra.is_known, (a, *others)))) and 0 not in a.shape[-2:]
    return type(a) is np.ndarray and a.ndim > 2 and 0 < min(a.shape[-2:]) <= _BATCHED


def require_finite(algebra: Algebra, a: Array, name: str, check: bool = True) -> None:
    """Raise at an inf or a NaN, and say which matrix holds it."""
    xp = algebra.xp
    if (check or algebra.free_to_read) and algebra.is_known(a) and not bool(xp.all(xp.isfinite(a))):
        index = tuple(int(axis[0]) for axis in xp.nonzero(~xp.isfinite(a)))
        error = checks.not_finite(name, math.nan if xp.isnan(a[index]) else math.inf, index[-2:])
        raise _placed(error, index[:-2])


def anywhere(algebra: Algebra, condition: Array) -> bool:
    """Whether `condition` holds somewhere, or may do once its values are known."""
    return not algebra.is_known(condition) or bool(algebra.xp.any(condition))


def column_weights(algebra: Algebra, a: Array, even: float) -> tuple[Array, Array, Array]:
    """`units.of` for a stack: what to multiply the columns by, the inverse, and where it is needed.

    Both are zero for a column that does not count, and one for a matrix whose columns are alike.
    """
    xp, sizes = algebra.xp, algebra.xp.abs(a)
    top = xp.max(sizes, axis=(-2, -1), keepdims=True)
    norms = xp.linalg.vector_norm(sizes / xp.where(top > 0, top, xp.ones_like(top)), axis=-2)
    largest, ones = xp.max(norms, axis=-1, keepdims=True), xp.ones_like(norms)
    uneven = xp.any((norms > 0) & (norms * even < largest), axis=-1)
    counted = (norms > algebra.eps(a.dtype) * largest) | ~uneven[..., None]
    powers = 2.0 ** xp.round(xp.log2(xp.where(counted & uneven[..., None], norms, ones)))
    return xp.where(counted, 1 / powers, 0 * ones), xp.where(counted, powers, 0 * ones), uneven


class Batched:
    """The truncated SVDs of a stack, in any array library. The cutoff may hold arrays."""

    def __init__(self, algebra: Algebra, a: Array, cutoff: Cutoff) -> None:
        self._algebra, self._xp, self._a, self._cutoff = algebra, algebra.xp, a, cutoff

    def _level(self, x: Any, dtype: Any) -> Any:
        if isinstance(x, np.ndarray):
            return self._algebra.constant(x[..., None], dtype)
        return x if isinstance(x, float) else x[..., None]

    def _kept(self, s: Array) -> Array:
        """`Cutoff.count`, as a mask."""
        xp, cutoff, largest = self._xp, self._cutoff, s[..., :1]
        if self._algebra.free_to_read and largest.max(initial=0) == math.inf:
            checks.representable(math.inf, s.dtype)
        atol, rtol = (self._level(x, s.dtype) for x in cutoff[:2])
        kept = s > atol + rtol * largest
        if cutoff.floor == math.inf:
            return kept
        before = xp.concat([largest, s[..., :-1]], axis=-1)
        kept = kept | ((s > cutoff.floor * largest) & (s > before / cutoff.cliff))
        return xp.cumulative_sum(xp.astype(~kept, xp.int32), axis=-1) == 0

    def rank(self) -> Array:
        s = self._algebra.library_svdvals(self._a)
        return self._counted(self._kept(s), s)

    def _counted(self, kept: Array, s: Array) -> Array:
        """Where no error can be raised, a matrix that is not finite gets the rank -1."""
        xp = self._xp
        ranks = xp.count_nonzero(kept, axis=-1)
        return ranks if self._algebra.is_known(s) else xp.where(xp.isfinite(s[..., 0]), ranks, -1)

    @functools.cached_property
    def svd(self) -> tuple[Array, Array, Array, Array]:
        """U, s, V, and which of the values are kept."""
        U, s, Vh = self._algebra.library_svd(self._a, full=False)
        return U, s, self._algebra.conj(Vh.mT), self._kept(s)

    def ranks_of_svd(self) -> Array:
        return self._counted(self.svd[3], self.svd[1])

    def over_values(self, x: Array) -> Array:
        """The rows of `x` divided by the kept singular values, and the other rows as zeros."""
        xp, (_, s, _, kept) = self._xp, self.svd
        return x / xp.where(kept, s, xp.full_like(s, math.inf))[..., None]

    def pinv(self) -> Array:
        U, _, V, _ = self.svd
        return V @ self.over_values(self._algebra.conj(U.mT))

    def column_space(self) -> Array:
        return self.svd[0][..., : self._common_rank(self.svd[3])]

    def null_space(self) -> Array:
        m, n = self._a.shape[-2:]
        _, s, Vh = self._algebra.library_svd(self._a, full=m < n)
        return self._algebra.conj(Vh[..., self._common_rank(self._kept(s)) :, :].mT)

    def _common_rank(self, kept: Array) -> int:
        xp = self._xp
        _require_some(tuple(kept.shape[:-1]))
        ranks = xp.count_nonzero(kept, axis=-1)
        if not self._algebra.is_known(ranks):
            self._algebra.host(ranks)  # which explains why a shape cannot depend on them
        if int(xp.min(ranks)) != int(xp.max(ranks)):
            raise ValueError(_UNEQUAL_RANKS)
        return int(xp.min(ranks))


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


def _require_some(batch: tuple[int, ...]) -> None:
    if 0 in batch:
        raise ValueError(f"The stack is empty: its leading shape is {batch}.")


def assembled(algebra: Algebra, results: list[Array], batch: tuple[int, ...]) -> Array:
    if not batch:
        return results[0]
    _require_some(batch)
    if len({tuple(each.shape) for each in results}) > 1:
        raise ValueError(_UNEQUAL_RANKS)
    return algebra.xp.reshape(algebra.xp.stack(results), (*batch, *results[0].shape))


def integers(algebra: Algebra, values: list[int], batch: tuple[int, ...]) -> Array:
    return algebra.constant(np.array(values, np.intp).reshape(batch), None)
