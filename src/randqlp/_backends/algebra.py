"""The dense linear algebra that an array library provides, and orthonormal bases in it."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from randqlp._support.types import Array, NDArray


class Basis(Protocol):
    """`width` orthonormal columns, as the leading part of a square orthogonal matrix."""

    @property
    def rows(self) -> int: ...

    @property
    def width(self) -> int: ...

    def matrix(self) -> Array:
        """The basis as an array. It may be the stored one."""

    def columns(self, start: int, stop: int) -> Array:
        """A new array of these columns. Those past `width` complete the basis."""

    def apply(self, x: Array) -> Array:
        """The first ``len(x)`` columns times `x`."""

    def project(self, x: Array) -> Array:
        """The adjoint of the basis times `x`."""


class Algebra(ABC):
    """Operations on the dense blocks that the routes and the result work with."""

    #: The array API namespace of small matrices.
    xp: Any

    #: Whether a fixed-rank run must not look at values: they are on a device, or traced.
    fixed_schedule = False

    #: Whether results must be made known to JAX as containers of arrays.
    has_pytrees = False

    # Between the caller's arrays, ours and the host's

    @abstractmethod
    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        """A caller's array, checked to be numeric and finite. Integers become `dtype`, if given."""

    def adopt(self, x: Array) -> Array:
        """The inverse of `publish`."""
        return x

    def publish(self, x: Array) -> Array:
        """One of our arrays, as the type that the caller brought."""
        return x

    def publish_vector(self, x: Array) -> Array:
        """Like `publish`, for a short vector of values or indices."""
        return self.publish(x)

    def local(self, x: Array) -> Array:
        """`x` in this process's memory."""
        return x

    @abstractmethod
    def host(self, x: Array) -> NDArray:
        """A real vector as NumPy doubles, to decide by. Never used on a matrix."""

    def scalar(self, x: Array) -> float:
        """A real scalar, to decide by."""
        return x if isinstance(x, float) else float(self.host(self.xp.reshape(x, (1,)))[0])

    @abstractmethod
    def to_numpy(self, x: Array) -> NDArray:
        """A factor as a NumPy array, to be saved."""

    @abstractmethod
    def constant(self, x: NDArray, dtype: Any) -> Array:
        """A small NumPy array as one of ours. Indices have no `dtype`."""

    def require_room(self, entries: int, dtype: Any, what: str, remedy: str) -> None:  # noqa: B027
        """Refuse a result that cannot be held, if the library would not."""

    # Types and new arrays

    @abstractmethod
    def working_dtype(self, dtype: Any, name: str, exact: Any = None) -> Any:
        """The type to work in. Integers become `exact`, or else the widest real type."""

    def cast(self, x: Array, dtype: Any) -> Array:
        return self.xp.astype(x, dtype, copy=False)

    def real_dtype(self, dtype: Any) -> Any:
        return self.xp.float32 if self.eps(dtype) > 1e-10 else self.xp.float64

    def eps(self, dtype: Any) -> float:
        return float(self.xp.finfo(dtype).eps)

    def is_complex(self, dtype: Any) -> bool:
        return bool(self.xp.isdtype(dtype, "complex floating"))

    @abstractmethod
    def zeros(self, rows: int, columns: int, dtype: Any) -> Array: ...

    @abstractmethod
    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        """Independent entries whose columns have norm near one; normal if `gaussian`."""

    # Products

    def adjoint(self, a: Array) -> Array:
        return self.xp.conj(a).T if self.is_complex(a.dtype) else a.T

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def inner(self, a: Array, b: Array) -> Array:
        """a^H b."""
        return self.adjoint(a) @ b

    def join(self, blocks: list[Array]) -> Array:
        """The blocks side by side, as a new array."""
        return self.xp.concat(blocks, axis=1)

    @abstractmethod
    def column_norms(self, a: Array) -> Array:
        """The 2-norm of each column, safe from overflow."""

    def norm(self, a: Array) -> Array:
        """The Frobenius norm, as a scalar of the library."""
        return self.column_norms(self.column_norms(a)[:, None])[0]

    def largest_entries(self, v: Array) -> Array:
        """The entry of largest magnitude in each column, as a row."""
        xp = self.xp
        return xp.take_along_axis(v, xp.argmax(xp.abs(v), axis=0, keepdims=True), axis=0)

    def rephased(self, v: Array) -> tuple[Array, Array]:
        """`v` with each column's largest entry real and positive, and the phases taken out."""
        if 0 in v.shape:
            return v, self.constant(np.ones((1, v.shape[1])), v.dtype)
        xp, largest = self.xp, self.largest_entries(v)
        phases = largest / xp.abs(largest)
        if not self.is_complex(v.dtype):
            return v / phases, phases
        return xp.where(v == largest, self.cast(xp.abs(largest), v.dtype), v / phases), phases

    # Factorizations

    @abstractmethod
    def qr(self, y: Array) -> tuple[Array, Array]:
        """The thin QR of a tall block, with a real, non-negative diagonal in R."""

    def span(self, y: Array) -> Array:
        """A well-conditioned basis whose leading columns span the leading columns of `y`."""
        return self.qr(y)[0]

    def basis(self, y: Array) -> tuple[Basis, Array]:
        """Like `qr`, for a Q that will only be applied."""
        q, r = self.qr(y)
        return Explicit(self, q), r

    @abstractmethod
    def complement(self, q: Array, start: int, stop: int) -> Array:
        """These columns of a square orthogonal matrix that begins with `q`."""

    @abstractmethod
    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """The thin SVD, as U, S and Vh."""

    @abstractmethod
    def svdvals(self, blocks: list[Array]) -> list[Array]:
        """The singular values of each block."""

    @abstractmethod
    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array: ...

    @abstractmethod
    def pivots(self, v: Array) -> NDArray:
        """As many well-conditioned rows of the orthonormal `v` as it has columns."""


class Explicit:
    """A basis that is held as an array."""

    def __init__(self, algebra: Algebra, q: Array) -> None:
        self._algebra = algebra
        self._q = q

    @property
    def rows(self) -> int:
        return int(self._q.shape[0])

    @property
    def width(self) -> int:
        return int(self._q.shape[1])

    def matrix(self) -> Array:
        return self._q

    def columns(self, start: int, stop: int) -> Array:
        parts = [self._q[:, min(start, self.width) : min(stop, self.width)]]
        if stop > max(start, self.width):
            parts.append(self._algebra.complement(self._q, max(start, self.width), stop))
        return self._algebra.join(parts)

    def apply(self, x: Array) -> Array:
        return self._algebra.matmul(self._q[:, : x.shape[0]], x)

    def project(self, x: Array) -> Array:
        return self._algebra.inner(self._q, x)
