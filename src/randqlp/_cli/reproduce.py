"""``randqlp reproduce``."""

from pathlib import Path

import click

from randqlp._cli import console, outputs, paper
from randqlp._support import figures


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
    run = paper.Reproduction(outdir, paper.QUICK if quick else paper.FULL, console.say)
    real = paper.find_real(matrices) if matrices else {}
    if missing := [f"{group}/{name}" for name, group in paper.REAL.items() if name not in real]:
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
