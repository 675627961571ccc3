"""Public names, signatures and flags are promises. Add to the list; never change a line of it."""

import ast
import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import randqlp
from randqlp._cli.main import cli

PROMISES = Path(__file__).parent / "data" / "public_interface.txt"
SUBMODULES = [m.name for m in pkgutil.iter_modules(randqlp.__path__) if m.name[0] != "_"]
MODULES = ["randqlp", *(f"randqlp.{name}" for name in SUBMODULES)]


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
            for member, held in vars(value).items():
                if not member.startswith("_") or member in ("__iter__", "__matmul__"):
                    if inspect.isfunction(held):
                        yield f"{path}.{member}{signature(inspect.unwrap(held))}"
                    elif value in (randqlp.QLP, randqlp.Regression, randqlp.SVDResult):
                        yield f"{path}.{member}"
            fields = getattr(value, "__dataclass_fields__", ())
            yield from (f"{path}.{field}" for field in fields if not field.startswith("_"))
    for name, command in cli.commands.items():
        for parameter in command.params:
            yield f"randqlp {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def parameters(text):
    """From "(a, *, b=1)": those that go by position, and those that go by name."""
    listed = ast.parse(f"def f{text}: ...").body[0].args
    ordered = listed.posonlyargs + listed.args
    defaults = [None] * (len(ordered) - len(listed.defaults)) + listed.defaults
    pairs = zip(ordered + listed.kwonlyargs, defaults + listed.kw_defaults, strict=True)
    each = [(name.arg, default and ast.unparse(default)) for name, default in pairs]
    return each[: len(ordered)], dict(each[len(listed.posonlyargs) :])


def keeps(promise, line):
    """Whether `line` is the promised one, or that signature with more optional arguments."""
    (name, _, old), (other, _, new) = promise.partition("("), line.partition("(")
    if promise == line or name != other or not (old and new) or old.startswith("'"):
        return promise == line
    (ordered, named), (now_ordered, now_named) = parameters(f"({old}"), parameters(f"({new}")
    added = (dict(now_ordered) | now_named).items() - (dict(ordered) | named).items()
    same = now_ordered[: len(ordered)] == ordered and named.items() <= now_named.items()
    return same and all(default is not None for _, default in added)


def test_the_interface_is_the_promised_one():
    lines, promises = list(interface()), PROMISES.read_text().splitlines()
    assert [p for p in promises if not any(keeps(p, line) for line in lines)] == []
    assert [line for line in lines if line not in promises] == [], "add these to the list"


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, d=3, *, c=2)", True),
        ("f(a, d=3, b=1, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, b=0, *, c=2)", False),
        ("f(a, b=1, *, c=0)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, /, b=1, *, c=2)", False),
        ("f(x, b=1, *, c=2)", False),
        ("f(a, b=1)", False),
        ("g(a, b=1, *, c=2)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(line, kept):
    assert keeps("f(a, b=1, *, c=2)", line) is kept


@pytest.mark.parametrize(
    ("name", "promised"),
    [
        (
            "PCA",
            "(n_components=None, *, copy=True, whiten=False, svd_solver='auto', tol=0.0, "
            "iterated_power='auto', n_oversamples=10, power_iteration_normalizer='auto', "
            "random_state=None, missing='raise')",
        ),
        (
            "TruncatedSVD",
            "(n_components=2, *, algorithm='randomized', n_iter=5, n_oversamples=10, "
            "power_iteration_normalizer='auto', random_state=None, tol=0.0)",
        ),
        ("IncrementalPCA", "(n_components=None, *, whiten=False, copy=True, batch_size=None)"),
    ],
)
def test_the_arguments_of_the_estimators(name, promised):
    """They are not in the list, because a newer scikit-learn may add to them."""
    assert keeps(f"f{promised}", f"f{signature(getattr(randqlp.estimators, name))}")


def test_the_hooks_of_the_notebook_extension():
    for name in "load_ipython_extension", "unload_ipython_extension":
        assert keeps("f(shell)", f"f{signature(getattr(randqlp, name))}")


def test_importing_loads_no_extra_and_nothing_of_the_command_line():
    code = "import sys, randqlp, randqlp.io, randqlp.linalg, randqlp.plot; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"click", "rich", "matplotlib", "sklearn", "dask", "h5py", "zarr", "torch"}
    assert not loaded & {"randqlp._cli", "randqlp.baselines"}


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "randqlp.estimators", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'randqlp\[sklearn\]'"):
        importlib.import_module("randqlp.estimators")
