"""Reading tables, against numpy.loadtxt and pandas."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from randqlp.io import read_matrix

import harness


def _prepared(path: Path) -> Callable[[], Any]:
    return functools.partial(read_matrix, path)


def clean() -> None:
    """Clean files of 100 MB."""
    for columns, cell, width in (100, "%.18e", 25.5), (5, "%.4f", 7.5), (50_000, "%.6f", 9.5):
        A = harness.gaussian(int(1e8 / width / columns), columns)
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "a.csv"), A, cell, ",")
            loadtxt = functools.partial(np.loadtxt, path, delimiter=",")
            times = harness.race({"ours": _prepared(path), "loadtxt": loadtxt})
            peak = f"{harness.in_new_process(_prepared, path)[1] / A.nbytes:.1f} times the matrix"
            harness.report(f"read_matrix, 100 MB of CSV, {columns} columns", times, note=peak)


def others() -> None:
    """Parquet and a workbook, against pandas on the same libraries."""
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(harness.gaussian(100_000, 100)).to_parquet(
            parquet := Path(folder, "a.parquet")
        )
        frame = pd.DataFrame(harness.gaussian(10_000, 20)).add_prefix("x")
        frame.to_excel(book := Path(folder, "a.xlsx"), index=False)
        for title, path, peer in (
            ("Parquet, 100000 x 100", parquet, lambda: pd.read_parquet(parquet).to_numpy()),
            ("workbook, 10000 x 20", book, lambda: pd.read_excel(book, engine="calamine")),
        ):
            harness.report(
                f"read_matrix, {title}", harness.race({"ours": _prepared(path), "pandas": peer})
            )


if __name__ == "__main__":
    harness.main(__doc__, [clean, others])
