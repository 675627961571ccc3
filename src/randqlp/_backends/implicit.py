"""Bases of NumPy arrays that are held as a product of reflectors and fast transforms."""

from dataclasses import dataclass

import numpy as np

from randqlp._backends.base import Rotations
from randqlp._kernels import arrays, subnormals
from randqlp._kernels.cholesky_step import Quotient
from randqlp._kernels.householder import Transform
from randqlp._support.types import DType, NDArray


class Implicit:
    """The product of `transforms`, left to right, with its columns scaled by `signs`.

    A transform smaller than `rows` acts on the leading rows.
    """

    def __init__(
        self, rows: int, transforms: list[Transform], signs: NDArray, dtype: DType
    ) -> None:
        self.rows = rows
        self.width = len(signs)
        self.dtype = dtype
        self.transforms = transforms
        self.signs = signs

    def matrix(self) -> NDArray:
        return self.columns(0, self.width)

    def columns(self, start: int, stop: int) -> NDArray:
        c = np.zeros((self.rows, stop - start), self.dtype, order="F")
        last = self.transforms[-1] if self.transforms else None
        if isinstance(last, Quotient) and (start, stop) == (0, self.width) == (0, last.size):
            return self._through_triangle(c, last)
        diagonal = np.ones(stop - start)
        diagonal[: max(self.width - start, 0)] = self.signs[start:stop]
        np.fill_diagonal(c[start:stop], diagonal)
        reach = 0
        with subnormals.flushed(self.rows * self.width):
            for position, transform in enumerate(self.transforms[::-1]):
                # Until a transform reaches them, later columns are still the identity's.
                reach = max(reach, transform.size)
                part = c[: transform.size, : max(reach - start, 0)]
                if part.size:
                    transform.apply(part, first=start if position == 0 else None)
        return c

    def _through_triangle(self, c: NDArray, last: Quotient) -> NDArray:
        with subnormals.flushed():
            last.begin(c)
            for position, transform in enumerate(self.transforms[-2::-1]):
                transform.apply(c[: transform.size], first=0 if position == 0 else None)
            last.finish(c, self.signs)
        return c

    def apply(self, x: NDArray) -> NDArray:
        c = np.zeros((self.rows, x.shape[1]), self.dtype, order="F")
        arrays.copy_into(c[: len(x)], x)
        c[: len(x)] *= self.signs[: len(x), None]
        for transform in self.transforms[::-1] if c.size else []:
            transform.apply(c[: transform.size])
        return c

    def project(self, x: NDArray) -> NDArray:
        c = arrays.column_major(x, self.dtype)
        for transform in self.transforms if c.size else []:
            transform.apply(c[: transform.size], adjoint=True)
        return c[: self.width] * self.signs[:, None]

    def leading(self, width: int) -> "Implicit":
        return Implicit(self.rows, self.transforms, self.signs[:width], self.dtype)

    def rotated(self, rotations: Rotations) -> "Implicit":
        """As `Backend.rotated`, for a basis whose signs are all one."""
        further: list[Transform] = [Embedded(Z, start) for Z, start in rotations]
        return Implicit(self.rows, self.transforms + further, self.signs, self.dtype)

    def completed(self) -> "Implicit":
        signs = np.pad(self.signs, (0, self.rows - self.width), constant_values=1)
        return Implicit(self.rows, self.transforms, signs, self.dtype)


@dataclass(frozen=True)
class Embedded:
    """A transform or a unitary array that acts on the rows from `start` on."""

    inner: Transform | NDArray
    start: int

    @property
    def size(self) -> int:
        return self.start + (
            len(self.inner) if isinstance(self.inner, np.ndarray) else self.inner.size
        )

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        part = c[self.start :]
        if isinstance(self.inner, np.ndarray):
            part[:] = (arrays.adjoint_matmul if adjoint else arrays.matmul)(self.inner, part)
        else:
            self.inner.apply(part, adjoint=adjoint)


def identity(rows: int, dtype: DType) -> Implicit:
    """The product of no transforms."""
    return Implicit(rows, [], np.ones(rows, np.finfo(dtype).dtype), dtype)


def diagonal_signs(r: NDArray) -> NDArray:
    """The signs that make a QR's diagonal non-negative. LAPACK leaves that diagonal real."""
    return np.copysign(1, r.diagonal().real + 0)  # adding zero clears the sign of a zero
