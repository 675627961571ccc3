"""The random orthogonal Omega of the tuned route, and signed permutations."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from randqlp._kernels import threads
from randqlp._support.types import DType, NDArray

# Up to this size Omega is a Haar matrix: a few random signs can miss a direction.
_HAAR_SIZE = 64

# A block of columns is mixed while it is in the level-2 cache.
_BLOCK_BYTES = 2**19

# What mixing one entry costs, in the flops that a GEMM does in that time.
_FLOPS_PER_ENTRY = 500


@dataclass(frozen=True)
class Shuffle:
    """A signed permutation S, for which ``S^H c == signs * c[order]``."""

    order: NDArray
    signs: NDArray

    @property
    def size(self) -> int:
        return len(self.order)

    def gather(self, c: NDArray) -> NDArray:
        """S^H c, as a new array."""
        result = c[self.order]
        result *= self.signs[:, None]
        return result

    def scatter(self, c: NDArray) -> NDArray:
        """S c, as a new array."""
        result = np.empty(c.shape, c.dtype)
        result[self.order] = c * self.signs[:, None]
        return result

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        def task(columns: slice) -> None:
            c[:, columns] = (self.gather if adjoint else self.scatter)(c[:, columns])

        threads.each_span(task, _cached_columns(c), flops=100 * c.size, blas=False)


@dataclass(frozen=True)
class Mixer:
    """Omega^H is rounds of a `Shuffle` and an orthonormal DCT of the first `length` rows.

    At tiny sizes there are no rounds, and Omega is `haar`.
    """

    size: int
    length: int
    rounds: list[Shuffle]
    haar: NDArray | None

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        def task(columns: slice) -> None:
            c[:, columns] = (self._mix if adjoint else self._unmix)(c[:, columns])

        threads.each_span(task, _cached_columns(c), flops=_FLOPS_PER_ENTRY * c.size, blas=False)

    def sketch(self, a: NDArray, y: NDArray) -> None:
        """Set `y` to A^H Omega. It may share its memory with the transpose of `a`."""

        def task(columns: slice) -> None:
            np.conjugate(self._mix(a[:, columns].astype(y.dtype, copy=False)), out=y.T[:, columns])

        threads.each_span(task, _cached_columns(y.T), flops=_FLOPS_PER_ENTRY * y.size, blas=False)

    def _mix(self, block: NDArray) -> NDArray:
        if self.haar is not None:
            return self.haar.T @ block
        for shuffle in self.rounds:
            block = np.ascontiguousarray(shuffle.gather(block))
            self._transform(block, kind=2)
        return block

    def _unmix(self, block: NDArray) -> NDArray:
        if self.haar is not None:
            return self.haar @ block
        block = np.array(block, order="C")
        for shuffle in self.rounds[::-1]:
            self._transform(block, kind=3)
            block = shuffle.scatter(block)
        return block

    def _transform(self, block: NDArray, kind: int) -> None:
        part = block[: self.length].view(block.real.dtype)
        result = scipy.fft.dct(part, kind, axis=0, norm="ortho", overwrite_x=True, workers=1)
        if not np.may_share_memory(result, part):
            part[...] = result


def _cached_columns(c: NDArray) -> list[slice]:
    rows, columns = c.shape
    width = _BLOCK_BYTES // max(rows * c.itemsize, 1)
    return threads.spans(columns, max(width // 16, 1) * 16)


def draw(size: int, dtype: DType, rng: np.random.Generator) -> Mixer:
    """A random real orthogonal matrix, for operands of type `dtype`."""
    real = np.empty(0, dtype).real.dtype
    if size <= _HAAR_SIZE:
        q, r = np.linalg.qr(rng.standard_normal((size, size)))
        return Mixer(size, 0, [], (q * np.copysign(1, r.diagonal())).astype(real))

    # A DCT of prime length is several times slower, so a few rows sit each round out. No
    # row sits out twice, and a third round gives every row the two that it needs.
    length = scipy.fft.prev_fast_len(size, real=True)
    rounds = []
    fresh = np.ones(size, bool)
    for _ in range(2 if length == size else 3):
        order = rng.permutation(size)
        resting = np.flatnonzero(fresh[order])[: size - length]
        order = np.concatenate([np.delete(order, resting), order[resting]])
        fresh = np.arange(size) < length
        rounds.append(Shuffle(order, rng.choice([-1.0, 1.0], size).astype(real)))
    return Mixer(size, length, rounds, None)
