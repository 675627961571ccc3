"""Public names, signatures and flags are promises. Add to the list; never change a line of it."""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import randqlp
from randqlp._cli.main import cli

PROMISES = Path(__file__).parent / "data" / "public_interface.txt"
MODULES = ["randqlp", *(f"randqlp.{name}" for name in randqlp._SUBMODULES)]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield f"{path}{signature(value)}"
                continue
            yield f"{path}{getattr(value, '_fields', '')}"
            for member, held in vars(randqlp.QLP).items() if value is randqlp.QLP else ():
                if not member.startswith("_") or member in ("__iter__", "__matmul__"):
                    yield f"{path}.{member}{signature(held) if inspect.isfunction(held) else ''}"
    for name, command in cli.commands.items():
        for parameter in command.params:
            yield f"randqlp {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_interface_is_the_promised_one():
    assert sorted(interface()) == PROMISES.read_text().splitlines()


def test_importing_loads_no_extra_and_nothing_of_the_command_line():
    code = "import sys, randqlp, randqlp.io, randqlp.linalg, randqlp.plot; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"click", "rich", "matplotlib", "sklearn", "dask", "h5py", "zarr", "torch"}
    assert not loaded & {"randqlp._cli", "randqlp._experiments", "randqlp.baselines"}


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "randqlp.estimators", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'randqlp\[sklearn\]'"):
        importlib.import_module("randqlp.estimators")
