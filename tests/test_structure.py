"""What docs/architecture.md says of the source, beyond the layers that lint-imports checks."""

import re
from pathlib import Path

import pytest

import randqlp
from randqlp._support.tuning import Tuning

ROOT = Path(randqlp.__file__).parent
SOURCES = {path.relative_to(ROOT).as_posix(): path.read_text() for path in ROOT.rglob("*.py")}

# The layers that know the libraries, and the readers, which make the matrices.
BELOW_THE_DOOR = "_operators/", "_backends/", "_kernels/", "_support/", "io/"
TYPE_TEST = re.compile(
    r"issparse|is (not )?np\.ndarray|isinstance\([^\n]*(ndarray|sparray|spmatrix|memmap|Tensor)"
    r"|hasattr\([^\n]*\"(matvec|toarray|__array_namespace__)\""
)


@pytest.mark.parametrize(
    "line",
    [
        "sparse.issparse(a)",
        "type(a) is np.ndarray",
        "isinstance(a, np.ndarray)",
        'hasattr(a, "matvec")',
    ],
)
def test_a_test_of_type_is_recognized(line):
    assert TYPE_TEST.search(line)


def test_above_the_door_nothing_asks_for_the_type_of_a_matrix():
    above = {name: text for name, text in SOURCES.items() if not name.startswith(BELOW_THE_DOOR)}
    assert len(above) > 50
    assert [name for name, text in above.items() if TYPE_TEST.search(text)] == []


def test_every_tuned_value_is_used():
    used = set(re.findall(r"tuning\.(\w+)", "".join(SOURCES.values())))
    assert set(vars(Tuning())) - used == set()


def test_a_gram_matrix_is_factored_in_one_place():
    assert [name for name, text in SOURCES.items() if 'wrapped("potrf"' in text] == [
        "_kernels/gram.py"
    ]
