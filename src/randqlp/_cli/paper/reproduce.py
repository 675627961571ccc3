"""``randqlp reproduce``: section 5 of the paper, redone. Each finished result is kept."""

import csv
import dataclasses
import functools
import io
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from randqlp import gallery
from randqlp._cli import console, outputs
from randqlp._cli.paper import charts, methods
from randqlp._cli.paper.methods import METHODS, OURS, Comparison, Measurement
from randqlp._operators import select
from randqlp._solvers.cutoff import default_rtol
from randqlp._support import atomic, figures
from randqlp._support.types import NDArray
from randqlp.io import read_matrix


@click.command(short_help="Redo the paper's experiments.")
@click.argument("outdir", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--matrices",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="A folder with any of the paper's five SuiteSparse matrices.",
)
@click.option("--quick", is_flag=True, help="Small synthetic matrices only, in under a minute.")
def reproduce(outdir: Path, matrices: Path | None, quick: bool) -> None:
    """Redo the paper's experiments, as PNG figures with their numbers as CSV.

    Each result is written as it is finished. After an interruption, the same command goes
    on from there.

    \b
    Examples:
      randqlp reproduce results --quick
      randqlp reproduce results --matrices ~/suitesparse
    """
    figures.require()
    outdir.mkdir(parents=True, exist_ok=True)
    outputs.require_writable(outdir, str(outdir))
    run = Reproduction(outdir, QUICK if quick else FULL, console.say)
    real = find_real(matrices) if matrices else {}
    missing = [f"{group}/{name}" for name, group in REAL.items() if name not in real]
    if missing:
        console.say(f"Missing real matrices: {', '.join(missing)}.")
        console.say(
            "Get them from the SuiteSparse Matrix Collection, https://sparse.tamu.edu, as .tar.gz "
            "or .mat, and pass their folder as --matrices."
        )
    if quick and real:
        console.say(f"--quick leaves out {', '.join(real)}: each takes minutes.")
    with console.bar():
        run.run({} if quick else real)
    console.say(f"The figures and their numbers are in {outdir}.")


SYNTHETIC = ("low_rank_plus_noise", "fast_decay", "s_shaped_decay", "slow_decay")

#: The paper's real matrices, and their groups in the SuiteSparse Matrix Collection.
REAL = {"watt_1": "HB", "meg1": "Grund", "gemat11": "HB", "bayer03": "Grund", "goodwin": "Goodwin"}

_ENDINGS = (".mtx", ".mtx.gz", ".mtx.bz2", ".tar.gz", ".mat", ".rb", ".rua")
_PROGRESS_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Scale:
    name: str
    order: int  #: of the synthetic matrices
    sizes: tuple[int, ...]  #: of the uniform ones
    budget: float  #: seconds for repeats of one timing


FULL = Scale("full", 1000, (250, 500, 1000, 2000), 3.0)
QUICK = Scale("quick", 250, (100, 200, 400), 0.05)


def find_real(folder: Path) -> dict[str, Path]:
    """The files in `folder` that hold the paper's real matrices."""
    by_name: dict[str, Path] = {}
    for name in REAL:
        stems = name, name.replace("_", ""), f"{name}/{name}"
        paths = (folder / f"{stem}{ending}" for stem in stems for ending in _ENDINGS)
        path = next((each for each in paths if each.is_file()), None)
        if path:
            by_name[name] = path
    return by_name


class Reproduction:
    """A run that writes into `folder`, and goes on from what is already there."""

    def __init__(self, folder: Path, scale: Scale, say: Callable[[str], None]) -> None:
        self._folder = folder
        self._scale = scale
        self._say = say
        self._parts = folder / "parts"
        self._summary: list[dict[str, Any]] = []
        if any(not part.name.startswith(scale.name) for part in self._parts.glob("*.json")):
            other = "without" if scale is QUICK else "with"
            raise ValueError(f"{folder} holds a run {other} --quick. Choose another folder.")
        self._parts.mkdir(parents=True, exist_ok=True)

    def run(self, real: dict[str, Path]) -> None:
        order = self._scale.order
        for name in SYNTHETIC:
            self._accuracy(name, functools.partial(getattr(gallery, name), order))
        times: dict[Any, dict[str, float]] = {}
        for n in self._scale.sizes:
            results = self._measure(f"uniform_{n}", functools.partial(gallery.uniform, n), [])
            times[n] = {name: result.seconds for name, result in results.items()}
            self._timing("time_uniform", "Uniform random matrices", "n", times)
        times = {}
        for name, path in real.items():
            results = self._accuracy(name, functools.partial(_read, path))
            times[name] = {method: result.seconds for method, result in results.items()}
            self._timing("time_real", "SuiteSparse matrices", "matrix", times)

    def _measure(
        self, name: str, build: Callable[[], NDArray], ranks: list[int] | None = None
    ) -> dict[str, Measurement]:
        matrix = functools.cache(build)
        results = {}
        fresh = False
        for method in METHODS:
            part = self._parts / f"{self._scale.name}.{name}.{method}.json"
            result = _load(part)
            if result is None:
                result = methods.measure(method, matrix(), budget=self._scale.budget, ranks=ranks)
                record = {"version": _PROGRESS_VERSION, **dataclasses.asdict(result)}
                _write(part, json.dumps(record))
                fresh = True
                (self._folder / f"{name}.png").unlink(missing_ok=True)
            results[method] = result
        self._say(f"{name}: {'measured' if fresh else 'already done'}")
        return results

    def _accuracy(self, name: str, build: Callable[[], NDArray]) -> dict[str, Measurement]:
        results = self._measure(name, build)
        n = len(results[OURS].estimates)
        rtol = default_rtol((n, n), float(np.finfo(float).eps))
        comparison = Comparison(f"{name}, n = {n}", rtol, results)
        self._summary += [{"matrix": name, **comparison.summary(method)} for method in results]
        self._publish(
            name,
            lambda: charts.accuracy(comparison),
            {
                f"{name}_singular_values": _estimate_rows(comparison),
                f"{name}_errors": _error_rows(comparison),
                "summary": self._summary,
            },
        )
        return results

    def _timing(self, name: str, title: str, key: str, times: dict[Any, dict[str, float]]) -> None:
        rows = [
            {key: each, "method": method, "seconds": t, "speedup_of_rand_qlp": t / row[OURS]}
            for each, row in times.items()
            for method, t in row.items()
        ]
        self._publish(name, lambda: charts.timing(title, key, times), {name: rows})

    def _publish(
        self, name: str, draw: Callable[[], Any], tables: dict[str, list[dict[str, Any]]]
    ) -> None:
        """Write the tables, and the figure if it is missing or its own table has changed."""
        changed = set()
        for table, rows in tables.items():
            text = io.StringIO()
            writer = csv.DictWriter(text, list(rows[0]) if rows else [], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
            if _write(self._folder / f"{table}.csv", text.getvalue()):
                changed.add(table)
        picture = self._folder / f"{name}.png"
        if name in changed or not picture.exists():
            figures.save(draw(), picture)


def _read(path: Path) -> NDArray:
    return select.dense_array(read_matrix(path))


def _write(path: Path, text: str) -> bool:
    """Write a file, unless it already says this. Return whether it was written."""
    if path.is_file() and path.read_bytes() == text.encode():
        return False
    with atomic.replacing(path) as stream:
        stream.write(text.encode())
    return True


def _load(part: Path) -> Measurement | None:
    """A finished measurement, or None if it is missing or unreadable and must be redone."""
    try:
        record = json.loads(part.read_text())
        if record.pop("version") == _PROGRESS_VERSION:
            return Measurement(**record)
        return None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def _cells(values: Iterable[float]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _estimate_rows(comparison: Comparison) -> list[dict[str, Any]]:
    return [
        {"method": name, "index": i + 1, "estimate": result.estimates[i], "over_exact": ratio}
        for name, result in comparison.results.items()
        for i, ratio in enumerate(_cells(comparison.ratios(name, "estimates")))
    ]


def _error_rows(comparison: Comparison) -> list[dict[str, Any]]:
    rows = []
    for name, result in comparison.results.items():
        columns = {
            "rank": result.ranks,
            "frobenius": result.frobenius,
            "frobenius_over_optimum": _cells(comparison.ratios(name, "frobenius")),
            "two_norm": result.spectral,
            "two_norm_over_optimum": _cells(comparison.ratios(name, "spectral")),
        }
        for values in zip(*columns.values(), strict=True):
            rows.append({"method": name, **dict(zip(columns, values, strict=True))})
    return rows
