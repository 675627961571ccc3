"""Threaded copies, products and norms of NumPy arrays."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import scipy.sparse

from randqlp._kernels import blas, lapack, scheduler, subnormals, tiling
from randqlp._support import interrupts
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

# A dot product of 512 terms is accurate to a few eps.
_DOT_ENTRIES = 512


def workspace(rows: int, columns: int, dtype: DType) -> NDArray:
    """An empty column-major array whose columns do not all fall into one cache set."""
    padding = 8 if rows * dtype.itemsize % 2048 == 0 else 0
    return np.empty((rows + padding, columns), dtype, order="F")[:rows]


def order_of(a: NDArray) -> Literal["C", "F"]:
    """The memory order that a matrix is nearer to."""
    return "F" if abs(a.strides[0]) < abs(a.strides[1]) else "C"


def tall(a: NDArray) -> NDArray:
    """`a`, or its transpose if it is wide."""
    return a if a.shape[0] >= a.shape[1] else a.T


def copy_into(target: NDArray, source: NDArray) -> NDArray:
    """Copy between any layouts and types, and return `target`."""
    if target.size <= tuning.copy_tile**2:
        target[...] = source
        return target
    if target.shape[0] < target.shape[1]:
        return copy_into(target.T, source.T).T

    def task(rows: slice) -> None:
        for columns in tiling.by_width(target.shape[1], tuning.copy_tile):
            target[rows, columns] = source[rows, columns]

    height = max(tuning.copy_tile, tuning.copy_tile**2 // max(target.shape[1], 1))
    parts = tiling.by_width(len(target), height)
    scheduler.run(task, parts, flops=tuning.flops_per_copy * target.size, uses_blas=False)
    return target


def column_major(a: NDArray, dtype: DType | None = None) -> NDArray:
    """A copy of `a` that LAPACK can work in."""
    return copy_into(workspace(a.shape[0], a.shape[1], dtype or a.dtype), a)


def lower_triangle(a: NDArray, dtype: DType | None = None, scale: float = 1.0) -> NDArray:
    """A column-major copy of `a` times `scale`, with zeros above the diagonal."""
    return _fill_lower(np.zeros(a.shape, dtype or a.dtype, order="F"), a, scale)


def upper_triangle(a: NDArray) -> NDArray:
    """A column-major copy of the square `a`, with zeros below the diagonal."""
    return _fill_lower(np.zeros(a.shape, a.dtype), a.T).T


@functools.lru_cache(maxsize=32)
def lower_mask(rows: int, columns: int) -> NDArray:
    """True on and below the diagonal of a tile. It is shared, and must not be changed."""
    return np.asfortranarray(np.tri(rows, columns, dtype=bool))


def _fill_lower(L: NDArray, a: NDArray, scale: float = 1.0) -> NDArray:
    """Copy the lower triangle of `a` into the zeros of L, in whatever layout L has."""
    m, n = a.shape

    def task(columns: slice) -> None:
        for rows in tiling.by_width(m, tuning.copy_tile, columns.start):
            tile = a[rows, columns] if scale == 1 else a[rows, columns] * scale
            if rows.start == columns.start:
                np.copyto(L[rows, columns], tile, where=lower_mask(*tile.shape))
            else:
                L[rows, columns] = tile

    parts = tiling.by_width(n, tuning.copy_tile // 2)
    scheduler.run(task, parts, flops=tuning.flops_per_copy * m * n / 2, uses_blas=False)
    return L


def transpose_in_place(a: NDArray) -> None:
    """Transpose the square `a` where it lies."""

    def task(columns: slice) -> None:
        for rows in tiling.by_width(columns.start, tuning.copy_tile // 2):
            tile = a[rows, columns].copy(order="K")
            a[rows, columns] = a[columns, rows].T
            a[columns, rows] = tile.T
        a[columns, columns] = a[columns, columns].T.copy()

    parts = tiling.by_width(len(a), tuning.copy_tile // 2)[::-1]
    scheduler.run(task, parts, flops=tuning.flops_per_copy * a.size, uses_blas=False)


def mirror_upper(a: NDArray) -> None:
    """Replace the square `a` by the adjoint of its upper triangle."""

    def task(columns: slice) -> None:
        for rows in tiling.by_width(columns.start, tuning.copy_tile // 2):
            np.conjugate(a[rows, columns].T, out=a[columns, rows])
            a[rows, columns] = 0
        tile = a[columns, columns]
        tile[:] = np.where(lower_mask(*tile.shape), tile.conj().T, 0)

    parts = tiling.by_width(len(a), tuning.copy_tile // 2)[::-1]
    scheduler.run(task, parts, flops=tuning.flops_per_copy * a.size, uses_blas=False)


def _product_slices(length: int) -> list[slice]:
    count = scheduler.limit()
    rounds = -(-length // (tuning.product_rows * count))
    return tiling.evenly(length, min(rounds * count, length // tuning.least_product_rows))


def _product_into(c: NDArray, a: NDArray, b: NDArray) -> None:
    """With a long sum, GEMM is a quarter faster if the long side of `c` is contiguous."""
    if c.strides[0] < c.strides[1]:
        np.matmul(b.T, a.T, out=c.T)
    else:
        np.matmul(a, b, out=c)


def matmul(a: NDArray, b: NDArray, out: NDArray | None = None) -> NDArray:
    """a b, split along the rows of `a`. Without `out`, it may be along a far longer side."""
    m, k = a.shape[-2:]
    n = b.shape[-1]
    if m * k * n <= tuning.unthreaded_flops / 2 or a.ndim + b.ndim > 4 or not blas.is_controlled():
        return np.matmul(a, b, out=out)
    dtype = np.result_type(a, b)
    flops = m * k * (2 * n + tuning.flops_per_copy / 4)
    if out is None and n > 8 * max(m, k) > 0:
        return matmul(b.T, a.T).T
    if out is None and k > 8 * max(m, n):
        # A piece that must be converted is copied, so it is kept small.
        pieces = max(scheduler.limit(), 0 if a.dtype == dtype else a.size // tuning.cached_entries)
        parts = tiling.evenly(k, min(pieces, k // (4 * max(m, n, 1))))
        terms = np.empty((len(parts), n, m), dtype).mT

        def term(i: int) -> None:
            _product_into(terms[i], a[:, parts[i]], b[parts[i]])

        scheduler.run(term, range(len(parts)), flops=flops)
        return terms.sum(axis=0)
    c = out
    if c is None:
        c = np.empty((m, n), dtype, order="F" if k > 4 * n else "C")

    def task(rows: slice) -> None:
        _product_into(c[rows], a[rows], b)

    scheduler.run(task, _product_slices(m), flops=flops)
    return c


def _converted_blocks(a: NDArray, part: slice) -> list[slice]:
    """Blocks of these rows, which stay in cache and are yet tall enough for a fast product."""
    height = max(tuning.cached_entries // 2 // a.shape[1], 2 * tuning.least_product_rows)
    return tiling.by_width(part.stop, height, part.start)


def matmul_by_blocks(a: NDArray, b: NDArray, out: NDArray) -> NDArray:
    """a b, for a tall `a`. It and `out` may be of a narrower type, and are converted by blocks."""
    dtype = np.result_type(a, b)
    if a.dtype == out.dtype == dtype:
        return matmul(a, b, out)

    def task(part: slice) -> None:
        for rows in _converted_blocks(a, part):
            scheduler.checkpoint()
            block = np.empty_like(out[rows], dtype)
            _product_into(block, a[rows].astype(dtype, copy=False), b)
            out[rows] = block

    flops = a.size * (2 * b.shape[1] + tuning.flops_per_copy)
    scheduler.run(task, tiling.evenly(len(a), scheduler.limit()), flops=flops)
    return out


def adjoint_matmul_by_blocks(a: NDArray, b: NDArray) -> NDArray:
    """The same for a^H b."""
    dtype = np.result_type(a, b)
    if a.dtype == dtype:
        return adjoint_matmul(a, b)

    def task(part: slice) -> NDArray:
        blocks = _converted_blocks(a, part)
        return total(a[rows].astype(dtype).conj().T @ b[rows] for rows in blocks)

    flops = a.size * (2 * b.shape[1] + tuning.flops_per_copy)
    return total(iter(scheduler.run(task, tiling.evenly(len(a), scheduler.limit()), flops=flops)))


def multiply_in_place(a: NDArray, b: NDArray) -> NDArray:
    """Replace `a` by a b, for a square `b`, and return it. Fresh memory is slow to touch."""
    height = max(tuning.cached_entries // 2 // len(b), tuning.gram_rows // 2)

    def task(part: slice) -> None:
        buffer = np.empty_like(a[:height])
        for rows in tiling.by_width(part.stop, height, part.start):
            scheduler.checkpoint()
            block = buffer[: rows.stop - rows.start]
            _product_into(block, a[rows], b)
            a[rows] = block

    scheduler.run(task, tiling.evenly(len(a), scheduler.limit()), flops=2 * a.size * len(b))
    return a


def adjoint_matmul(a: NDArray, b: NDArray) -> NDArray:
    """a^H b, without a copy of `a`."""
    if a.dtype.kind != "c":
        return matmul(a.mT, b)
    product = matmul(a.mT, b.conj())
    return np.conjugate(product, out=product)


def project_out(basis: NDArray, x: NDArray) -> NDArray:
    """`x` less its part in the span of the orthonormal `basis`."""
    return x - matmul(basis, adjoint_matmul(basis, x))


def adjoint_in_place(a: NDArray) -> NDArray:
    """a^H as a view. A complex `a` is conjugated where it lies."""
    return (np.conjugate(a, out=a) if a.dtype.kind == "c" else a).T


def gram(a: Any, dtype: DType) -> NDArray:
    """a^H a for a tall `a`, or whatever gives its rows. They are multiplied in `dtype`.

    Only a block is converted at a time, and the blocks' terms are added in double precision.
    """
    m, n = a.shape
    height = max(
        tuning.cached_entries // 4 // max(n, 1), min(tuning.gram_rows, m // tuning.gram_terms), n
    )

    def term(rows: slice) -> NDArray:
        block = a[rows, :].astype(dtype, copy=False)
        return block.conj().T @ block  # for real blocks, NumPy sees that half will do

    def task(rows: slice) -> NDArray:
        terms = map(term, tiling.by_width(rows.stop, height, rows.start))
        return total(terms, np.promote_types(dtype, np.float64))

    # Each thread keeps an n x n sum of its own, so it must have 2 n rows or more to add.
    count = m // max(height, 2 * n)
    if isinstance(a, np.ndarray) and dtype.char in "dD" and a.size > tuning.cached_entries // 4:
        needs_tiles = n >= 2 * tuning.least_product_rows and count < scheduler.limit()
        if needs_tiles or a.dtype != dtype:
            return _gram_in_place(a, dtype, min(max(count, 1), scheduler.limit()))
    if m <= height:
        return term(slice(0, m))
    if count < 2 or not blas.is_controlled():
        return task(slice(0, m))
    parts = tiling.evenly(m, min(count, scheduler.limit()))
    return total(iter(scheduler.run(task, parts, flops=m * n * n)))


def _gram_in_place(a: NDArray, dtype: DType, count: int) -> NDArray:
    """The same in `count` sums, to which each term is added where it lies.

    So the converted blocks can be small, and further threads can share a sum by its tiles.
    """
    m, n = a.shape
    sums = [np.zeros((n, n), dtype, order="F") for _ in range(count)]
    tiles = tiling.evenly(n, math.ceil(math.sqrt(scheduler.limit() / count)))
    pairs = [*itertools.combinations(tiles, 2), *zip(tiles, tiles, strict=True)]

    def task(key: tuple[tuple[NDArray, slice], tuple[slice, slice]]) -> None:
        (G, part), (j, i) = key
        for rows in _converted_blocks(a, part):
            scheduler.checkpoint()
            left = a[rows, i].astype(dtype, copy=False)
            right = left if i == j else a[rows, j].astype(dtype, copy=False)
            lapack.add_inner(left, right, G[i, j])

    parts = zip(sums, tiling.evenly(m, count), strict=True)
    scheduler.run(task, [*itertools.product(parts, pairs)], flops=m * n * n)
    G = total(iter(sums))
    for j in tiling.by_width(n, tuning.copy_tile // 2):
        G[j, j] = np.where(lower_mask(*G[j, j].shape), G[j, j], G[j, j].conj().T)
        G[j, j.stop :] = G[j.stop :, j].conj().T
    return G


def sparse_blocks(blocks: list[list[Any]], format: str = "csr") -> Any:
    """`scipy.sparse.block_array`, which has NumPy convert lists in a way that ignores Ctrl-C."""
    return interrupts.in_other_thread(lambda: scipy.sparse.block_array(blocks, format=format))


def total(terms: Iterator[NDArray], dtype: DType | None = None) -> NDArray:
    """The sum, in the memory of the first term unless that must be converted."""
    return functools.reduce(operator.iadd, terms, np.asarray(next(terms), dtype))


def solve_triangular(t: NDArray, b: NDArray, *, lower: bool) -> NDArray:
    """The solution x of t x = b, for a real or complex `b` of the same precision."""
    if t.ndim + b.ndim > 4 or (t.strides[-1] < 0 and len(t) > 1):
        # Read backwards, a lower triangle is upper. LU, which takes stacks, leaves that as it is.
        if lower or t.ndim + b.ndim == 4:
            flipped = solve_triangular(t[..., ::-1, ::-1], b[..., ::-1, :], lower=not lower)
            return flipped[..., ::-1, :]
        return np.linalg.solve(t, b)
    x = column_major(b, np.result_type(t, b))
    if x.size:
        if t.dtype != x.dtype or not (lapack.is_column_major(t) or lapack.is_column_major(t.T)):
            t = column_major(t, x.dtype)
        scheduler.run(
            lambda columns: lapack.trsm(t, x[:, columns], lower=lower),
            _product_slices(x.shape[1]),
            flops=len(t) * x.size,
        )
    return x


def column_norms(a: NDArray) -> NDArray:
    """The 2-norm of each column, in double precision and safe from overflow and underflow.

    A column that holds an inf or a NaN gets one too.
    """
    norms = np.sqrt(
        _column_squares(a) if a.size <= tuning.cached_entries else _squares_by_blocks(a)
    )
    if not a.size or (norms[norms.argmin()] > _SAFE_NORM and norms[norms.argmax()] < math.inf):
        return norms
    if a.dtype.char in "dD":  # in any other type, no square leaves the range of doubles
        doubtful = np.flatnonzero(~((norms > _SAFE_NORM) & (norms < math.inf)))
        for part in tiling.by_width(len(doubtful), max(tuning.cached_entries // len(a), 1)):
            norms[doubtful[part]] = _scaled_norms(a[:, doubtful[part]])
    return norms


# In a norm above 1e-140, a square that underflows is below 1e-28 of the sum.
_SAFE_NORM = 1e-140


def _column_squares(a: NDArray) -> NDArray:
    if a.dtype.kind == "c":
        with np.errstate(over="ignore"):
            return _column_squares(a.real) + _column_squares(a.imag)
    return np.einsum("ij,ij->j", a, a, dtype=np.float64)  # which never warns


def _squares_by_blocks(a: NDArray) -> NDArray:
    """The same on threads, in blocks that follow the storage order."""
    m, n = a.shape
    by_rows = abs(a.strides[0]) >= abs(a.strides[1])
    height = max(tuning.cached_entries // n, 64)
    width = max(tuning.cached_entries // m, 1)
    if by_rows:
        blocks = [a[p] for p in tiling.by_width(m, height)]
    else:
        blocks = [a[:, p] for p in tiling.by_width(n, width)]
    # A subnormal double adds nothing to a norm that is safe, and squaring it is very slow.
    with subnormals.flushed() if a.dtype.char in "dD" else contextlib.nullcontext():
        squares = scheduler.run(
            _column_squares, blocks, flops=tuning.flops_per_copy * a.size, uses_blas=False
        )
    with np.errstate(over="ignore"):
        return np.sum(squares, axis=0) if by_rows else np.concatenate(squares)


def _scaled_norms(a: NDArray) -> NDArray:
    with np.errstate(all="ignore"):
        magnitudes = np.abs(a)
        largest = magnitudes.max(axis=0)
        scaled = magnitudes / np.where(largest > 0, largest, 1)
        return largest * np.sqrt(_column_squares(scaled))


def norm(a: NDArray) -> float:
    """The Frobenius norm of a matrix or a vector, safe from overflow and underflow."""
    if a.size <= tuning.unthreaded_dot and a.dtype.char in "dD":
        flat = a.ravel("K")
        unscaled = math.sqrt(np.vdot(flat, flat).real)
        if _SAFE_NORM < unscaled < math.inf:
            return unscaled
    if a.size > tuning.unthreaded_dot and a.dtype.char in "fFdD" and a.flags.forc:
        # Short dot products lose nothing even in single precision, and start no threads.
        flat = a.ravel("K").view(a.real.dtype)
        rows, rest = np.split(flat, [len(flat) // _DOT_ENTRIES * _DOT_ENTRIES])
        table = rows.reshape(-1, _DOT_ENTRIES)
        pieces = [
            table[part] for part in tiling.evenly(len(table), a.size // tuning.cached_entries // 4)
        ] + [rest]
        with np.errstate(all="ignore"), subnormals.flushed():
            squares = scheduler.run(
                _sum_of_squares, pieces, flops=tuning.flops_per_copy * a.size / 4
            )
        least = 1e-10 if flat.itemsize == 4 else _SAFE_NORM
        unscaled = math.sqrt(sum(squares))
        if least < unscaled < math.inf:
            return unscaled
    if a.ndim == 1:
        parts = tiling.by_width(len(a), tuning.cached_entries)
        return math.hypot(*(column_norms(a[part, None])[0] for part in parts))
    norms = column_norms(a if a.shape[0] >= a.shape[1] else a.T)
    return float(column_norms(norms[:, None])[0])


def _sum_of_squares(rows: NDArray) -> float:
    return float(np.vecdot(rows, rows).sum(dtype=float))


def is_safe(norm: float, eps: float) -> bool:
    """Whether a matrix of this norm can be squared and inverted with room to spare."""
    if eps > 1e-10:
        return 1e-15 < norm < 1e15
    return 1e-120 < norm < 1e120


def safe_exponent(norm: float, dtype: DType) -> int:
    """The power of two to divide a matrix by before it is factored: zero for most matrices."""
    exponent = math.frexp(norm)[1]
    return exponent if abs(exponent) > np.finfo(dtype).maxexp // 4 else 0


def times_power_of_two(a: NDArray, exponent: int | NDArray) -> None:
    """Scale `a` in place. The power itself may be out of the type's range."""
    for part in (a.real, a.imag) if a.dtype.kind == "c" else (a,):
        with np.errstate(over="ignore", under="ignore"):
            np.ldexp(part, exponent, out=part)
