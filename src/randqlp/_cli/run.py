"""``randqlp run``."""

import functools
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable

import click

from randqlp import accelerate


@click.command(
    "run",
    short_help="Run a Python program, and speed up its large SVDs.",
    context_settings={"allow_interspersed_args": False},
)
@click.option("--check", is_flag=True, help="Run the originals too, and compare speed and answers.")
@click.option("-m", "is_module", is_flag=True, help="SCRIPT is the name of a module.")
@click.argument("script")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED, metavar="[ARGS]...")
def run_program(
    check: bool, is_module: bool, script: str, arguments: tuple[str, ...]
) -> Callable[[], int]:
    """Run SCRIPT as Python would, with NumPy's and SciPy's large SVDs going to randqlp.

    All that follows SCRIPT is passed on to it. The report goes to standard error.

    \b
    Examples:
      randqlp run analysis.py --input data.npy
      randqlp run --check -m pytest tests
    """
    if is_module:
        sys.path[0] = os.getcwd()
        if not script or importlib.util.find_spec(script.partition(".")[0] or script) is None:
            raise ValueError(f"There is no module named {script!r}. For a file, leave out -m.")
    elif not os.path.exists(script):
        raise ValueError(f"There is no script {script!r}. For a module, put -m before its name.")
    else:
        sys.path[0] = os.path.dirname(os.path.realpath(script))
    # The program starts once the command line's own handling of warnings and errors has ended.
    return functools.partial(_run, script, arguments, is_module, check)


def _run(script: str, arguments: tuple[str, ...], is_module: bool, check: bool) -> int:
    sys.argv[:], stream = [script, *arguments], sys.stderr
    with accelerate(check=check) as report:
        try:
            if is_module:
                runpy.run_module(script, run_name="__main__", alter_sys=True)
            else:
                runpy.run_path(script, run_name="__main__")
        except (Exception, KeyboardInterrupt) as error:
            _show(error)
            return 130 if isinstance(error, KeyboardInterrupt) else 1
        finally:
            if not stream.closed:
                print(report, file=stream, flush=True)
    return 0


def _show(error: BaseException) -> None:
    """The traceback, from the program's own first frame."""
    trace = error.__traceback__
    while trace and trace.tb_frame.f_globals.get("__name__") in (__name__, "runpy", "pkgutil"):
        trace = trace.tb_next
    sys.excepthook(type(error), error.with_traceback(trace), trace)
