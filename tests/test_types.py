"""A user's script, under mypy and under Python."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent / "data" / "users_script.py"


def test_it_runs():
    assert runpy.run_path(str(SCRIPT))["L"].shape == (3, 3)


@pytest.mark.slow
def test_mypy_accepts_it(tmp_path):
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--strict", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
