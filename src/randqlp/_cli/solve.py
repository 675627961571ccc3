"""``randqlp solve``."""

import time
from typing import Any

import click
import numpy as np
import scipy.sparse

from randqlp._algebras.numpy import NUMPY
from randqlp._cli import console, outputs, sources
from randqlp._factors import cutoff
from randqlp._kernels import arrays
from randqlp._result import storage
from randqlp._result.qlp import QLP, load
from randqlp._solving import least_squares, taken
from randqlp._support import checks, memory, progress
from randqlp._support.types import NDArray
from randqlp.io._common import Reading

_ENTRIES_SHOWN = 8


@click.command()
@click.argument("a")
@click.argument("b")
@click.option("--out", metavar="X", help="Write the solution (.npy, .csv, .mtx, .mat, ...).")
@sources.cutoff_options
@sources.seed_option
@sources.json_option
@sources.reading_options()
@sources.reading_options("b-")
def solve(a: str, b: str, **options: Any) -> None:
    """Find the least-squares solution of A x = B that has the least norm.

    A is a matrix file, or a factorization saved by 'factor --out'. B holds one right-hand
    side, or one in each column.

    \b
    Examples:
      randqlp solve design.csv response.csv --out coefficients.csv
      randqlp solve saved.npz b.npy --out x.npy
    """
    outputs.check([a, b], {"--out": (options["out"], outputs.MATRIX_FORMATS)})
    readings = sources.reading(options), sources.reading(options, "b-", vector=True)
    cutoffs = {"atol": options["atol"], "rtol": options["rtol"]}
    with console.bar():
        saved = options["key"] is None and storage.is_saved_result(a)
        A = load(a) if saved else sources.load(a, readings[0])
        B = _right_hand_sides(b, readings[1], A.shape[0], a)
        start = time.perf_counter()
        with sources.about(a), np.errstate(all="ignore"):
            if isinstance(A, QLP):
                x, rank = A.solve(B, **cutoffs), A.rank(**cutoffs)
                difference = B - A @ np.nan_to_num(x)
            else:
                x, rank, difference = _solved(A, B, options)
        seconds = time.perf_counter() - start
        if not np.isfinite(x).all():
            raise ValueError(f"The solution overflows {x.dtype}. Scale B down, or raise --rtol.")
        residual = arrays.norm(difference)
        if options["out"]:
            outputs.write_matrix(options["out"], x, "x")

    notes = [
        f"{name}: {note}"
        for name, reading in zip((a, b), readings, strict=True)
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
        "seconds": seconds,
        "notes": notes,
        "written": [options["out"]] if options["out"] else [],
    }
    if not options["as_json"]:
        console.fields(f"{a}, {b}", _rows(report, x))
    elif options["out"]:
        console.emit_json(report)
    else:
        parts = {"x": x.real.tolist()} | (
            {"x_imag": x.imag.tolist()} if x.dtype.kind == "c" else {}
        )
        console.emit_json(report | parts)


def _solved(matrix: Any, B: NDArray, options: dict[str, Any]) -> tuple[NDArray, int, NDArray]:
    """What `linalg.lstsq` gives: the solution and the rank; and the residual."""
    a = taken.take(matrix, "a")[1]
    b = taken.right_hand_side(NUMPY, B, len(a)).reshape(len(a), *(B.shape[1:] or [1]))
    dtype, given = np.result_type(a, b), None
    if options["atol"] or options["rtol"] is not None:
        given = cutoff.given(a.shape, checks.EPS[dtype.char], options["atol"], options["rtol"])
    progress.step("solving")
    x, rank = least_squares.solve(a, b, given, options["seed"])
    return x.astype(dtype).reshape(len(x), *B.shape[1:]), rank, b - arrays.matmul(a, x)


def _right_hand_sides(source: str, reading: Reading, rows: int, matrix: str) -> NDArray:
    B = sources.load(source, reading)
    size = int(np.prod(B.shape, dtype=float)) * checks.working_dtype(B.dtype).itemsize
    memory.require(size, f"{source}, as a dense array,", "Solve for fewer columns at a time.")
    B = B.toarray() if scipy.sparse.issparse(B) else np.asarray(B)
    if B.shape == (1, rows) and rows != 1:
        reading.notes.append("took its single row as the right-hand side")
        B = B[0]
    if len(B) != rows:
        raise ValueError(
            f"{source} has {len(B)} rows, but {matrix} has {rows}. They must match; if a header "
            "was misjudged, use --header, --no-header, --b-header or --no-b-header."
        )
    with sources.about(source):
        checks.finite(B, "b")
    return B


def _rows(report: dict[str, Any], x: NDArray) -> list[tuple[str, str]]:
    (m, n), rank = report["shape"], report["rank"]
    unique = "" if rank == n else "; of the many solutions, this has the least norm"
    first = x if x.ndim == 1 else x[:, :1].ravel()
    name = "x" if report["right_hand_sides"] == 1 else "x, first column"
    more = "  ..." if len(first) > _ENTRIES_SHOWN else ""
    return [
        *(("read", note) for note in report["notes"]),
        ("shape", f"{m} x {n}, {report['dtype']}"),
        ("numerical rank", f"{rank} of {min(m, n)}{unique}"),
        ("residual", f"{report['residual']:.4g} (relative {report['relative_residual']:.2e})"),
        (name, console.numbers(first[:_ENTRIES_SHOWN]) + more),
        ("time", f"{report['seconds']:.3g} s"),
        *(("wrote", name) for name in report["written"]),
    ]
