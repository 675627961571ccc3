"""``randqlp solve``."""

import time
from typing import Any

import click
import numpy as np
import scipy.sparse

from randqlp._cli import console, outputs, sources
from randqlp._kernels import arrays
from randqlp._result import storage
from randqlp._result.qlp import QLP, load
from randqlp._solvers import cutoff
from randqlp._support import checks, memory, progress
from randqlp._support.text import listed
from randqlp._support.types import NDArray
from randqlp.io import _lookalikes, _selection
from randqlp.io._common import Reading, quoted
from randqlp.linalg import _input, _jobs

_ENTRIES_SHOWN = 8


@click.command(short_help="Fit a regression, or solve A x = B by least squares.")
@click.argument("a")
@click.argument("b", required=False)
@click.option("--target", metavar="NAME", help="Fit this column of A by its other columns.")
@click.option("--intercept", is_flag=True, help="Fit a constant too.")
@click.option("--out", metavar="X", help="Write the solution (.npy, .csv, .mtx, .mat, ...).")
@sources.cutoff_options
@sources.seed_option
@sources.json_option
@sources.reading_options()
@sources.reading_options("b-")
def solve(a: str, b: str | None, target: str | None, intercept: bool, **options: Any) -> None:
    """Find the least-squares solution of A x = B that has the least norm.

    A is a matrix file, or a factorization saved by 'factor --out'. B holds one right-hand
    side, or one in each column; if both files label their rows, they are matched by label.
    With --target, the right-hand side is a column of A, and there is no B.

    \b
    Examples:
      randqlp solve houses.csv --target price --intercept
      randqlp solve design.csv response.csv --out coefficients.csv
      randqlp solve saved.npz b.npy --out x.npy
    """
    if (b is None) == (target is None):
        raise click.UsageError("Give either a file B or --target NAME.")
    files = [a] if b is None else [a, b]
    outputs.check(files, {"--out": (options["out"], outputs.MATRIX_FORMATS)})
    readings = sources.reading(options), sources.reading(options, "b-", vector=True)
    cutoffs = {"atol": options["atol"], "rtol": options["rtol"]}
    with console.bar():
        A, B, names = _sides(a, b, target, intercept, readings)
        start = time.perf_counter()
        with sources.about(a), np.errstate(all="ignore"):
            if isinstance(A, QLP):
                x, rank = A.solve(B, **cutoffs), A.rank(**cutoffs)
                difference = B - A @ np.nan_to_num(x)
            else:
                x, rank, difference = _solved(A, B, names, options)
        seconds = time.perf_counter() - start
        if not np.isfinite(x).all():
            raise ValueError(f"The solution overflows {x.dtype}. Scale B down, or raise --rtol.")
        residual = arrays.norm(difference)
        if options["out"] and target is not None:
            outputs.write_table(options["out"], x[:, None], "x", names, ["coefficient"])
        elif options["out"]:
            outputs.write_matrix(options["out"], x, "x")

    notes = [
        note if b is None else f"{name}: {note}"
        for name, reading in zip(files, readings, strict=False)
        for note in sources.notes(reading)
    ]
    if isinstance(A, QLP) and len(A.L) < min(A.shape):
        notes.append(
            f"{a}: a low-rank result, so the solution and residual are those of its matrix"
        )
    report = {
        "shape": list(A.shape),
        "dtype": str(x.dtype),
        "rank": rank,
        "right_hand_sides": 1 if B.ndim == 1 else B.shape[1],
        "residual": residual,
        "relative_residual": residual / (arrays.norm(B) or 1.0),
        "r_squared": _r_squared(A, B, residual),
        "seconds": seconds,
        "notes": notes,
        "written": [options["out"]] if options["out"] else [],
    }
    _show(", ".join(files), report, x, names, options)


def _show(
    title: str, report: dict[str, Any], x: NDArray, names: list[str] | None, options: dict[str, Any]
) -> None:
    named = dict(zip(names, x.ravel().tolist(), strict=True)) if names and x.size == len(x) else {}
    if named and x.dtype.kind != "c":
        report["coefficients"] = named
    if not options["as_json"]:
        console.fields(title, _rows(report, None if named else x))
        if named:
            console.say()
            console.table([("", "coefficient"), *((k, f"{c:.6g}") for k, c in named.items())])
    elif options["out"]:
        console.emit_json(report)
    else:
        parts = {"x": x.real.tolist()} | (
            {"x_imag": x.imag.tolist()} if x.dtype.kind == "c" else {}
        )
        console.emit_json(report | parts)


def _solved(
    matrix: Any, B: NDArray, names: list[str] | None, options: dict[str, Any]
) -> tuple[NDArray, int, NDArray]:
    """What `linalg.lstsq` gives: the solution and the rank; and the residual."""
    backend, a = _input.as_matrix(matrix, "a", keep_sparse=True)
    b = _input.right_hand_side(backend, B, a.shape[0]).reshape(len(B), *(B.shape[1:] or [1]))
    dtype, given = np.result_type(a.dtype, b), None
    if options["atol"] or options["rtol"] is not None:
        given = cutoff.given(a.shape, checks.EPS[dtype.char], options["atol"], options["rtol"])
    progress.step("solving")
    x, rank = _jobs.solve(backend, a, b, given, options["seed"], names=names)
    return x.astype(dtype).reshape(len(x), *B.shape[1:]), int(rank), b - backend.matmul(a, x)


def _sides(
    a: str, b: str | None, target: str | None, intercept: bool, readings: tuple[Reading, Reading]
) -> tuple[Any, NDArray, list[str] | None]:
    """The matrix, the right-hand sides, and the names of the unknowns if they have any."""
    saved = readings[0].key is None and storage.is_saved_result(a)
    if saved and (b is None or intercept):
        raise click.UsageError("--target and --intercept need the matrix, not a factorization.")
    A: Any
    if b is None:
        A, B, names = from_one(a, readings[0], target or "")
    else:
        dropping = any(reading.drop_missing for reading in readings)
        for reading in readings:
            reading.drop_missing = reading.keeps_missing = dropping
        A, B = from_two(load(a) if saved else sources.load(a, readings[0]), (a, b), readings)
        if not (intercept or readings[0].column_names):
            return A, B, None
        names = sources.column_names(readings[0], A.shape[1])
    if intercept:
        with sources.about(a):
            A = _input.as_matrix(A, "a", keep_sparse=True)[1]
        stack = scipy.sparse.hstack if scipy.sparse.issparse(A) else np.hstack
        A = stack([np.ones((A.shape[0], 1), A.dtype), A])
        names = [
            "intercept",
            *(f"{name} (column)" if name == "intercept" else name for name in names),
        ]
    return A, B, names


def _r_squared(A: Any, B: NDArray, residual: float) -> float | None:
    """About the mean if a column is constant, and otherwise about zero."""
    is_sparse = scipy.sparse.issparse(A)
    if not (is_sparse or isinstance(A, np.ndarray)) or B.size != len(B) or 0 in A.shape:
        return None
    if is_sparse:  # only a column without zeros can be constant
        A = scipy.sparse.csc_array(A)
        A = A[:, np.flatnonzero(np.diff(A.indptr) >= len(B))].toarray()
    constant = ((A[0] == A).all(axis=0) & (A[0] != 0)).any()
    total = arrays.norm(B - B.mean(dtype=np.promote_types(B.dtype, float)) * constant)
    return 1 - (residual / total) ** 2 if total and not (constant and (B[0] == B).all()) else None


def _rows(report: dict[str, Any], x: NDArray | None) -> list[tuple[str, str]]:
    (m, n), rank = report["shape"], report["rank"]
    unique = "" if rank == n else "; of the many solutions, this has the least norm"
    rows = [
        *(("read", note) for note in report["notes"]),
        ("shape", f"{m} x {n}, {report['dtype']}"),
        ("numerical rank", f"{rank} of {min(m, n)}{unique}"),
        ("residual", f"{report['residual']:.4g} (relative {report['relative_residual']:.2e})"),
    ]
    if report["r_squared"] is not None:
        rows.append(("R^2", f"{report['r_squared']:.6g}"))
    if x is not None:
        first = x if x.ndim == 1 else x[:, :1].ravel()
        name = "x" if report["right_hand_sides"] == 1 else "x, first column"
        more = "  ..." if len(first) > _ENTRIES_SHOWN else ""
        rows.append((name, console.numbers(first[:_ENTRIES_SHOWN]) + more))
    rows.append(("time", f"{report['seconds']:.3g} s"))
    return rows + [("wrote", name) for name in report["written"]]


def from_one(source: str, reading: Reading, target: str) -> tuple[Any, NDArray, list[str]]:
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
        matrix = _input.as_matrix(matrix, "a", keep_sparse=True)[1]
        others, names = np.arange(len(names)) != at, names[:at] + names[at + 1 :]
        if scipy.sparse.issparse(matrix):
            return matrix[:, others], matrix[:, [at]].toarray()[:, 0], names
        checks.finite(matrix)
    return matrix[:, others], matrix[:, at].copy(), names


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
