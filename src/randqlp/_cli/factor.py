"""``randqlp factor``."""

import os
import time
from typing import Any

import click
import numpy as np

from randqlp import plot as pictures
from randqlp._api import route
from randqlp._cli import cluster, console, outputs, sources
from randqlp._cli.sources import COUNT, TOLERANCE
from randqlp._experiments import devices
from randqlp._operands import select
from randqlp._operands.base import Operand, Options
from randqlp._result.qlp import QLP
from randqlp._sketching.request import Request
from randqlp._support import checks, figures, progress
from randqlp._support.types import NDArray

_PROBES = 16
_VALUES_SHOWN = 5


@click.command()
@click.argument("source")
@click.option("--rank", type=COUNT, metavar="K", help="Approximate to this rank.")
@click.option("--tol", type=TOLERANCE, metavar="X", help="Approximate to this relative error.")
@click.option("--exact", is_flag=True, help="With --rank or --tol: exact values and vectors.")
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

    SOURCE is a Matrix Market, Harwell-Boeing, CSV, .mat, .npy, .npz, HDF5 or Zarr file, a
    SuiteSparse .tar.gz, or gallery:NAME[:ORDER].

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
        matrix = sources.load(source, reading)
        with sources.about(source):
            if options["scheduler"] is not None:
                matrix = cluster.distribute(matrix, os.path.abspath(source), reading.key)
            f, report = _factor(matrix if device is None else device.put(matrix), options)
            report |= {"notes": sources.notes(reading), "written": _write(f, source, options)}
    if options["as_json"]:
        console.emit_json({"source": source, **report})
    else:
        console.fields(source, _rows(report))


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
    rng = checks.generator([options["seed"], 1])
    start = time.perf_counter()
    A = select.operand(matrix, Options(rng))
    given = {name: options[name] for name in ("rank", "tol", "exact", "power_iterations")}
    full = options["rank"] is None and options["tol"] is None
    f = QLP(route(A, Request(checks.generator(options["seed"]), **given)))
    progress.step("finding the rank")
    rank = f.rank(atol=options["atol"], rtol=options["rtol"])
    values = A.algebra.host(A.algebra.adopt(f.singular_values))  # waits for a device, too
    seconds = time.perf_counter() - start
    return f, {
        "shape": list(f.shape),
        "dtype": str(f.dtype).removeprefix("torch."),
        "full": full,
        "rank": rank,
        "singular_values": values.tolist(),
        "largest_gap": _largest_gap(values, rank),
        "relative_error": _relative_error(A, f, rng, full),
        "seconds": seconds,
    }


def _largest_gap(values: NDArray, rank: int) -> dict[str, Any] | None:
    """The largest ratio of neighbours, short of those that both count as zero."""
    if (count := min(rank, len(values) - 1)) < 1:
        return None
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        ratios = np.nan_to_num(values[:count] / values[1 : count + 1], nan=0.0, posinf=np.inf)
    at = int(np.argmax(ratios))
    return {"after": at + 1, "ratio": float(ratios[at]) if np.isfinite(ratios[at]) else None}


def _relative_error(A: Operand, f: QLP, rng: np.random.Generator, full: bool) -> float:
    """||A - Q L P^H|| / ||A||. For a full factorization it is measured on random probes."""
    algebra = A.algebra
    errors = algebra.host(algebra.adopt(f.errors))
    if errors[0] == 0 or not full:
        return float(errors[-1] / (errors[0] or 1.0))
    progress.step("measuring the error")
    n = A.shape[1]
    probes = algebra.random(n, _PROBES, A.dtype, rng, gaussian=True)
    difference = A.multiply(probes) - algebra.adopt(f @ probes)
    return algebra.number(algebra.norm(difference)) / float(errors[0]) * (n / _PROBES) ** 0.5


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
        title = f"{os.path.basename(source.rstrip('/'))}, {f.shape[0]} x {f.shape[1]}"
        figure, (left, right) = figures.new(1, 2, title)
        pictures.spectrum(f, ax=left, **cutoffs)
        pictures.errors(f, ax=right)
        figures.save(figure, options["plot"])
    return [options[name] for name in ("out", "null_space", "plot") if options[name]]


def _rows(report: dict[str, Any]) -> list[tuple[str, str]]:
    (m, n), values, rank = report["shape"], report["singular_values"], report["rank"]
    rows = [("read", note) for note in report["notes"]]
    rows.append(("shape", f"{m} x {n}, {report['dtype']}"))
    if report["full"]:
        rows.append(("numerical rank", f"{rank} of {min(m, n)}"))
    else:
        rows.append(("approximation", f"rank {len(values)}, of which {rank} above the cutoff"))
    if len(values) > 2 * _VALUES_SHOWN:
        rows.append(("singular values", f"{console.numbers(values[:_VALUES_SHOWN])}  ..."))
        rows.append(("  (estimates)", f"...  {console.numbers(values[-_VALUES_SHOWN:])}"))
    elif values:
        rows.append(("singular values", console.numbers(values)))
    if gap := report["largest_gap"]:
        size = "a drop to zero" if gap["ratio"] is None else f"a factor of {gap['ratio']:.3g}"
        rows.append(("largest gap", f"{size} after value {gap['after']}"))
    rows.append(("relative residual", f"{report['relative_error']:.2e}"))
    formed = " (forming Q and P is not included)" if report["full"] else ""
    rows.append(("time", f"{report['seconds']:.3g} s{formed}"))
    return rows + [("wrote", name) for name in report["written"]]
