"""Running a command's work on a Dask cluster."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from randqlp._backends.base import Kind
from randqlp._operators import select
from randqlp._support import extras
from randqlp._support.types import Array, NDArray
from randqlp.io import _public
from randqlp.io._common import Reading

_CONNECT_SECONDS = 10

# A worker holds a few chunks at once, besides its share of the factors.
_CHUNK_SIZE = "64MiB"


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send Dask's work to the scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    distributed = extras.require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No Dask scheduler answers at {address} ({error}). Start one with 'dask scheduler', "
            "and pass the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise ValueError(
                f"The scheduler has no workers. Start one: dask worker {address}"
            ) from None
        yield


class _Reopened:
    """An array on disk that each worker opens for itself, since a handle cannot be sent."""

    def __init__(self, path: str, reading: Reading, like: Any) -> None:
        self._path = path
        self._reading = reading
        self.shape = like.shape
        self.dtype = like.dtype
        self.ndim = 2
        self.chunks = getattr(like, "chunks", None)

    def __getitem__(self, index: Any) -> NDArray:
        return np.array(_public.read(self._path, copy.deepcopy(self._reading))[index])


def distribute(matrix: Any, path: str, reading: Reading) -> Array:
    """A matrix as a Dask array. The workers read one that is on disk from the same path."""
    da = extras.require("dask.array", "dask", "--scheduler")
    if select.kind(matrix) is Kind.SPARSE:
        raise ValueError("--scheduler is for dense matrices, and this one is sparse. Leave it out.")
    if select.kind(matrix) is not Kind.DENSE:
        matrix = _Reopened(path, reading, matrix)
    stored = getattr(matrix, "chunks", None)
    chunks = da.core.normalize_chunks(
        "auto", matrix.shape, limit=_CHUNK_SIZE, dtype=matrix.dtype, previous_chunks=stored
    )
    meta = np.empty((0, 0), matrix.dtype)
    return da.from_array(matrix, chunks, name=False, meta=meta, inline_array=True)
