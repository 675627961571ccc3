"""The dense linear algebra that an array library provides, and orthonormal bases in it."""

import contextlib
import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from randqlp._support import checks
from randqlp._support.types import Array, NDArray

#: Unitary matrices, in whatever form the backend made them, each with the first column it acts on.
Rotations = tuple[tuple[Any, int], ...]

#: The three factors of an SVD.
Triplets = tuple[Array, Array, Array]

# Single precision has 24 bits. Every larger number in it is an integer, and may have been rounded.
_LARGEST_WHOLE = 2.0**24


class Kind(enum.Enum):
    """What a matrix is, as far as the choice of a method goes. `select.kind` tells."""

    DENSE = "an array in this process's memory"
    STACK = "several of those, as one array"
    SPARSE = "a SciPy sparse matrix"
    STORED = "an array on disk, which is read a block at a time"
    OPERATOR = "an object that gives only products"
    DEVICE = "an array of another library, which may be on a device or be traced"
    CLUSTER = "a Dask array"

    @property
    def is_array(self) -> bool:
        """Whether all its entries are at hand, in this process or on its device."""
        return self in (Kind.DENSE, Kind.STACK, Kind.DEVICE)


class Basis(Protocol):
    """`width` orthonormal columns, as the leading part of a square orthogonal matrix."""

    rows: int
    width: int

    def matrix(self) -> Array:
        """The basis as an array. It may be the stored one."""

    def columns(self, start: int, stop: int) -> Array:
        """A new array of these columns. Those past `width` complete the basis."""

    def apply(self, x: Array) -> Array:
        """The first ``len(x)`` columns times `x`."""

    def project(self, x: Array) -> Array:
        """The adjoint of the basis times `x`."""


class Backend(ABC):
    """Operations on the dense blocks that the methods and the result work with."""

    #: The array API namespace of small matrices.
    xp: Any

    #: Of the matrices that it takes in place of A.
    kind = Kind.DEVICE

    #: Whether looking at a value is free. On a device it waits, and in a trace it fails.
    values_on_host = True

    #: Whether arrays take up this process's memory, so that we must check for room.
    uses_host_memory = False

    def register(self, container: type, flatten: Any, unflatten: Any) -> None:  # noqa: B027
        """Tell a library that traces functions how to see into a container of arrays."""

    def working(self) -> contextlib.AbstractContextManager[Any]:
        """A context for all work: on the right device, at full precision whatever is set."""
        return contextlib.nullcontext()

    def on_one_thread(self) -> contextlib.AbstractContextManager[Any]:
        """A context for products that are too small to be worth waking threads for."""
        return contextlib.nullcontext()

    def is_traced(self, x: Array) -> bool:
        """Whether a derivative or a compiled function is being made of what is done to `x`."""
        return False

    def is_known(self, x: Array) -> bool:
        """Whether the values of `x` exist yet."""
        return True

    def is_constant(self, x: Array) -> bool:
        """Whether the steps that are taken on `x` may depend on its values in any way."""
        return not self.is_traced(x)

    def anywhere(self, condition: Array) -> bool:
        """Whether `condition` holds somewhere, or may do once its values are known."""
        if isinstance(condition, bool):
            return condition
        return not self.is_known(condition) or bool(self.xp.any(condition))

    def once_known(self, report: Callable[[NDArray], None], x: Array) -> None:
        """Call `report` on a small array: now, or when a compiled function runs."""
        report(self.to_numpy(x))

    def detached(self, x: Array) -> Array:
        """`x` as a constant."""
        return x

    def for_derivatives(self, x: Array) -> "Backend | None":
        """The backend that can differentiate in `x`, if `x` is traced."""
        return self if self.is_traced(x) else None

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

    def publish_small(self, x: Array) -> Array:
        """The same, but never lazy. As in NumPy, an array with no axes becomes a scalar."""
        x = self.local(self.publish(x))
        return x[()] if isinstance(x, np.ndarray) and not x.ndim else x

    def local(self, x: Array) -> Array:
        """`x` in this process's memory."""
        return x

    def host(self, x: Array) -> NDArray:
        """A real vector as NumPy doubles, to decide by. Never used on a matrix."""
        return np.array(x.tolist(), np.float64)

    def number(self, x: Array) -> float:
        """A real scalar, to decide by."""
        if isinstance(x, float):
            return x
        return float(self.host(self.xp.reshape(x, (1,)))[0])

    def to_numpy(self, x: Array) -> NDArray:
        """A factor as a NumPy array, to be saved."""
        return np.asarray(self.local(x))

    @abstractmethod
    def constant(self, x: NDArray, dtype: Any) -> Array:
        """A small NumPy array as one of ours. Indices have no `dtype`."""

    def per_matrix(self, level: Any, dtype: Any) -> Any:
        """A number, or an array with one for each matrix of a stack, to meet a vector of each."""
        if isinstance(level, np.ndarray):
            return self.constant(level[..., None], dtype)
        return level if isinstance(level, float) else level[..., None]

    # Types and new arrays

    @abstractmethod
    def working_dtype(self, dtype: Any, name: str, exact: Any = None) -> Any:
        """The type to work in. Integers become `exact`, or else the widest real type."""

    def cast(self, x: Array, dtype: Any) -> Array:
        return self.xp.astype(x, dtype, copy=False)

    def double(self, dtype: Any) -> Any:
        """`dtype` in double precision, where the device has it."""
        return self.xp.result_type(dtype, self.working_dtype(self.xp.int32, "a"))

    def real_dtype(self, dtype: Any) -> Any:
        return self.xp.float32 if self.eps(dtype) > 1e-10 else self.xp.float64

    def eps(self, dtype: Any) -> float:
        return float(self.xp.finfo(dtype).eps)

    def is_complex(self, dtype: Any) -> bool:
        return bool(self.xp.isdtype(dtype, "complex floating"))

    def eye(self, rows: int, columns: int, dtype: Any) -> Array:
        return np.eye(rows, columns, dtype=dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return np.zeros(shape, dtype)

    @abstractmethod
    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        """Independent entries whose columns have norm near one; normal if `gaussian`."""

    @abstractmethod
    def sketch(self, B: Array, dtype: Any, rng: np.random.Generator) -> Array:
        """S B in `dtype`, for a random S of about 2 n rows that keeps each ||B x|| roughly."""

    # Products

    def conj(self, a: Array) -> Array:
        return self.xp.conj(a) if self.is_complex(a.dtype) else a

    def transposed(self, a: Array) -> Array:
        """The arrays of CuPy 13 have no `mT`."""
        return a.T if a.ndim == 2 else self.xp.matrix_transpose(a)

    def adjoint(self, a: Array) -> Array:
        return self.transposed(self.conj(a))

    def matmul(self, a: Array, b: Array) -> Array:
        return a @ b

    def adjoint_matmul(self, a: Array, b: Array) -> Array:
        """a^H b."""
        return self.adjoint(a) @ b

    def project_out(self, basis: Array, x: Array) -> Array:
        """`x` less its part in the span of the orthonormal `basis`."""
        if 0 in (basis.shape[-1], x.shape[-1]):
            return x
        return x - self.matmul(basis, self.adjoint_matmul(basis, x))

    def gram(self, y: Array, dtype: Any) -> Array:
        """y^H y, worked in `dtype`."""
        y = self.cast(y, dtype)
        return self.adjoint_matmul(y, y)

    def diagonal_matrix(self, d: Array) -> Array:
        return self.eye(d.shape[0], d.shape[0], d.dtype) * d

    def join(self, parts: list[Array]) -> Array:
        """The blocks side by side, as a new array."""
        return self.xp.concat(parts, axis=1)

    def column_norms(self, a: Array) -> Array:
        """The 2-norm of each column of a matrix or a stack, safe from overflow."""
        xp = self.xp
        magnitudes = xp.abs(a)
        if a.shape[-2] == 0:
            return xp.sum(magnitudes, axis=-2)
        scale = self.detached(xp.max(magnitudes, axis=-2, keepdims=True))
        # Ones stand in for a column of zeros, whose norm has no derivative.
        zero = scale == 0
        ones = xp.ones_like(scale)
        unit = xp.where(zero, ones, magnitudes / xp.where(zero, ones, scale))
        return scale[..., 0, :] * xp.linalg.vector_norm(unit, axis=-2)

    def row_norms(self, a: Array) -> Array:
        return self.column_norms(self.transposed(a))

    def is_integer(self, x: Array) -> Array:
        """Which entries are integers that even single precision holds exactly."""
        xp = self.xp
        if self.is_complex(x.dtype):
            return self.is_integer(xp.real(x)) & self.is_integer(xp.imag(x))
        return (x == xp.round(x)) & (xp.abs(x) <= _LARGEST_WHOLE)

    def integer_columns(self, a: Array) -> Array:
        """Which columns of a matrix or a stack hold only such numbers."""
        return self.local(self.xp.all(self.is_integer(a), axis=-2))

    def lower_triangle(self, a: Array) -> Array:
        return self.xp.tril(a)

    def norm(self, a: Array) -> Array:
        """The Frobenius norm, as a scalar of the library."""
        return self.column_norms(self.column_norms(a)[:, None])[0]

    def is_uneven(self, norms: Array, spread: float) -> bool:
        """Whether those of `norms` that are not zero lie further apart than `spread`."""
        if not norms.shape[-1]:
            return False
        return self.anywhere((norms > 0) & (norms < self.largest(norms) / spread))

    def largest(self, norms: Array) -> Array:
        """The largest along the last axis, which is kept."""
        return self.xp.max(norms, axis=-1, keepdims=True)

    def largest_entries(self, v: Array) -> Array:
        """The entry of largest magnitude in each column, as a row. In a tie, it is the first."""
        xp = self.xp
        magnitudes = xp.abs(v)
        least = (1 - self.tie(v.dtype)) * xp.max(magnitudes, axis=-2, keepdims=True)
        first = xp.argmax(xp.astype(magnitudes >= least, xp.int8), axis=-2, keepdims=True)
        return xp.take_along_axis(v, first, axis=-2)

    def tie(self, dtype: Any) -> float:
        """Entries of a singular vector that are relatively this close may differ by roundoff alone.

        Their error is eps sigma_1 over the gap to the next value. A column and its complement, or
        the crests of a wave, tie exactly.
        """
        return max(1e-8, 100 * self.eps(dtype))

    # Factorizations

    @abstractmethod
    def qr(self, y: Array) -> tuple[Array, Array]:
        """The thin QR of a tall block, with a real, non-negative diagonal in R."""

    def lazy_qr(self, y: Array) -> tuple[Basis, Array]:
        """The same, for a Q that may only ever be applied."""
        q, r = self.qr(y)
        return Explicit(self, q), r

    def well_conditioned(self, y: Array) -> Array:
        """A well-conditioned basis whose leading columns span the leading columns of `y`."""
        return self.qr(y)[0]

    def qr_of_graded(self, y: Array) -> tuple[Array, Array]:
        """Like `qr`, for a block that is likely well conditioned once its columns are scaled."""
        return self.qr(y)

    def basis(self, y: Array) -> tuple[Basis, Array]:
        """Like `qr`, for a Q that will only be applied."""
        q, r = self.qr(y)
        return Explicit(self, q), r

    def householder_qr(self, y: Array, dtype: Any) -> tuple[Basis, Array]:
        """Like `basis`, worked in `dtype`, and with any signs."""
        return self.basis(self.cast(y, dtype))

    @abstractmethod
    def cholesky(self, G: Array) -> Array | None:
        """The upper triangular R with R^H R = G, or None if there is none."""

    def cholesky_solve(self, R: Array, b: Array) -> Array:
        """(R^H R)^-1 b."""
        y = self.substitute(R, b, lower=False, adjoint=True)
        return self.solve_triangular(R, y, lower=False)

    def triangular_inverse(self, R: Array) -> Array:
        """That of an upper triangle."""
        return self.solve_triangular(R, self.eye(R.shape[0], R.shape[0], R.dtype), lower=False)

    def sorted_qr(self, y: Array) -> tuple[Array, Array]:
        """The thin QR of a matrix or a stack, taken with the longest rows first."""
        xp = self.xp
        order = xp.broadcast_to(xp.argsort(-self.row_norms(y), axis=-1)[..., None], y.shape)
        Q, R = self.library_qr(xp.take_along_axis(y, order, axis=-2))
        return xp.take_along_axis(Q, xp.argsort(order, axis=-2), axis=-2), R

    def pivoted_qr(self, y: Array) -> tuple[Array, Array, Array]:
        """Q, R and an orthogonal W with y W = Q R, and a small backward error in each row.

        That takes the longest rows first and pivoted columns (Powell and Reid; Cox and Higham).
        Where a library cannot pivot, W is random and orthogonal, after which any order will do.
        """
        W = np.linalg.qr(checks.generator(0).standard_normal((y.shape[-1],) * 2)).Q
        W = self.constant(W, y.dtype)
        return *self.sorted_qr(self.matmul(y, W)), W

    def qr_update(
        self, T: Array, B: Array, S: Array, *, lower: bool, overwrite: bool = False
    ) -> tuple[Any, Array, Array, Array]:
        """Z, T', C and S' with ``[[T, 0], [B, S]] = Z [[T', C], [0, S']]``, for `rotated`.

        Z is unitary. T and T' are both lower or both upper triangular. With `overwrite`, T has
        zeros in its other half, and its memory may be used for T'.
        """
        xp = self.xp
        n = T.shape[0]
        lead = xp.concat([xp.tril(T) if lower else xp.triu(T), B], axis=0)
        Z, R = self.complete_qr(xp.flip(lead, axis=1) if lower else lead)
        if lower:
            Z = self.join([xp.flip(Z[:, :n], axis=1), Z[:, n:]])
            R = xp.flip(R, axis=(0, 1))
        rest = self.adjoint_matmul(Z[n:, :], S)
        return Z, R, rest[:n, :], rest[n:, :]

    def complete_qr(self, y: Array) -> tuple[Any, Array]:
        """A square Q, for `rotated`, and a square R."""
        Q, R = self.xp.linalg.qr(y, mode="complete")
        return Q, R[: y.shape[1], :]

    def rotated(self, basis: Basis, rotations: Rotations, dtype: Any) -> Basis:
        """`basis` times each unitary Z in turn, in its columns from Z's `start` on."""
        if not rotations:
            return basis
        Q = self.eye(basis.width, basis.width, dtype)
        for Z, start in rotations:
            stop = start + Z.shape[0]
            Q = self.join([Q[:, :start], Q[:, start:stop] @ Z, Q[:, stop:]])
        return Product(self, basis, Explicit(self, Q))

    def complement(self, q: Array, start: int, stop: int) -> Array:
        """These columns of a square orthogonal matrix that begins with `q`."""
        return self.xp.linalg.qr(q, mode="complete")[0][..., start:stop]

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """The thin SVD, as U, S and Vh. Its small values are right only beside the largest."""
        return self.library_svd(a, full=False)

    def singular_values(self, a: Array) -> Array:
        """Its values alone."""
        return self.library_svdvals(a)

    def eigh(self, G: Array) -> tuple[Array, Array]:
        """The eigenvalues of a Hermitian matrix, largest first, and its eigenvectors.

        As in JAX, the values are NaN if the routine does not converge.
        """
        try:
            values, vectors = self.xp.linalg.eigh(G)
        except np.linalg.LinAlgError:
            return self.xp.real(G[0, :]) * np.nan, G
        return self.xp.flip(values, axis=0), self.xp.flip(vectors, axis=1)

    def library_svd(self, a: Array, *, full: bool) -> tuple[Array, Array, Array]:
        """The SVD of a matrix or a stack, by the library's most accurate routine."""
        return tuple(self.xp.linalg.svd(a, full_matrices=full))

    def library_qr(self, a: Array) -> tuple[Array, Array]:
        """The thin QR of a matrix or a stack, with signs as they fall."""
        return tuple(self.xp.linalg.qr(a))

    def library_svdvals(self, a: Array) -> Array:
        """The singular values alone."""
        return self.xp.linalg.svdvals(a)

    def svdvals(self, blocks: list[Array]) -> list[Array]:
        """The singular values of each block."""
        return [self.library_svdvals(block) for block in blocks]

    @abstractmethod
    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array: ...

    def substitute(self, t: Array, b: Array, *, lower: bool, adjoint: bool) -> Array:
        """t^-1 b, or t^-H b, by forward or back substitution with the triangular `t`."""
        if not adjoint:
            return self.solve_triangular(t, b, lower=lower)
        return self.conj(self.solve_triangular(self.transposed(t), self.conj(b), lower=not lower))

    @abstractmethod
    def pivots(self, v: Array) -> NDArray:
        """As many well-conditioned rows of the orthonormal `v` as it has columns."""


class Explicit:
    """A basis that is held as an array."""

    def __init__(self, backend: Backend, q: Array) -> None:
        self._backend = backend
        self._q = q
        # While it traces, JAX rebuilds a result around placeholders that have no shape.
        self.rows, self.width = map(int, getattr(q, "shape", (0, 0)))

    def matrix(self) -> Array:
        return self._q

    def columns(self, start: int, stop: int) -> Array:
        parts = [self._q[:, min(start, self.width) : min(stop, self.width)]]
        if stop > max(start, self.width):
            parts.append(self._backend.complement(self._q, max(start, self.width), stop))
        return self._backend.join(parts)

    def apply(self, x: Array) -> Array:
        return self._backend.matmul(self._q[:, : x.shape[0]], x)

    def project(self, x: Array) -> Array:
        return self._backend.adjoint_matmul(self._q, x)

    def completed(self) -> Basis:
        return Explicit(self._backend, self.columns(0, self.rows))


class Product:
    """The basis `outer`, turned by the square `inner`."""

    def __init__(self, backend: Backend, outer: Basis, inner: Basis) -> None:
        self._backend = backend
        self._outer = outer
        self._inner = inner
        self.rows = outer.rows
        self.width = outer.width

    def matrix(self) -> Array:
        return self.columns(0, self.width)

    def columns(self, start: int, stop: int) -> Array:
        turned = self._inner.columns(min(start, self.width), min(stop, self.width))
        if stop <= self.width:
            return self._outer.apply(turned)
        rest = self._outer.columns(max(start, self.width), stop)
        return self._backend.join([self._outer.apply(turned), rest])

    def apply(self, x: Array) -> Array:
        return self._outer.apply(self._inner.apply(x))

    def project(self, x: Array) -> Array:
        return self._inner.project(self._backend.local(self._outer.project(x)))
