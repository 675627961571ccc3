"""``randqlp solve``."""

import dataclasses
import math
import sys
import time
import warnings
from typing import Any, NamedTuple

import click
import numpy as np

from randqlp import QLP, Regression, linalg, regress
from randqlp._backends.base import Kind
from randqlp._cli import console, design, outputs, preview, sources
from randqlp._cli.design import Design
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._solvers import cutoff
from randqlp._solvers.least_squares import misfit
from randqlp._stats.regression import fitting, inputs
from randqlp._support import checks, progress
from randqlp._support.types import NDArray
from randqlp.exceptions import FitWarning
from randqlp.io._common import Reading

_ENTRIES_SHOWN = 8


class _Answer(NamedTuple):
    x: NDArray
    rank: int
    residual: float
    r_squared: float = math.nan
    names: list[str] | None = None
    regression: Regression | None = None


@click.command(short_help="Fit a regression, or solve A x = B by least squares.")
@click.argument("a")
@click.argument("b", required=False)
@click.option("--target", metavar="NAME", help="Fit this column of A by its other columns.")
@click.option("--intercept", is_flag=True, help="Fit a constant too.")
@click.option(
    "--categorical", multiple=True, metavar="LIST", help="Columns of A that hold categories."
)
@sources.levels_option
@click.option("--weights", metavar="NAME", help="The column of A that holds each row's weight.")
@click.option(
    "--ridge", type=sources.TOLERANCE, metavar="X", help="Penalize the squared coefficients by X."
)
@click.option(
    "--cov-type",
    type=click.Choice(inputs.COV_TYPES, case_sensitive=False),
    help="The standard errors: classical, robust (HC0 to HC3), or clustered by --groups.",
)
@click.option("--groups", metavar="NAME", help="The column of A that holds each row's cluster.")
@click.option("--out", metavar="X", help="Write the solution (.npy, .csv, .mtx, .mat, ...).")
@sources.cutoff_options
@sources.seed_option
@sources.json_option
@sources.reading_options()
@sources.reading_options("b-")
def solve(a: str, b: str | None, **options: Any) -> None:
    """Fit a regression, or find the least-squares solution of A x = B that has the least norm.

    A is a matrix file, or a factorization saved by 'factor --out'. B holds one right-hand
    side, or one in each column; if both files label their rows, they are matched by label.
    With --target, the right-hand side is a column of A, and there is no B.

    \b
    Examples:
      randqlp solve houses.csv --target price --intercept --categorical district
      randqlp solve design.csv response.csv --out coefficients.csv
      randqlp solve saved.npz b.npy --out x.npy
    """
    if (b is None) == (options["target"] is None):
        raise click.UsageError("Give either a file B or --target NAME.")
    if options["groups"] is not None:
        options["cov_type"] = options["cov_type"] or "cluster"
    if (options["cov_type"] == "cluster") != (options["groups"] is not None):
        raise click.UsageError("--cov-type cluster and --groups NAME go together.")
    files = [a] if b is None else [a, b]
    outputs.check(files, {"--out": (options["out"], outputs.MATRIX_FORMATS)})
    readings = [sources.reading(options), sources.reading(options, "b-", vector=True)][: len(files)]
    with console.bar():
        problem = design.read(files, readings, options)
        start = time.perf_counter()
        with sources.about(a, readings[0]), np.errstate(all="ignore"):
            answer = _answer(problem, a, readings[0], options)
        x = answer.x
        seconds = time.perf_counter() - start
        if not np.isfinite(x).all():
            raise ValueError(f"The solution overflows {x.dtype}. Scale B down, or raise --rtol.")
        if options["out"] and b is None:
            outputs.write_table(options["out"], x[:, None], "x", answer.names, ["coefficient"])
        elif options["out"]:
            outputs.write_matrix(options["out"], x, "x")

    B = problem.B
    size = arrays.norm(B if problem.weights is None else B.ravel() * np.sqrt(problem.weights))
    report = {
        "shape": [len(B), len(x)],
        "dtype": str(x.dtype),
        "rank": answer.rank,
        "right_hand_sides": 1 if B.ndim == 1 else B.shape[1],
        "residual": answer.residual,
        "relative_residual": answer.residual / (size or 1.0),
        "r_squared": _or_none(answer.r_squared),
        "seconds": seconds,
        "notes": [
            note if b is None else f"{name}: {note}"
            for name, reading in zip(files, readings, strict=True)
            for note in sources.notes(reading)
        ],
        "written": [options["out"]] if options["out"] else [],
    }
    if options["as_json"]:
        console.emit_json(report | _numbers(answer, options))
    else:
        _show(files, report, problem, answer)


def _answer(problem: Design, source: str, reading: Reading, options: dict[str, Any]) -> _Answer:
    A = problem.A
    B = problem.B
    if isinstance(A, QLP):
        if len(A.L) < min(A.shape):
            reading.note("a low-rank result, so the solution and residual are those of its matrix")
        cutoffs = {"atol": options["atol"], "rtol": options["rtol"]}
        x = A.solve(B, **cutoffs)
        return _Answer(x, A.rank(**cutoffs), arrays.norm(B - A @ np.nan_to_num(x)))
    is_real = "c" not in (A.dtype.kind, B.dtype.kind)
    if problem.names is not None and is_real and B.size == len(B) > 0:
        return _fitted(problem, source, reading, options)
    if problem.weights is not None or options["ridge"] or options["cov_type"]:
        raise ValueError(
            "--weights, --ridge, --cov-type and --groups need real numbers and one right-hand side."
        )
    return _solved(problem, options)


def _fitted(problem: Design, source: str, reading: Reading, options: dict[str, Any]) -> _Answer:
    """What `randqlp.regress` gives."""
    A, B, weights, names, _, groups = problem
    if weights is not None and weights.min() < 0:
        name = preview.row_name(reading, int(weights.argmin()))
        raise ValueError(f"--weights must not be negative, but row {name} has {weights.min():g}.")
    given = {name: options[name] for name in ("intercept", "atol", "rtol")}
    given |= {"cov_type": options["cov_type"] or "nonrobust", "groups": groups}
    with warnings.catch_warnings():
        if options["target"] is None:  # then an exact solution is what is wanted
            warnings.filterwarnings("ignore", "No degrees of freedom", FitWarning)
        ridge = options["ridge"] or 0
        seed = options["seed"]
        fit = regress(A, B, weights=weights, ridge=ridge, names=names, rng=seed, **given)
    dtype = np.result_type(*(checks.working_dtype(each.dtype) for each in (A, B)))
    if fit.dominant_row is not None:
        row = int(fit.dominant_row)
        sources.doubt(source, reading, preview.dominance(reading, row, "the fit"))
        fit = dataclasses.replace(fit, dominant_row=preview.row_name(reading, row))
    residual = arrays.norm(fit.residuals * (1 if weights is None else np.sqrt(weights)))
    x = fit.coefficients.astype(dtype).reshape(-1, *B.shape[1:])
    return _Answer(x, fit.rank, residual, fit.r_squared, fit.names, fit)


def _solved(problem: Design, options: dict[str, Any]) -> _Answer:
    """What `linalg.lstsq` gives."""
    A, B, _, names, *_ = problem
    if options["intercept"]:
        ones = np.ones((len(B), 1), A.dtype)
        names = inputs.with_intercept(names or [])
        if select.kind(A) is Kind.SPARSE:
            A = arrays.sparse_blocks([[ones, A]])
        else:
            A = np.hstack([ones, A])
    progress.step("solving")
    x, _, rank, _ = linalg.lstsq(
        A, B, _rcond(A, options), lapack_driver="gelsy", rng=options["seed"]
    )
    if select.kind(A) is not Kind.SPARSE:
        A = np.asarray(A)
    residual = arrays.norm(B - A @ x)
    share = math.nan
    if B.size == len(B) and 0 not in A.shape:
        centred = options["intercept"] or _spans_constant(A, options["seed"])
        share = fitting.r_squared(residual, B.ravel(), np.ones(len(B)), centred)
    return _Answer(x, rank, residual, share, names)


def _spans_constant(A: Any, seed: int) -> bool:
    ones = np.ones((A.shape[0], 1))
    with warnings.catch_warnings(action="ignore"):  # any about A has been given already
        x = linalg.lstsq(A, ones, rng=seed)[0]
    return misfit.is_exact(A, x, ones)


def _rcond(A: Any, options: dict[str, Any]) -> float | None:
    """--atol and --rtol as the one relative cutoff that `lstsq` takes."""
    if not options["atol"] and options["rtol"] is None:
        return None
    eps = checks.EPS[checks.working_dtype(A.dtype).char]
    atol, rtol = cutoff.given(A.shape, eps, options["atol"], options["rtol"])
    largest = float(linalg.norm(A, 2)) if atol and 0 not in A.shape else 0.0
    # To `lstsq`, zero would mean eps.
    return max(min(rtol + atol / (largest or 1.0), 2.0), sys.float_info.min)


def _or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _numbers(answer: _Answer, options: dict[str, Any]) -> dict[str, Any]:
    """The solution, for --json."""
    x = answer.x
    parts = dict[str, Any]()
    fit = answer.regression
    if fit is not None:
        errors = map(_or_none, fit.standard_errors.tolist())
        parts["coefficients"] = dict(zip(fit.names, x.ravel().tolist(), strict=True))
        parts["standard_errors"] = dict(zip(fit.names, errors, strict=True))
        parts["cov_type"] = fit.cov_type
    if not options["out"]:
        parts["x"] = x.real.tolist()
        parts |= {"x_imag": x.imag.tolist()} if x.dtype.kind == "c" else {}
    return parts


def _show(files: list[str], report: dict[str, Any], problem: Design, answer: _Answer) -> None:
    m, n = report["shape"]
    rank = answer.rank
    x = answer.x
    is_named = answer.names is not None and x.size == len(x)
    unique = "" if rank == n else "; of the many solutions, this has the least norm"
    rows = [
        *(("read", note) for note in report["notes"]),
        ("shape", f"{m} x {n}, {report['dtype']}"),
        ("numerical rank", f"{rank} of {max(min(m, n), rank)}{unique}"),
        ("residual", f"{answer.residual:.4g} (relative {report['relative_residual']:.2e})"),
    ]
    if answer.regression is None and report["r_squared"] is not None:
        rows.append(("R^2", f"{answer.r_squared:.6g}"))
    if not is_named:
        first = x if x.ndim == 1 else x[:, :1].ravel()
        name = "x" if report["right_hand_sides"] == 1 else "x, first column"
        more = "  ..." if len(first) > _ENTRIES_SHOWN else ""
        rows.append((name, console.numbers(first[:_ENTRIES_SHOWN]) + more))
    rows.append(("time", f"{report['seconds']:.3g} s"))
    console.fields(", ".join(files), rows + [("wrote", name) for name in report["written"]])
    for name, lines in zip(files, problem.previews, strict=True):
        preview.show(lines, name if files[1:] else "")
    if answer.regression is not None:
        for line in "", *str(answer.regression).split("\n"):
            console.say(line)
    elif is_named:
        pairs = zip(answer.names or [], x.ravel().tolist(), strict=True)
        console.say()
        console.table([("", "coefficient"), *((name, f"{c:.6g}") for name, c in pairs)])
