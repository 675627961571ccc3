"""The record that every method returns."""

from dataclasses import dataclass

from randqlp._backends.base import Backend, Basis, Explicit
from randqlp._backends.implicit import identity
from randqlp._qlp import estimates
from randqlp._support.caching import cached_property
from randqlp._support.types import Array, NDArray


@dataclass(frozen=True, eq=False)
class Factorization:
    """A = left T right^H + E, with orthonormal bases and an E of norm `residual`.

    In a finished factorization, these are Q, L and P.
    """

    backend: Backend
    left: Basis
    T: Array
    right: Basis
    residual: Array = 0.0

    #: Whether T has min(m, n) columns, and E is rounding error.
    complete: bool = False

    #: The QR that this was made from. The upper triangle of its T is R.
    qr: "Factorization | None" = None

    #: A copy of A, where it is so badly scaled that the factors lose what a solution needs.
    matrix: NDArray | None = None

    #: The norms of A's columns, if the factors are known to be accurate beside each of them.
    column_norms: NDArray | None = None

    #: Whether T is diagonal and falls, and each right vector's largest entry is real and positive.
    is_svd: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.rows, self.right.rows

    @property
    def eps(self) -> float:
        return self.backend.eps(self.T.dtype)

    @cached_property
    def local_T(self) -> Array:
        """T in this process's memory."""
        return self.backend.local(self.T)

    @cached_property
    def errors(self) -> Array:
        """The Frobenius error of keeping the first k columns of T, for each k."""
        return estimates.errors(self.backend, self.T, self.residual)

    def rows(self) -> Array:
        """T right^H, in this process's memory."""
        backend = self.backend
        return backend.adjoint(backend.local(self.right.apply(backend.adjoint(self.local_T))))

    def formed(self) -> tuple[Array, Array, Array]:
        return self.left.matrix(), self.T, self.right.matrix()


def explicit(
    backend: Backend, Q: Array, L: Array, P: Array, residual: Array = 0.0, complete: bool = False
) -> Factorization:
    """A factorization whose bases are already formed."""
    return Factorization(backend, Explicit(backend, Q), L, Explicit(backend, P), residual, complete)


def of_triplets(backend: Backend, U: Array, s: Array, V: Array, residual: Array) -> Factorization:
    """A truncated SVD, whose phases have been fixed."""
    L = backend.diagonal_matrix(backend.cast(s, U.dtype))
    return Factorization(
        backend, Explicit(backend, U), L, Explicit(backend, V), residual, is_svd=True
    )


def unfactored(backend: Backend, a: NDArray) -> Factorization:
    """A = I A I, for a matrix in memory."""
    return Factorization(backend, identity(len(a), a.dtype), a, identity(a.shape[1], a.dtype))
