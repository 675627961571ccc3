import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import randqlp
from randqlp.io import read_matrix

from helpers import data, gaussian, incidence, spec

MODULE = [sys.executable, "-m", "randqlp"]


@pytest.fixture
def A(command):
    A = spec(30, 8, [4, 3, 2, 1, 0.5])
    np.save("A.npy", A)
    return A


def test_the_report(command):
    status, out, err = command("factor", "gallery:low-rank-plus-noise:200")
    assert (status, err) == (0, "")
    for part in ("200 x 200, float64", "200 of 200", "after value 40", "relative residual", "time"):
        assert part in out


def test_json(command, A):
    report = command("factor", "A.npy", "--json").json
    assert (report["shape"], report["dtype"], report["rank"]) == ([30, 8], "float64", 5)
    assert report["singular_values"][:5] == pytest.approx([4, 3, 2, 1, 0.5])
    assert 1e-17 < report["relative_error"] < 1e-14
    assert report["largest_gap"]["after"] == 5
    assert command("factor", "A.npy", "--json", "--rtol", 0.3).json["rank"] == 3
    for options in ("--rank", 3), ("--tol", 0.25):
        error = command("factor", "A.npy", "--json", *options).json["relative_error"]
        assert error == pytest.approx((1.25 / 30.25) ** 0.5)


def test_seed_and_power_iterations(command):
    def values(*options):
        return command("factor", "gallery:uniform:200", "--json", *options).json["singular_values"]

    assert values() == values("--seed", 0) != values("--seed", 1)
    assert values("--power-iterations", 1) != values()


def test_a_real_file(command):
    assert command("factor", data("formats/dolphins.tar.gz"), "--json").json["rank"] == 60


@pytest.mark.parametrize(
    "matrix", [np.zeros((3, 2)), np.zeros((0, 4)), np.diag([1.0, 0.0]), np.ones((1, 1))]
)
@pytest.mark.slow
def test_degenerate_matrices(command, matrix):
    np.save("A.npy", matrix)
    report = command("factor", "A.npy", "--json", "--plot", "a.svg").json
    assert report["rank"] == np.count_nonzero(matrix)
    assert command("factor", "A.npy").status == 0
    assert len(command("compare", "A.npy", "--json", "--plot", "b.svg").json["methods"]) == 5


@pytest.mark.parametrize("ending", [".npy", ".npz", ".csv", ".tsv", ".txt", ".mtx", ".mat"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_null_space_reads_back_exactly(command, ending, dtype):
    np.save("A.npy", A := gaussian(3, 5, dtype))
    assert command("factor", "A.npy", "--null-space", f"null{ending}").status == 0
    np.testing.assert_array_equal(read_matrix(f"null{ending}"), randqlp.qlp(A).null_space())


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")]
)
@pytest.mark.medium
def test_a_plot_of_a_file_with_an_odd_name(command, A, name, start):
    odd = "" if os.name == "nt" else "\\oops\x1b[31m"  # Windows allows neither in a name
    os.rename("A.npy", source := f"${odd}{{$ \u6570.npy")
    status, out, err = command("factor", source, "--plot", name)
    assert (status, err, "\x1b" in out) == (0, "", False)
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("matrix", ["A.npy", "saved.npz"])
def test_solve(command, A, matrix):
    b = gaussian(30, 1, seed=3)[:, 0]
    np.savetxt("b.csv", b, header="y", comments="")
    command("factor", "A.npy", "--out", "saved.npz")
    report = command("solve", matrix, "b.csv", "--out", "x.csv", "--json").json
    x = np.linalg.pinv(A, rtol=1e-9) @ b
    np.testing.assert_allclose(np.loadtxt("x.csv"), x)
    assert (report["rank"], report["residual"]) == (5, pytest.approx(np.linalg.norm(b - A @ x)))
    np.save("b.npy", b)
    assert command("solve", matrix, "b.npy", "--json").json["x"] == pytest.approx(x)
    assert "least norm" in command("solve", matrix, "b.npy").out


def test_what_was_taken_as_header_and_labels_is_said(command):
    Path("t.csv").write_text("name,2019,2020\nx,1.5,2\ny,3,4\n")
    status, out, err = command("factor", "t.csv")
    assert (status, "line 1 as a header" in out, "row labels" in out) == (0, True, True)
    assert "--no-header" in err
    assert command("factor", "t.csv", "--no-header", "--json").json["shape"] == [3, 2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("factor missing.mtx", "missing.mtx: " + ("" if os.name == "nt" else "No such file")),
        ("factor gallery:none", "fast-decay"),
        ("factor bad.csv", "bad.csv, line 2, column 2"),
        ("factor nan.npy", "nan.npy: the matrix must be finite, but has NaN at row 0, column 1"),
        ("factor huge.mtx", "--rank, --tol"),
        ("factor A.npy --rank 99", "rank must be between"),
        ("factor A.npy --tol nan", "finite"),
        ("factor A.npy --rank 2 --null-space n.npy", "full factorization"),
        ("factor A.npy --null-space ./A.npy", "overwrite the input"),
        ("factor A.npy --null-space link.npy", "overwrite the input"),
        ("factor A.npy --out o.npz --null-space o.npz", "both name"),
        ("factor bad.csv --out none/o.npz", "does not exist"),
        ("factor bad.csv --plot o.bmp", ".png, .svg, .pdf"),
        ("factor A.npy --device cuda:99", "No GPU"),
        ("compare A.npy --device cuda:99", "No GPU"),
        ("compare A.npy --methods magic", "rand-qlp"),
        ("solve A.npy nan.npy", "nan.npy has 2 rows, but A.npy has 30"),
        ("solve A.npy bad.csv --out bad.csv", "overwrite the input"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(command, A, words, message):
    Path("bad.csv").write_text("1,2\n3,x\n")
    Path("huge.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n1000000 1000000 0\n"
    )
    np.save("nan.npy", [[1, np.nan], [1, 1]])
    os.link("A.npy", "link.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = command(*words.split())
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_is_named_before_the_work(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install 'randqlp[plot]'" in command("factor", "missing.csv", "--plot", "a.png").err


@pytest.mark.parametrize("words", [[], ["factor"], ["pca"], ["solve"], ["compare"], ["reproduce"]])
def test_each_help_shows_an_example(command, words):
    assert "randqlp " in command(*words, "--help").out.partition("Examples:")[2]


def test_the_module_runs():
    done = subprocess.run([*MODULE, "--version"], capture_output=True, text=True, check=True)
    assert randqlp.__version__ in done.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="needs pipes and terminals")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*MODULE, "factor", "gallery:kahan:9"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.skipif(sys.platform == "win32", reason="needs pipes and terminals")
def test_a_terminal_gets_a_bar_and_ctrl_c_ends_quietly():
    ours, theirs = os.openpty()
    words = ["factor", "gallery:uniform:1500", "--power-iterations", "500"]
    # A test run in the background ignores Ctrl-C, and would pass that on.
    start = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); import runpy; "
    program = [sys.executable, "-c", start + "runpy.run_module('randqlp', run_name='__main__')"]
    with subprocess.Popen(
        [*program, *words], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        while b"triangular steps" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert b"Traceback" not in shown + os.read(ours, 65536)
    os.close(ours)


def test_solve_keeps_a_sparse_file_sparse(command, monkeypatch):
    monkeypatch.setattr("randqlp._support.memory.capacity", lambda: 2 * 10**8)
    A = incidence(70, 70)
    x = np.sin(np.arange(4900))
    scipy.sparse.save_npz("A.npz", A)
    scipy.sparse.save_npz("Ab.npz", scipy.sparse.hstack([A, (A @ x + 2)[:, None]]))
    np.save("b.npy", A @ x)
    report = command("solve", "A.npz", "b.npy", "--json").json
    assert (report["rank"], report["r_squared"]) == (4899, pytest.approx(1))
    np.testing.assert_allclose(report["x"], x - x.mean(), atol=1e-12)
    report = command("solve", "Ab.npz", "--target", 4901, "--intercept", "--json").json
    assert (report["shape"], report["relative_residual"]) == ([9660, 4901], pytest.approx(0))
