"""The examples, and the code in the README and the docs, run as written."""

import doctest
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from randqlp._cli.main import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(code, id=f"{page.stem}-{i}")
        for page in PAGES
        for i, code in enumerate(pattern.findall(page.read_text(encoding="utf-8")))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_blocks(code, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import torch" in code:
        request.getfixturevalue("torch")
    exec(code, {})


@pytest.mark.parametrize(
    "code", [b for b in blocks("sh") if "randqlp factor gallery" in b.values[0]]
)
@pytest.mark.medium
def test_commands(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"(?:^|/)randqlp (.*)", code, re.MULTILINE)
    assert {run(shlex.split(command)) for command in commands} == {0}


def test_the_readme_shows_its_report():
    readme = PAGES[0].read_text(encoding="utf-8")
    command, shown = re.search(r"/randqlp (run .*)\n```\n\n```text\n([^`]*)", readme).groups()
    done = subprocess.run(
        [sys.executable, "-m", "randqlp", *command.split()],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=True,
    )
    # The times and their ratio vary, and so do a difference at roundoff and the signs at low rank.
    measured = re.compile(r"[\d.e-]+(?= s\b|x|%)|\d+\.\d+|\de-1[3-6]|\d+ of \d+(?= leading)")
    assert measured.sub("#", done.stdout + done.stderr).split() == measured.sub("#", shown).split()


def test_the_published_tables_are_those_of_the_recorded_run():
    publish = runpy.run_path(str(ROOT / "benchmarks" / "publish.py"))
    page, rows = publish["PAGE"].read_text(encoding="utf-8"), publish["recorded"]()
    assert publish["filled"](page, rows) == page
    losses = publish["ALL_LOSSES"].read_text(encoding="utf-8")
    assert publish["filled"](losses, rows) == losses
    rows[0]["seconds"] *= 2
    assert publish["filled"](page, rows) != page


@pytest.fixture
def payroll(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ((table,),) = [block.values for block in blocks("csv")]
    Path("pay.csv").write_text(table)


def test_the_tutorial_shows_its_output(payroll, capsys):
    assert len(blocks("console")) == 3
    for block in blocks("console"):
        command, _, shown = block.values[0].partition("\n")
        assert run(shlex.split(command)[2:]) == 0
        out, err = capsys.readouterr()
        assert (err, len(out.splitlines())) == ("", len(shown.splitlines()))
        assert doctest.OutputChecker().check_output(shown, out, doctest.ELLIPSIS), out


@pytest.mark.parametrize("code", blocks("pycon"))
def test_python_shows_this_output(payroll, code):
    examples = doctest.DocTestParser().get_doctest(code, {}, "manual", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


@pytest.mark.parametrize(
    ("script", "answer"),
    [
        ("compress_image.py", "wrote compressed.png"),
        ("complete_matrix.py", "rank 5; the unknown ratings are 11% off"),
        ("graph_potentials.py", "components: 3"),
        ("redundant_columns.py", "10 columns, rank 7"),
        ("sensor_stream.py", "second 150: the rank rose to 6"),
        ("sparse_pca.py", "100% of the documents"),
    ],
)
@pytest.mark.slow
def test_examples(script, answer, tmp_path):
    command = [sys.executable, ROOT / "examples" / script]
    options = {"cwd": tmp_path, "env": os.environ | {"MPLBACKEND": "Agg"}}
    assert answer in subprocess.check_output(command, text=True, **options)


def test_the_example_that_compresses_a_layer(tmp_path):
    np.save(path := tmp_path / "layer.npy", np.diag(np.repeat(np.float32([2, 1]), [64, 448])))
    command = [sys.executable, ROOT / "examples" / "compress_layer.py", path]
    expected = "rank 64: 25% of the size, error 80% in all and 50% in the 2-norm"
    assert expected in subprocess.check_output(command, text=True)
