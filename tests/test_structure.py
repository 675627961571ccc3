"""The tuning file holds no dead value. `lint-imports` checks the layers."""

import ast
from pathlib import Path

import randqlp
from randqlp._support.tuning import Tuning


def values_read(source):
    return {
        node.attr
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "tuning"
    }


def test_only_code_counts_as_a_use():
    assert values_read("x = tuning.used  # tuning.commented\n'tuning.quoted'") == {"used"}


def test_every_tuned_value_is_used():
    paths = Path(randqlp.__file__).parent.rglob("*.py")
    used = set().union(*(values_read(path.read_text(encoding="utf-8")) for path in paths))
    assert used == set(vars(Tuning()))
