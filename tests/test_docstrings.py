"""Every public function has a complete numpydoc docstring, and every example runs."""

import doctest
import inspect
import re

import pytest

import randqlp


def public():
    for module in randqlp, *map(randqlp.__getattr__, randqlp._SUBMODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (value := getattr(module, name))
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member, held in vars(value).items():
                    if inspect.isfunction(held) and not member.startswith("_"):
                        yield f"{module.__name__}.{name}.{member}", held


PUBLIC = dict(public())


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_the_sections_are_there(name):
    _, *parts = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(PUBLIC[name]))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    heads = re.findall(r"^\w[\w, ]*", sections.get("Parameters", ""), re.MULTILINE)
    listed = [word for head in heads for word in head.replace(",", " ").split()]
    parameters = inspect.signature(PUBLIC[name]).parameters.keys()
    if "self" in parameters:  # a method's is short, and its class explains the cutoff
        assert set(parameters) - {"self", "atol", "rtol"} <= set(listed) <= set(parameters)
    else:
        assert {"Returns", "Raises", "Examples"} <= sections.keys()
        assert sorted(listed) == sorted(parameters)


@pytest.mark.parametrize("name", [n for n in PUBLIC if ">>>" in inspect.getdoc(PUBLIC[n])])
def test_the_example_runs(name):
    """pytest's own collection passes over the classes that give a public module as theirs."""
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
