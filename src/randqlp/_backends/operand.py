"""The matrix being factored, as the routes see it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from randqlp._backends.algebra import Algebra
from randqlp._backends.numpy_algebra import NUMPY
from randqlp._kernels import arrays, lapack, threads
from randqlp._support import memory
from randqlp._support.types import Array, NDArray

_LOW_RANK_REMEDY = "Pass rank= or tol= (--rank, --tol) for a low-rank approximation."

# The Gram matrix is built from products with this many columns of the identity at a time.
_GRAM_COLUMNS = 64


class Residual(NamedTuple):
    """A Frobenius norm, and a value that it is safely below. They differ for an estimate."""

    value: Array
    bound: Array


class Core(NamedTuple):
    """A = left matrix right^H, with `matrix` in memory and None for an identity."""

    matrix: NDArray
    disposable: bool
    left: Array | None = None
    right: Array | None = None


class Operand(ABC):
    """A matrix that can be multiplied by blocks of its `algebra`."""

    algebra: Algebra = NUMPY

    #: Whether A is in memory in full, so that the tuned route may copy it.
    is_dense = False

    #: Whether the cost of a product grows with its width from the first column on.
    prefers_narrow = False

    #: Whether `gram` is worth its passes over A.
    offers_gram = True

    def __init__(self, shape: tuple[int, int], dtype: Any) -> None:
        self.shape = shape
        self.dtype = dtype

    @abstractmethod
    def multiply(self, x: Array) -> Array:
        """A x."""

    @abstractmethod
    def adjoint_multiply(self, y: Array) -> Array:
        """A^H y."""

    @abstractmethod
    def norm(self) -> float | None:
        """The Frobenius norm, or None if the entries cannot be seen."""

    @abstractmethod
    def residual(self, left: Array, right: Array) -> Residual:
        """The Frobenius norm of A - left right^H, without cancellation."""

    def error_of(self, Q: Array, L: Array, P: Array) -> Residual:
        """The Frobenius norm of A - Q L P^H, measured against A itself."""
        return self.residual(Q, self.algebra.matmul(P, self.algebra.adjoint(L)))

    def random(self, columns: int, rng: np.random.Generator, *, gaussian: bool) -> Array:
        """A random block for `adjoint_multiply`."""
        return self.algebra.random(self.shape[0], columns, self.dtype, rng, gaussian=gaussian)

    def core(self) -> Core | None:
        """What the tuned route should factor, or None if it must go by products."""
        return None

    def gram(self) -> NDArray:
        """A positive multiple of A^H A, or of A A^H if that is smaller."""
        m, n = self.shape
        products: list[Callable[[Array], Array]] = [self.multiply, self.adjoint_multiply]
        there, back = products if m >= n else products[::-1]
        size = min(m, n)
        gram = np.empty((size, size), self.dtype)
        scales = np.ones(size)
        for part in threads.spans(size, _GRAM_COLUMNS):
            image = there(np.eye(size, part.stop - part.start, -part.start, self.dtype))
            scales[part] = scale = arrays.norm(image)
            arrays.times_power_of_two(image, -math.frexp(scale)[1])
            gram[:, part] = back(image)
        top = math.frexp(scales.max())[1]
        for part in threads.spans(size, _GRAM_COLUMNS):
            arrays.times_power_of_two(gram[:, part], math.frexp(scales[part.start])[1] - 2 * top)
        return gram

    def require_room(self, width: int | None = None) -> None:
        """Refuse a factorization of this width, or a full one, that cannot be held."""
        m, n = self.shape
        r, size = min(m, n), np.dtype(self.dtype).itemsize
        if width is None:
            need, what, remedy = (m * n + 2 * r * r) * size, "A full", _LOW_RANK_REMEDY
        else:
            need, what = 3 * (m + n) * width * size, f"A width-{width}"
            remedy = "Ask for a lower rank= or a larger tol=, or pass a Dask array."
        memory.require(need, f"{what} factorization of a {m} x {n} matrix", remedy)
        if max(m, n) > lapack.MAX_DIMENSION:
            raise memory.TooLargeError(
                f"A {m} x {n} matrix is past LAPACK's limit of {lapack.MAX_DIMENSION} rows or "
                f"columns (and needs {memory.format_bytes(need)} of memory). "
                "Pass it as a Dask array, with rank= or tol=."
            )


def probed(residual: NDArray) -> Residual:
    """Estimate a Frobenius norm from the product with normal probes of variance one.

    The bound is four standard errors above the estimate of its square.
    """
    norms = arrays.column_norms(residual)
    if (largest := norms.max(initial=0)) == 0:
        return Residual(0.0, 0.0)
    squares = (norms / largest) ** 2
    error = squares.std(ddof=1) / math.sqrt(len(squares))
    return Residual(
        largest * math.sqrt(squares.mean()), largest * math.sqrt(squares.mean() + 4 * error)
    )
