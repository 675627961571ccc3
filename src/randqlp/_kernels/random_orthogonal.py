"""The random orthogonal Omega of the full factorization, and signed permutations.

Omega^H is a few rounds of: permute the rows at random, flip signs at random, and turn each
group of rows by a small Haar matrix. That costs n^2 log n, as rounds of a DCT would, but
it runs in GEMM, and as fast at a prime size as at any other.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from randqlp._kernels import arrays, lapack, scheduler, tiling
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

# Rounds are added until each entry of Omega is a sum over 16 paths. From about ten, low-rank
# errors on diagonal matrices are those of a Gaussian Omega.
_PATHS = 16


def _cached_columns(c: NDArray) -> list[slice]:
    rows, columns = c.shape
    width = tuning.cached_bytes // max(rows * c.itemsize, 1)
    return tiling.by_width(columns, max(width // tuning.least_strip, 1) * tuning.least_strip)


@dataclass(frozen=True)
class Shuffle:
    """A signed permutation S, for which ``S^H c == signs * c[order]``."""

    order: NDArray
    signs: NDArray

    @property
    def size(self) -> int:
        return len(self.order)

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        order = self.order if adjoint else np.argsort(self.order)
        signs = self.signs if adjoint else self.signs[order]

        def task(columns: slice) -> None:
            part = c.T[columns]
            np.multiply(part.take(order, axis=1), signs, out=part)

        scheduler.run(
            task, _cached_columns(c), flops=tuning.flops_per_copy * c.size, uses_blas=False
        )


class _Round(NamedTuple):
    order: NDArray
    inverse: NDArray
    turns: NDArray  #: a matrix for each group but the last
    last: NDArray  #: the last group also takes the rows that are left over

    def turn(self, source: NDArray, target: NDArray, *, back: bool) -> None:
        """Multiply each group of rows by its matrix, or by the transpose."""
        turns, last = (self.turns.mT, self.last.T) if back else (self.turns, self.last)
        source = source.view(last.dtype)
        target = target.view(last.dtype)
        split = len(source) - len(last)
        shape = (*turns.shape[:2], source.shape[1])
        np.matmul(turns, source[:split].reshape(shape), out=target[:split].reshape(shape))
        np.matmul(last, source[split:], out=target[split:])


@dataclass(frozen=True)
class HaarRounds:
    """Omega, as a transform."""

    size: int
    rounds: list[_Round]

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        self._mix(c, c, adjoint=adjoint, conjugate=False)

    def sketch(self, a: NDArray, y: NDArray, *, conjugate: bool = True) -> None:
        """Set `y` to A^H Omega, or to A^T Omega. It may share its memory with ``a.T``."""
        self._mix(a, y.T, adjoint=True, conjugate=conjugate and y.dtype.kind == "c")

    def _mix(self, source: NDArray, target: NDArray, *, adjoint: bool, conjugate: bool) -> None:
        strips = _cached_columns(target)

        def task(part: slice) -> None:
            # One buffer serves several strips, since fresh memory costs a page fault for each 4 kB.
            buffer = np.empty((2, target[:, strips[0]].size), target.dtype)
            for columns in strips[part]:
                strip = source[:, columns]
                block, spare = (half[: strip.size].reshape(strip.shape) for half in buffer)
                block[:] = strip
                self._rounds(block, spare, adjoint)
                target[:, columns] = np.conjugate(block, out=block) if conjugate else block

        parts = tiling.evenly(len(strips), 2 * scheduler.limit(uses_blas=False))
        flops = (
            target.size * (len(self.rounds) + 1) * (2 * tuning.haar_block + tuning.flops_per_copy)
        )
        # No BLAS starts threads for products this small, so ours may run beside any.
        scheduler.run(task, parts, flops=flops, uses_blas=False)

    def _rounds(self, block: NDArray, spare: NDArray, adjoint: bool) -> None:
        # "clip" spares NumPy a buffer, and the indices are in range.
        for each in self.rounds if adjoint else self.rounds[::-1]:
            if adjoint:
                each.turn(block.take(each.order, 0, spare, "clip"), block, back=False)
            else:
                each.turn(block, spare, back=True)
                spare.take(each.inverse, 0, block, "clip")


@dataclass(frozen=True)
class Haar:
    """Omega as one matrix, for a size of a single Haar block."""

    matrix: NDArray

    @property
    def size(self) -> int:
        return len(self.matrix)

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        c[:] = arrays.matmul(self.matrix.T if adjoint else self.matrix, c)

    def sketch(self, a: NDArray, y: NDArray, *, conjugate: bool = True) -> None:
        for rows in tiling.by_width(len(y), tuning.cached_bytes // y.itemsize // self.size):
            block = a[:, rows].astype(y.dtype, copy=False)
            y[rows] = (block.conj() if conjugate else block).T @ self.matrix


def _haar(size: int, real: DType, rng: np.random.Generator) -> NDArray:
    """A Haar matrix, but for the signs of its columns."""
    packed, scalars = lapack.wrapped("geqrf", real)(rng.standard_normal((size, size), real).T)[:2]
    return lapack.wrapped("orgqr", real)(packed, scalars)[0]


def draw(size: int, dtype: DType, rng: np.random.Generator) -> HaarRounds | Haar:
    """A random real orthogonal matrix, for operands of type `dtype`."""
    real = np.dtype(dtype.char.lower())
    groups = max(size // tuning.haar_block - 1, 0)
    last = _haar(size - groups * tuning.haar_block, real, rng)
    if not groups:
        return Haar(last)
    count = max(math.ceil(math.log(_PATHS * size, tuning.haar_block)), 3)
    shared = _haar(tuning.haar_block, real, rng)
    signs = np.copysign(1, rng.random((count, size)) - 0.5).astype(real)
    split = groups * tuning.haar_block
    rounds = []
    for each in signs:
        order = rng.permutation(size)
        turns = shared * each[:split].reshape(groups, 1, tuning.haar_block)
        rounds.append(_Round(order, np.argsort(order), turns, last * each[split:]))
    return HaarRounds(size, rounds)
