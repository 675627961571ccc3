"""A part of an array on disk, or its transpose, that is still read a block at a time."""

from typing import Any

import numpy as np

from randqlp._support.types import DType, NDArray


class View:
    """The first `rows` of these `columns`, as `dtype` and times `weights`; then transposed."""

    ndim = 2

    def __init__(
        self,
        source: Any,
        *,
        rows: int | None = None,
        columns: NDArray | None = None,
        transposed: bool = False,
        dtype: DType | None = None,
        weights: NDArray | None = None,
    ) -> None:
        self._source, self._columns, self._weights = source, columns, weights
        self._order = slice(None, None, -1 if transposed else 1)
        m, n = source.shape
        sizes = m if rows is None else rows, n if columns is None else len(columns)
        self.shape = sizes[::-1] if transposed else sizes
        self.dtype = np.dtype(dtype or source.dtype)
        self.chunks = (getattr(source, "chunks", None) or (1, 1))[self._order]

    def __getitem__(self, index: Any) -> NDArray:
        index = index if isinstance(index, tuple) else (index, slice(None))
        bounded = [slice(*part.indices(size)) for part, size in zip(index, self.shape, strict=True)]
        rows, columns = bounded[self._order]
        if self._columns is None:
            block = np.asarray(self._source[rows, columns], self.dtype)
        else:
            wanted = self._columns[columns]
            first = int(wanted.min(initial=self._source.shape[1] - 1))
            block = self._source[rows, first : int(wanted.max(initial=first)) + 1]
            block = np.asarray(block, self.dtype)[:, wanted - first]
        if self._weights is not None:
            block = block * self._weights[columns]
        return block if self._order.step == 1 else block.T

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.asarray(self[:, :], dtype)
