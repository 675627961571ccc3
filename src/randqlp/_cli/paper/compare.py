"""``randqlp compare``."""

from typing import Any

import click

from randqlp._cli import console, devices, outputs, preview, sources
from randqlp._cli.paper import charts, methods
from randqlp._cli.paper.methods import METHODS, OURS, REFERENCE
from randqlp._operators import select
from randqlp._support import checks, figures, memory

_DEFAULT = f"cpqr,pivoted-qlp,rand-utv,{OURS}"


def _names(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> list[str]:
    asked = {
        name.strip().lower().replace("_", "-") for value in values for name in value.split(",")
    }
    unknown = sorted(asked - {*METHODS, "all"})
    if unknown:
        raise click.BadParameter(f"{unknown[0]!r} is not 'all' or one of {', '.join(METHODS)}.")
    return [name for name in METHODS if name == REFERENCE or asked & {name, "all"}]


@click.command(short_help="Race Rand-QLP against its rivals on a matrix.")
@click.argument("source")
@click.option(
    "--methods",
    "names",
    default=[_DEFAULT],
    show_default=True,
    multiple=True,
    callback=_names,
    metavar="LIST",
    help=f"'all', or any of {', '.join(METHODS)}. The SVD always runs, as the reference.",
)
@click.option(
    "--rank", type=sources.COUNT, metavar="K", help="Judge the low-rank error at this rank."
)
@click.option("--plot", metavar="F.png", help="Draw the estimates and errors (.png, .svg, .pdf).")
@sources.seed_option
@sources.json_option
@sources.device_option
@sources.reading_options()
def compare(source: str, names: list[str], rank: int | None, **options: Any) -> None:
    """Run Rand-QLP and its rivals on a matrix, and compare their time and accuracy.

    SOURCE is as for 'factor'. With --device cuda, Rand-QLP and the SVD run on the GPU, and
    their answers are checked on the CPU.

    \b
    Examples:
      randqlp compare gallery:slow-decay
      randqlp compare A.mtx --methods cpqr,rand-qlp --rank 50 --plot compare.png
    """
    outputs.check([source], {"--plot": (options["plot"], figures.FORMATS)})
    device = devices.open_device(options["device"])
    reading = sources.reading(options)
    with console.bar():
        matrix = sources.load(source, reading)
        with sources.about(source):
            _require_room(matrix, names)
            A = select.dense_array(matrix)
            if rank is not None and rank > min(A.shape):
                raise ValueError(f"--rank must be at most {min(A.shape)}; got {rank}.")
        ranks = None if rank is None else [rank]
        results = {
            name: methods.measure(name, A, seed=options["seed"], ranks=ranks, device=device)
            for name in names
        }
        title = sources.title(source, A.shape)
        comparison = methods.Comparison(title, methods.noise_level(A), results)
        if options["plot"]:
            figures.save(charts.accuracy(comparison), options["plot"])

    rows = [comparison.summary(name) for name in names]
    notes = sources.notes(reading)
    if options["as_json"]:
        report = {"source": source, "shape": list(A.shape), "dtype": str(A.dtype), "rank": rank}
        console.emit_json(report | {"methods": rows, "notes": notes})
        return
    console.fields(f"{title}, {A.dtype}", [("read", note) for note in notes])
    preview.show(preview.lines(source, A, reading))
    console.say()
    console.table(_table(rows))
    console.say()
    where = "over all ranks" if rank is None else f"at rank {rank}"
    console.say("Every factor was formed. Singular value error is relative to the SVD's values.")
    console.say(f"Low-rank error is the excess over the best Frobenius error, {where}.")


def _require_room(matrix: Any, names: list[str]) -> None:
    m, n = matrix.shape
    size = checks.working_dtype(matrix.dtype).itemsize
    copies = max(methods.METHODS[name].copies for name in names)
    remedy = "Use --max-rows or --columns for a part of it, or run 'randqlp factor' instead."
    memory.require(copies * m * n * size, f"Comparing on a {m} x {n} matrix", remedy)


def _table(rows: list[dict[str, Any]]) -> list[list[str]]:
    def percent(value: float | None) -> str:
        return "-" if value is None else f"{100 * value:.1f}%"

    table = [
        ["", "", "speed", "singular value", "", "low-rank", ""],
        ["method", "seconds", "vs SVD", "error, median", "worst", "error, median", "worst"],
    ]
    for row in rows:
        name = row["method"] + ("" if row["device"] == devices.HOST else f" on {row['device']}")
        keys = [
            f"{worst}{key}"
            for key in ("singular_value_error", "low_rank_error")
            for worst in ("", "worst_")
        ]
        timing = [f"{row['seconds']:.3g}", f"{row['speedup_over_svd']:.2f}x"]
        table.append([name, *timing, *(percent(row[key]) for key in keys)])
    return table
