"""The two sides of a regression: from one table, or from two files whose rows must agree."""

from typing import Any

import numpy as np
import scipy.sparse

from randqlp._cli import console, sources
from randqlp._result.qlp import QLP
from randqlp._support import checks, memory
from randqlp._support.types import NDArray
from randqlp.io import _lookalikes, _selection
from randqlp.io._common import Reading, listed, quoted
from randqlp.linalg import _input


def from_one(source: str, reading: Reading, target: str) -> tuple[NDArray, NDArray, list[str]]:
    """The other columns, the target, and the names of the former."""
    if reading.columns and not reading.transpose:
        reading.columns = [*reading.columns, target]
    matrix = sources.load(source, reading)
    names = sources.column_names(reading, matrix.shape[1])
    places = reading.positions or list(range(len(names)))
    with sources.about(source):
        if target.isdecimal() and int(target) - 1 in places:
            at = places.index(int(target) - 1)
        elif (reading.column_names or []).count(target) > 1:
            raise ValueError(f"several columns are named {quoted(target)}. Give a number instead.")
        elif target in names:
            at = names.index(target)
        else:
            held = listed([*map(quoted, names)])
            raise ValueError(
                f"--target {quoted(target)} is not among its columns of numbers: {held}."
            )
        matrix = _input.as_matrix(matrix, "a")[1]
        checks.finite(matrix)
    return np.delete(matrix, at, axis=1), matrix[:, at].copy(), names[:at] + names[at + 1 :]


def from_two(
    A: Any, files: tuple[str, str], readings: tuple[Reading, Reading]
) -> tuple[Any, NDArray]:
    """A and B with their rows in step. A row that is dropped from one is dropped from both."""
    (a, b), (ours, theirs), rows = files, readings, A.shape[0]
    B = sources.load(b, theirs)
    size = int(np.prod(B.shape, dtype=float)) * checks.working_dtype(B.dtype).itemsize
    memory.require(size, f"{b}, as a dense array,", "Solve for fewer columns at a time.")
    B = B.toarray() if scipy.sparse.issparse(B) else np.asarray(B)
    if B.shape == (1, rows) and rows != 1:
        theirs.note("took its single row as the right-hand side")
        B, theirs.row_names, theirs.column_names = B[0], theirs.column_names, None
    if len(B) != rows:
        raise ValueError(
            f"{b} has {len(B)} rows, but {a} has {rows}. They must match; if a header "
            "was misjudged, use --header, --no-header, --b-header or --no-b-header."
        )
    if ours.row_names and theirs.row_names and ours.row_names != theirs.row_names:
        B = B[_order(ours.row_names, theirs, files)]
    if theirs.drop_missing:
        if isinstance(A, QLP):
            raise ValueError("Rows cannot be dropped from a saved factorization. Give the matrix.")
        with sources.about(a):
            dropped = _selection.incomplete_rows(A) | _selection.incomplete_rows(B)
            A, B = _selection.without_rows(A, dropped, ours), B[~dropped]
    with sources.about(b):
        checks.finite(B, "b")
    return A, B


def _order(labels: list[str], theirs: Reading, files: tuple[str, str]) -> Any:
    (a, b), others = files, theirs.row_names or []
    place = {label: i for i, label in enumerate(others)}
    if len(place) == len(others) and place.keys() == set(labels):
        theirs.note(f"matched its rows to those of {a} by their labels")
        return [place[label] for label in labels]
    if _lookalikes.counts_up(labels) and _lookalikes.counts_up(others):
        return slice(None)
    if place.keys().isdisjoint(labels):
        console.warn(f"{a} and {b} have no row label in common, so their rows were taken in order.")
        return slice(None)
    lone = next((label for label in labels if label not in place), None)
    why = "some are repeated" if lone is None else f"{quoted(lone)} is only in {a}"
    raise ValueError(
        f"The row labels of {a} and {b} cannot be matched: {why}. To take the rows in order, "
        "leave the labels out with --b-skip-columns 1."
    )
