"""Products of Dask arrays, and running their graphs."""

import itertools
from collections.abc import Callable
from typing import Any, NoReturn

import dask
import dask.array as da
import numpy as np
import scipy.sparse

from randqlp._kernels import arrays, blas, scheduler
from randqlp._support import checks
from randqlp._support.types import Array, DType, NDArray

#: Dask's own default size of a chunk.
CHUNK_BYTES = 2**27

# Terms in one task of a sum. More would hold more partial products in memory at once.
_FAN_IN = 4


#: An empty array of the type of the chunks.
meta = da.utils.meta_from_array


def compute(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`. The threaded scheduler fills the cores, so the BLAS must not as well."""
    with blas.serial():
        return tuple(dask.compute(*collections))


def persist_all(*collections: Any, fuse: bool = True) -> tuple[Any, ...]:
    """`dask.persist`, likewise."""
    with blas.serial():
        return tuple(dask.persist(*collections, optimize_graph=fuse))


def persist(x: Array) -> Array:
    return persist_all(x)[0]


def gather(x: Array) -> NDArray:
    """A Dask array in this process. It is put together here, and never in one task."""
    result = np.empty(x.shape, x.dtype)
    if result.size:
        blocks = compute(*x.to_delayed().ravel())
        for index, block in zip(da.core.slices_from_chunks(x.chunks), blocks, strict=True):
            result[index] = block
    return result


def is_sparse(x: Array) -> bool:
    """Whether the chunks are SciPy's sparse matrices, or those of the package sparse."""
    return scipy.sparse.issparse(meta(x)) or hasattr(meta(x), "to_scipy_sparse")


def densified(x: Array) -> Array:
    """`x` with NumPy's chunks of the type that it declares, lazily."""
    return x.map_blocks(_dense, x.dtype, meta=np.empty((0,) * x.ndim, x.dtype))


def _dense(chunk: Any, dtype: DType, block_info: Any = None) -> NDArray:
    chunk = as_declared(chunk, dtype, block_info[0]["chunk-location"])
    return np.asarray(chunk.todense() if hasattr(chunk, "todense") else chunk)


def as_declared(chunk: Any, dtype: DType, location: tuple[int, ...]) -> Any:
    """A chunk in the array's type. Dask takes that type on trust, and never checks the chunks."""
    name = f"Chunk {location} of the Dask array"
    if not hasattr(chunk, "todense"):
        chunk = checks.numeric_array(chunk, name)
    if not np.can_cast(chunk.dtype, dtype, "same_kind"):
        raise TypeError(
            f"{name} holds {chunk.dtype}, but the array declares its chunks to be {dtype}. "
            "Pass the right dtype= or meta= where the array is made."
        )
    return chunk.astype(dtype, copy=False)


def has_cluster() -> bool:
    """Whether a distributed client runs the graphs. Only its workers can spill to disk."""
    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")


def with_known_chunks(x: Array, name: str) -> Array:
    """`x` without empty chunks, if its chunks have known sizes and are of a known kind."""
    if any(np.isnan(size) for size in x.shape):
        raise ValueError(f"{name} has chunks of unknown size. Call .compute_chunk_sizes() first.")
    if not (isinstance(meta(x), np.ndarray) or is_sparse(x)) or np.ma.isMaskedArray(meta(x)):
        raise TypeError(
            f"The chunks of {name} must be NumPy arrays or sparse ones, but are of type "
            f"{type(meta(x)).__name__}. Convert them with .map_blocks()."
        )
    return x.rechunk(tuple(tuple(filter(None, sizes)) or (0,) for sizes in x.chunks))


def raise_not_finite(x: Array, name: str) -> NoReturn:
    """Find an inf or a NaN that `x` is known to hold, and raise with its position."""
    blocks = x.to_delayed().ravel()
    good = compute(*(dask.delayed(_is_finite)(block) for block in blocks))
    for index, block, fine in zip(da.core.slices_from_chunks(x.chunks), blocks, good, strict=True):
        if not fine:
            checks.finite(compute(block)[0], name, tuple(part.start for part in index))
    raise ValueError(f"The norm of {name} overflows {x.dtype}. Divide it by a power of two first.")


def _is_finite(block: NDArray) -> bool:
    return bool(np.isfinite(block).all())


def _aligned(x: Array, axis: int, sizes: tuple[int, ...]) -> Array:
    """`x` as a Dask array with these chunks along `axis`."""
    if isinstance(x, da.Array):
        return x.rechunk({axis: sizes})
    across = max(CHUNK_BYTES // (max(*sizes, 1) * x.itemsize), 1)
    return da.from_array(x, chunks=(sizes, across) if axis == 0 else (across, sizes), name=False)


def contract(f: Callable[..., NDArray], a: Array, axis: int, b: Array) -> Array:
    """Sum the block products f(a, b) over `axis` of `a` and the rows of `b`, as a tree."""
    sizes = a.chunks[axis] if isinstance(a, da.Array) else b.chunks[0]
    a = _aligned(a, axis, sizes)
    b = _aligned(b, 0, sizes)
    dtype = np.result_type(a.dtype, b.dtype)
    indices = "ik" if axis else "ki"
    terms = da.blockwise(
        f, "ikj", a, indices, b, "kj", adjust_chunks={"k": 1}, meta=np.empty((0, 0, 0), dtype)
    )
    if len(sizes) == 1:
        return terms[:, 0, :]
    return da.reduction(
        terms, _add, _add, axis=1, dtype=dtype, split_every=_FAN_IN, concatenate=False,
        meta=np.empty((0, 0), dtype),
    )  # fmt: skip


def _product(a: NDArray, b: NDArray) -> NDArray:
    # An inf in A is reported with its position, and needs no warning here.
    with np.errstate(all="ignore"), scheduler.alone():
        return arrays.matmul(a, b)[:, None, :]


def _adjoint_product(a: NDArray, b: NDArray) -> NDArray:
    return _product(a.T, b.conj()).conj()


def _add(terms: Any, axis: Any = None, keepdims: bool = True) -> NDArray:
    with np.errstate(all="ignore"):
        total: Any = sum(terms[1:], terms[0]) if isinstance(terms, list) else terms
    return total if keepdims else total[:, 0, :]


def matmul(a: Array, b: Array) -> Array:
    """a b, lazily. At least one is a Dask array, and it sets the chunks of the sum."""
    return contract(_product, a, 1, b)


def adjoint_matmul(a: Array, b: Array) -> Array:
    """a^H b, likewise."""
    return contract(_adjoint_product, a, 0, b)


def merged(sizes: tuple[int, ...], least: int) -> tuple[int, ...]:
    """Chunk sizes, with neighbours joined until each is at least `least`."""
    edges = [0]
    for edge in itertools.accumulate(sizes):
        if edge - edges[-1] >= least:
            edges.append(edge)
    edges[max(len(edges) - 1, 1) :] = [sum(sizes)]
    return tuple(b - a for a, b in itertools.pairwise(edges))
