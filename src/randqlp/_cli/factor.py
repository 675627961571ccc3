"""``randqlp factor``."""

import copy
import os
import time
from typing import Any

import click
import numpy as np

from randqlp import QLP, qlp
from randqlp import plot as pictures
from randqlp._backends.base import Kind
from randqlp._cli import cluster, console, devices, outputs, preview, sources
from randqlp._cli.sources import COUNT, TOLERANCE
from randqlp._operators import select
from randqlp._qlp import estimates
from randqlp._result import diagnostics
from randqlp._solvers import cutoff
from randqlp._support import checks, figures, progress
from randqlp._support.types import NDArray
from randqlp.io._common import Reading

_VALUES_SHOWN = 5
_TERMS_SHOWN = 12

# A fall by this factor is more likely noise in the data than a feature of it.
_LARGE_GAP = 100

# The relations that are printed, and the most that are worked out.
_RELATIONS_SHOWN = 20
_MOST_RELATIONS = 1000


@click.command(short_help="Report the rank and the spectrum of a matrix.")
@click.argument("source")
@click.option("--rank", type=COUNT, metavar="K", help="Approximate to this rank.")
@click.option("--tol", type=TOLERANCE, metavar="X", help="Approximate to this relative error.")
@click.option("--exact", is_flag=True, help="Exact values; at low rank, exact vectors too.")
@click.option("--power-iterations", type=COUNT, metavar="N", help="More gives sharper estimates.")
@sources.seed_option
@sources.cutoff_options
@click.option("--out", metavar="F.npz", help="Save the factorization.")
@click.option("--plot", metavar="F.png", help="Draw the spectrum and errors (.png, .svg, .pdf).")
@click.option("--null-space", metavar="F", help="Write that basis (.npy, .csv, .mtx, .mat, ...).")
@sources.json_option
@sources.device_option
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")
@sources.reading_options()
def factor(source: str, **options: Any) -> None:
    """Factor a matrix, and report its rank and spectrum.

    SOURCE is a CSV, Excel, Parquet, Matrix Market, Harwell-Boeing, .mat, .npy, .npz, HDF5 or
    Zarr file, a SuiteSparse .tar.gz, or gallery:NAME[:ORDER].

    \b
    Examples:
      randqlp factor gallery:low-rank-plus-noise
      randqlp factor data.csv --null-space null.csv --plot spectrum.png
      randqlp factor big.zarr --tol 1e-3 --out big.npz
    """
    _check(source, options)
    device = devices.open_device(options["device"])
    reading = sources.reading(options)
    with cluster.connected(options["scheduler"]), console.bar():
        unread = copy.deepcopy(reading)
        table = matrix = sources.load(source, reading)
        rows = preview.lines(source, matrix, reading)
        with sources.about(source, reading):
            if options["scheduler"] is not None:
                matrix = cluster.distribute(matrix, os.path.abspath(source), unread)
            f, report = _factor(matrix if device is None else device.put(matrix), options)
            report["redundant"] = _redundant(f, table, reading, report, options)
            report |= {"notes": sources.notes(reading), "written": _write(f, source, options)}
    if options["as_json"]:
        console.emit_json({"source": source, **report})
    else:
        console.fields(source, _rows(report))
        preview.show(rows)


def _check(source: str, options: dict[str, Any]) -> None:
    if options["null_space"] and (options["rank"] is not None or options["tol"] is not None):
        raise click.UsageError("--null-space needs the full factorization: drop --rank and --tol.")
    if options["scheduler"] is not None and options["device"] != devices.HOST:
        raise click.UsageError("--scheduler and --device cannot be used together.")
    wanted = {
        "--out": (options["out"], [".npz"]),
        "--plot": (options["plot"], figures.FORMATS),
        "--null-space": (options["null_space"], outputs.MATRIX_FORMATS),
    }
    outputs.check([source], wanted)


def _factor(matrix: Any, options: dict[str, Any]) -> tuple[QLP, dict[str, Any]]:
    start = time.perf_counter()
    given = {name: options[name] for name in ("rank", "tol", "exact", "power_iterations")}
    full = options["rank"] is None and options["tol"] is None
    f = qlp(matrix, rng=options["seed"], **given)
    progress.step("finding the rank")
    rank = f.rank(atol=options["atol"], rtol=options["rtol"])
    values, exact = _values(matrix, f, full, options)  # waits for a device, too
    seconds = time.perf_counter() - start
    gaps = estimates.ratios(values, rank)
    return f, {
        "shape": list(f.shape),
        "dtype": str(f.dtype).removeprefix("torch."),
        "full": full,
        "rank": rank,
        "singular_values": values.tolist(),
        "exact_values": exact,
        "largest_gap": _gap(gaps, int(gaps.argmax())) if len(gaps) else None,
        "gap_above_cutoff": _gap_above(values, gaps[: max(rank - 1, 0)]),
        "relative_error": _relative_error(matrix, f, options["seed"], full),
        "seconds": seconds,
    }


def _values(matrix: Any, f: QLP, full: bool, options: dict[str, Any]) -> tuple[NDArray, int]:
    """The singular values, and how many of the leading ones are exact."""
    if options["exact"]:
        progress.step("exact singular values")
    values = select.to_numpy(f.svdvals() if options["exact"] else f.singular_values).astype(float)
    if options["exact"] or (full and estimates.is_exact(len(values))):
        return values, len(values)
    # The first few are made exact where that takes no pass over a disk, a cluster or a device.
    count = min(_VALUES_SHOWN, len(values))
    source = f.L if full else matrix
    if not count or select.kind(source) is Kind.STORED or not _is_in_memory(source):
        return values, 0
    leading = select.to_numpy(qlp(source, rank=count, exact=True, rng=options["seed"]).svdvals())
    return np.concatenate([leading, np.minimum(values[count:], leading[-1])]), count


def _is_in_memory(a: Any) -> bool:
    return select.backend_of(a).kind is Kind.DENSE


def _gap(gaps: NDArray, at: int) -> dict[str, Any]:
    return {"after": at + 1, "ratio": float(gaps[at]) if np.isfinite(gaps[at]) else None}


def _gap_above(values: NDArray, gaps: NDArray) -> dict[str, Any] | None:
    """The last large gap among the values that are kept, and the --rtol that cuts there."""
    large = np.flatnonzero(gaps >= _LARGE_GAP)
    if not len(large):
        return None
    at = int(large[-1])
    below = values[at + 1] / values[0]
    return _gap(gaps, at) | {"rtol": float(f"{below * min(gaps[at] ** 0.5, 30):.0e}")}


def _redundant(
    f: QLP, table: Any, reading: Reading, report: dict[str, Any], options: dict[str, Any]
) -> list[dict[str, Any]] | None:
    """The relations among the columns of a table that is short of rank."""
    m, n = f.shape
    rank = report["rank"]
    values = report["singular_values"]
    if not reading.is_table or not report["full"] or n - rank > _MOST_RELATIONS:
        return None
    if rank == min(m, n):
        return [] if m >= n else None
    columns, X = map(select.to_numpy, f.interpolative(atol=options["atol"], rtol=options["rtol"]))
    roundoff = cutoff.default_rtol(f.shape, checks.EPS[X.dtype.char]) * values[0]
    noise = max(3 * values[rank], roundoff)
    names = sources.column_names(reading, n)
    entries = []
    for j, weights in diagnostics.relations(table, columns, X, noise, roundoff).items():
        terms = [(names[i], weight) for i, weight in weights.items()]
        entries.append({"column": names[j], "relation": f"{names[j]} = {_sum(terms)}"})
    return entries


def _relative_error(matrix: Any, f: QLP, seed: int, full: bool) -> float:
    """A full factorization takes its error as zero, so that is measured."""
    norm, error = select.to_numpy(f.errors)[[0, -1]].tolist()
    if norm and full:
        error = diagnostics.probed_error(matrix, f, checks.generator([seed, 1]))
    return float(error / (norm or 1.0))


def _write(f: QLP, source: str, options: dict[str, Any]) -> list[str]:
    progress.step("writing")
    cutoffs = {"atol": options["atol"], "rtol": options["rtol"]}
    if options["out"]:
        f.save(options["out"])
    if options["null_space"]:
        basis = select.to_numpy(f.null_space(**cutoffs))
        outputs.write_matrix(options["null_space"], basis, "null_space")
        if basis.size == 0:
            console.warn(f"The null space is trivial, so {options['null_space']} has no columns.")
    if options["plot"]:
        figure, (left, right) = figures.new(1, 2, sources.title(source, f.shape))
        pictures.spectrum(f, ax=left, **cutoffs)
        pictures.errors(f, ax=right)
        figures.save(figure, options["plot"])
    return [options[name] for name in ("out", "null_space", "plot") if options[name]]


def _rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    m, n = report["shape"]
    values = report["singular_values"]
    rank = report["rank"]
    rows = [("read", note) for note in report["notes"]]
    rows.append(("shape", f"{m} x {n}, {report['dtype']}"))
    if report["full"]:
        rows.append(("numerical rank", f"{rank} of {min(m, n)}"))
    else:
        rows.append(("approximation", f"rank {len(values)}, of which {rank} above the cutoff"))
    exact = report["exact_values"]
    shown = _VALUES_SHOWN
    head = values[: 2 * shown if exact == len(values) <= 2 * shown else shown]
    tail = values[shown:]
    name = "singular values" if exact else "value estimates"
    if len(head) < len(values):
        dots = "...  " * (len(tail) > shown)
        rows.append((name, f"{console.numbers(head)}  ..."))
        rows.append(
            ("  (estimates)" * (exact < len(values)), dots + console.numbers(tail[-shown:]))
        )
    elif values:
        rows.append((name, console.numbers(values)))
    gap = report["largest_gap"]
    if gap:
        if gap["ratio"] is None:
            size = "a drop to zero"
        else:
            size = f"a factor of {gap['ratio']:.3g}"
        rows.append(("largest gap", f"{size} after value {gap['after']}"))
    gap = report["gap_above_cutoff"]
    if gap:
        rows.append(("to cut at a gap", f"--rtol {gap['rtol']:g} gives rank {gap['after']}"))
    redundant = report["redundant"] or []
    rows += [("redundant", each["relation"]) for each in redundant[:_RELATIONS_SHOWN]]
    if redundant[_RELATIONS_SHOWN:]:
        rows.append(("", f"and {len(redundant) - _RELATIONS_SHOWN} more, which --json lists"))
    rows.append(("relative residual", f"{report['relative_error']:.2e}"))
    formed = " (forming Q and P is not included)" if report["full"] else ""
    rows.append(("time", f"{report['seconds']:.3g} s{formed}"))
    return rows + [("wrote", name) for name in report["written"]]


def _sum(terms: list[tuple[str, Any]]) -> str:
    words = []
    for name, weight in terms[:_TERMS_SHOWN]:
        real = not isinstance(weight, complex)
        size = f"{abs(weight):.4g}" if real else f"({weight:.4g})"
        words += ["-" if real and weight < 0 else "+", name if size == "1" else f"{size} * {name}"]
    more = f" + {len(terms) - _TERMS_SHOWN} more terms" if terms[_TERMS_SHOWN:] else ""
    text = " ".join(words).removeprefix("+ ") or "0"
    return ("-" + text[2:] if words[:1] == ["-"] else text) + more
