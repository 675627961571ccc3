"""Stacks of small matrices: a cached piece at a time, on the user's threads."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from randqlp._kernels import scheduler, tiling
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray


def take(a: NDArray, batch: tuple[int, ...], places: slice | NDArray) -> NDArray:
    """Matrices of a stack that is broadcast to `batch`, by their places in its flat order."""
    a = np.broadcast_to(a, batch + a.shape[-2:])
    if a.ndim == 3 or a.flags.c_contiguous:
        return a.reshape(math.prod(batch), *a.shape[-2:])[places]
    if isinstance(places, slice):
        places = np.arange(places.start, places.stop)
    return a[np.unravel_index(places, batch)]


def mapped(f: Callable[..., Sequence[NDArray]], *stacks: NDArray) -> list[NDArray]:
    """The results of `f`, which takes and gives pieces with one leading axis, put together.

    The stacks are broadcast against each other. Nothing but the results grows with their length.
    """
    batch = np.broadcast_shapes(*(a.shape[:-2] for a in stacks))
    count = math.prod(batch)
    entries = sum(math.prod(a.shape[-2:]) for a in stacks)
    # An empty piece costs nothing, and tells the shapes and types.
    samples = f(*(np.empty((0, *a.shape[-2:]), a.dtype) for a in stacks))
    results = [np.empty((count, *each.shape[1:]), each.dtype) for each in samples]

    def task(places: slice) -> None:
        for result, part in zip(results, f(*(take(a, batch, places) for a in stacks)), strict=True):
            result[places] = part

    flops = count * entries * (tuning.stack_entry_cost + 20 * min(stacks[0].shape[-2:]))
    threads = max(min(scheduler.limit(), int(flops / tuning.flops_per_thread)), 1)
    pieces = math.ceil(count * entries / (tuning.stack_piece_entries * threads)) * threads
    scheduler.run(task, tiling.evenly(count, min(pieces, count)), flops=flops)
    return [result.reshape(batch + result.shape[1:]) for result in results]


def arranged(a: NDArray) -> NDArray:
    """A piece in double precision. If its matrices are tiny, the stack varies fastest in memory.

    Each NumPy call then works on one entry of every matrix at once.
    """
    dtype = np.promote_types(a.dtype, np.float64)
    if a.shape[1] * a.shape[2] > tuning.interleaved_entries:
        return a.astype(dtype, copy=False)
    return np.array(a, dtype, order="F")


def _is_interleaved(a: NDArray) -> bool:
    return len(a) > 1 and a.strides[0] == a.itemsize


def matmul(a: NDArray, b: NDArray) -> NDArray:
    if _is_interleaved(a):
        return np.einsum("sij,sjk->sik", a, b, order="F")
    return a @ b


def column_squares(a: NDArray) -> NDArray:
    """The squared norm of each column of each matrix."""
    return np.einsum("sij,sij->sj", a.conj(), a).real


def qr(a: NDArray, *, basis: bool) -> tuple[NDArray | None, NDArray]:
    """Q and R^-1 of each tall matrix. If one is singular, its R^-1 is huge or is not finite."""
    if _is_interleaved(a):
        return _gram_schmidt(a)
    Q, R = np.linalg.qr(a) if basis else (None, np.linalg.qr(a, "r"))
    R = np.asfortranarray(R)
    W = np.zeros(R.shape, R.dtype, order="F")
    for j in range(R.shape[-1]):
        _extend_inverse(W, R[:, :j, j], R[:, j, j])
    return Q, np.ascontiguousarray(W)


def _gram_schmidt(a: NDArray) -> tuple[NDArray, NDArray]:
    """Each column is projected twice, which leaves Q orthonormal to eps unless `a` is singular."""
    Q = a.copy("F")
    n = a.shape[-1]
    W = np.zeros((len(a), n, n), a.dtype, order="F")
    for j in range(n):
        column = Q[:, :, j : j + 1]
        before = Q[:, :, :j]
        above = np.zeros_like(W[:, :j, :1])
        for _ in range(2 if j else 0):
            shares = matmul(before.conj().mT, column)
            above += shares
            column -= matmul(before, shares)
        _extend_inverse(W, above[:, :, 0], np.sqrt(column_squares(column))[:, 0])
        column *= W[:, j, j, None, None]
    return Q, W


def _extend_inverse(W: NDArray, above: NDArray, diagonal: NDArray) -> None:
    """Write the next column of W = R^-1, from that column of R."""
    j = above.shape[1]
    W[:, j, j] = 1 / diagonal
    W[:, :j, j] = np.einsum("sij,sj->si", W[:, :j, :j], above * -W[:, j, j, None])
