"""Taking the array out of an xarray or a Dask frame, without computing it."""

from typing import Any

import numpy as np

from randqlp._support import checks


def of_xarray(a: Any, name: str) -> Any:
    return a.data


def of_dask_frame(a: Any, name: str) -> Any:
    """Its partitions are read once, for their lengths."""
    frame = a if a.ndim == 2 else a.to_frame()
    dtype = checks.frame_dtype(frame)
    if dtype is None:
        others = [str(c) for c in frame.columns if checks.frame_dtype(frame[[c]]) is None]
        raise TypeError(
            f"{name} must hold numbers, but these columns do not: {', '.join(map(repr, others))}. "
            "Select the numeric columns."
        )
    array = frame.astype(dtype).to_dask_array(lengths=True, meta=np.empty((0, 0), dtype))
    return array if a.ndim == 2 else array[:, 0]
