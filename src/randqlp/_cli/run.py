"""``randqlp run``."""

import atexit
import builtins
import contextlib
import functools
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Callable
from importlib.machinery import SourceFileLoader, SourcelessFileLoader
from types import CodeType, ModuleType
from typing import Any

import click

from randqlp import accelerate
from randqlp._cli import console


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
        top = script.partition(".")[0]
        _found(script, top and importlib.util.find_spec(top))
        load = functools.partial(_of_module, script)
    elif not os.path.exists(script):
        raise ValueError(f"There is no script {script!r}. For a module, put -m before its name.")
    elif folder := pkgutil.get_importer(os.path.abspath(script)):  # or a zip file
        spec = folder.find_spec("__main__")
        if spec is None:
            raise ValueError(f"There is no __main__.py in {script!r}. Name a script.")
        sys.path[0] = os.path.abspath(script)
        load = functools.partial(_of_spec, spec)
    else:
        sys.path[0] = os.path.dirname(os.path.realpath(script))
        load = functools.partial(_of_file, os.path.abspath(script))
    # The program starts once the command line's own handling of warnings and errors has ended.
    return functools.partial(_run, load, [script, *arguments], check)


#: Its code, and the names that Python puts into `__main__` for it.
Program = tuple[CodeType, dict[str, Any]]


class _NoModule(ValueError):
    """Unlike an ImportError, it cannot come from the program itself."""


def _found(name: str, part: Any) -> Any:
    if not part:
        raise _NoModule(f"There is no module {name!r} to run. For a file, leave out -m.")
    return part


def _of_module(name: str) -> Program:
    """This imports the packages above it, which are part of the program."""
    try:
        spec = _found(name, importlib.util.find_spec(name))
    except ModuleNotFoundError as error:
        _found(name, not f"{name}.".startswith(f"{error.name}."))
        raise
    if spec.submodule_search_locations is not None:
        return _of_module(f"{name}.__main__")
    sys.argv[0] = spec.origin or name
    return _of_spec(spec)


def _of_spec(spec: Any) -> Program:
    names = {"__spec__": spec, "__package__": spec.parent, "__loader__": spec.loader}
    return _found(spec.name, spec.loader.get_code(spec.name)), names | {"__file__": spec.origin}


def _of_file(path: str) -> Program:
    loader: Any
    if path.endswith(".pyc"):
        loader = SourcelessFileLoader("__main__", path)
        code = loader.get_code("__main__")
    else:  # `get_code` would leave a cache beside it
        loader = SourceFileLoader("__main__", path)
        code = compile(loader.get_data(path), path, "exec", dont_inherit=True)
    assert code
    return code, {"__file__": path, "__loader__": loader}


def _run(load: Callable[[], Program], argv: list[str], check: bool) -> int:
    """A program's threads and exit handlers outlast its last line, and `runpy` would take its
    `__main__` from them. So that stays, and so does the switch, until the interpreter ends."""
    switch = contextlib.ExitStack()
    stream = sys.stderr
    report = switch.enter_context(accelerate(check=check))

    @atexit.register  # the first to be registered is the last to run
    def finish() -> None:
        switch.close()
        if not stream.closed:
            print(report, file=stream, flush=True)

    sys.argv[:] = argv
    sys.modules["__main__"] = main = ModuleType("__main__")
    try:
        code, names = load()
        vars(main).update(names, __builtins__=builtins, __cached__=None)
        exec(code, vars(main))
    except _NoModule as error:
        atexit.unregister(finish)
        console.fail(str(error))
        return 1
    except (Exception, KeyboardInterrupt) as error:
        _show(error)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _show(error: BaseException) -> None:
    """The traceback, from the program's own first frame."""
    trace = error.__traceback__
    while trace and trace.tb_frame.f_globals is globals():
        trace = trace.tb_next
    sys.excepthook(type(error), error.with_traceback(trace), trace)
