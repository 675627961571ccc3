"""`randqlp run ARGS` does what `python ARGS` does, and its report reaches the workers."""

import os
import re
import signal
import subprocess
import sys
import textwrap
import time
import venv
import zipapp
from pathlib import Path

import pytest

from helpers import need

posix = pytest.mark.skipif(os.name != "posix", reason="it needs signals or fork")

PYTHON = [sys.executable]
RUN = [sys.executable, "-m", "randqlp", "run"]

LARGE = "np.linalg.svdvals(np.random.default_rng(0).random((60, 40000)))"
SMALL = "np.linalg.svdvals(np.eye(3, dtype='f4'))"


@pytest.fixture
def start(tmp_path):
    """Run a command in `tmp_path`, and see that it leaves no temporary file."""
    temporary = tmp_path / "temporary"
    temporary.mkdir()

    def start(*command, **variables):
        environment = os.environ | dict.fromkeys(["TMPDIR", "TEMP"], str(temporary)) | variables
        done = subprocess.run(
            command, input="typed", capture_output=True, text=True, cwd=tmp_path, env=environment
        )
        assert not list(temporary.glob("randqlp*"))
        return done

    return start


def write(path, code):
    path.parent.mkdir(exist_ok=True)
    path.write_text(textwrap.dedent(code))
    return str(path)


def without_report(stderr):
    return re.split(r"(?m)^(function  |randqlp took)", stderr)[0]


OBSERVER = """
    import os, sys
    print(__name__, sys.argv, sys.path, sys.flags.optimize, globals().get("__file__"))
    print(sys.stdin.read(), os.open(os.devnull, os.O_RDONLY), "sitecustomize" in sys.modules)
    print([name for name in sys.modules if name.startswith(("numpy", "scipy", "randqlp"))])
    sys.exit(7) if sys.argv[1:] else 1 / 0
"""


@pytest.mark.parametrize(
    "words",
    [
        ["app/__main__.py", "--check", "-h", "a b", ""],
        ["app/__main__.py"],
        ["app"],
        ["app.pyz", "x"],
        ["-m", "app", "--any-signs"],
        ["-O", "-c", textwrap.dedent(OBSERVER), "x"],
        ["--", "app"],
        ["absent.py"],
        ["-m", "absent"],
        ["-"],
    ],
)
def test_it_is_python(words, start, tmp_path):
    write(tmp_path / "app/__main__.py", OBSERVER)
    zipapp.create_archive(tmp_path / "app", tmp_path / "app.pyz")
    theirs, ours = start(*PYTHON, *words), start(*RUN, *words)
    assert (ours.returncode, ours.stdout) == (theirs.returncode, theirs.stdout)
    assert without_report(ours.stderr) == theirs.stderr
    assert ours.stderr.count("randqlp took 0 of 0 calls") == 1


def test_the_users_own_path_and_sitecustomize(start, tmp_path):
    write(tmp_path / "own/sitecustomize.py", "import numpy; print('own')")
    code = f"import sys, sitecustomize, numpy as np; {SMALL}; print(sys.path, sitecustomize)"
    variables = {"PYTHONPATH": str(tmp_path / "own"), "PYTHONSAFEPATH": "1"}
    theirs, ours = (start(*command, "-c", code, **variables) for command in (PYTHON, RUN))
    assert ours.stdout.endswith(theirs.stdout)
    assert "took 0 of 1 calls" in ours.stderr


def test_thread_settings(start, monkeypatch):
    code = (
        "import os; os.environ['OMP_NUM_THREADS'] = os.environ['OPENBLAS_NUM_THREADS'] = '1'\n"
        "import numpy, threadpoolctl\n"
        "print({each['num_threads'] for each in threadpoolctl.threadpool_info()} - {1})\n"
        "print(os.environ['OPENBLAS_THREAD_TIMEOUT'])"
    )
    monkeypatch.delenv("OPENBLAS_THREAD_TIMEOUT", raising=False)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    assert start(*RUN, "-c", code).stdout.split() == ["set()", "22"]
    assert start(*RUN, "-c", code, OPENBLAS_THREAD_TIMEOUT="25").stdout.split()[1] == "25"


def test_the_numerics_wait_for_a_large_call(start):
    loaded = "print('scipy' in sys.modules, 'randqlp.linalg' in sys.modules)"
    code = f"import sys, numpy as np; {SMALL}; {loaded}; {LARGE}; {loaded}"
    done = start(*RUN, "-m", "--check", "--any-signs", "timeit", "-n1", "-r1", code)
    assert done.stdout.startswith("False False\nTrue False\n")
    assert re.search(r"60 x 40000 +float64 +1 +\S+ +randqlp +\S+x", done.stderr)
    assert re.search(r"3 x 3 +float32 +1 .* too small", done.stderr)
    assert re.search(r"The program took \S+ s. These calls took \S+ s, which is \d+%", done.stderr)


@pytest.mark.medium
def test_any_signs(start):
    code = "import scipy.linalg, numpy as np; scipy.linalg.svd(np.random.rand(500, 2900), False)"
    assert "--any-signs would speed up" in start(*RUN, "-c", code).stderr
    assert "took 1 of 1 calls" in start(*RUN, "--any-signs", "-c", code).stderr


def test_a_report_that_ends_the_search(start):
    done = start(*RUN, "-c", f"import numpy as np; {SMALL}")
    assert re.search(r"which is \d% of that, so a faster SVD cannot help", done.stderr)


def test_an_option_that_keeps_the_switch_out(start):
    done = start(*RUN, "-S", "-c", "print(1)")
    assert done.stdout == "1\n"
    assert "-E, -I or -S" in done.stderr


def test_a_switch_within_the_program(start):
    code = (
        f"import numpy as np, randqlp\nwith randqlp.accelerate() as r: {SMALL}\n{SMALL}\nprint(r)"
    )
    done = start(*RUN, "-c", code)
    assert "took 0 of 1 calls" in done.stdout
    assert "took 0 of 2 calls" in done.stderr


def test_a_program_that_outlasts_its_last_line(start):
    code = f"""
        import atexit, sys, threading, numpy as np
        def late():
            {SMALL}
        atexit.register(sys.stderr.close)
        atexit.register(lambda: {LARGE})
        threading.Thread(target=lambda: (threading.main_thread().join(), late())).start()
    """
    done = start(*RUN, "-c", textwrap.dedent(code))
    assert (done.returncode, without_report(done.stderr)) == (0, "")
    assert re.search("randqlp took [01] of 2 calls", done.stderr)


@pytest.mark.parametrize(
    ("prelude", "taken"), [("", 2), ("sys.modules['randqlp._solvers.dispatch'] = None", 1)]
)
@pytest.mark.medium
def test_the_solvers_are_loaded_later_still(start, prelude, taken):
    late = "atexit.register(np.linalg.pinv, np.random.rand(40000, 60))"
    done = start(*RUN, "-c", f"import atexit, sys, numpy as np; {LARGE}; {late}; {prelude}")
    assert (done.returncode, without_report(done.stderr)) == (0, "")
    assert f"took {taken} of 2 calls" in done.stderr


def test_numerics_that_cannot_be_loaded(start):
    done = start(*RUN, "-c", f"import sys, numpy as np; sys.modules['scipy'] = None; {LARGE}")
    assert done.returncode == 0
    assert "the original: SciPy or randqlp could not be loaded" in done.stderr


@posix
@pytest.mark.parametrize(
    "end", ["os._exit(3)", *(f"signal.raise_signal({n})" for n in (2, 9, 15)), "os.wait()"]
)
def test_however_it_ends(end, start):
    code = f"import os, signal, numpy as np; {SMALL}; {end}"
    ours = start(*RUN, "-c", code)
    assert ours.returncode == start(*PYTHON, "-c", code).returncode
    assert ours.stderr.count("randqlp took 0 of 1 calls") == 1


@posix
def test_ctrl_c_stops_a_shell_loop(tmp_path):
    path = write(tmp_path / "p.py", "import time; print('started', flush=True); time.sleep(9)")
    with subprocess.Popen(
        ["bash", "-c", 'for i in 1 2; do "$@"; done', "bash", *RUN, path],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as shell:
        shell.stdout.readline()
        time.sleep(0.1)
        os.killpg(shell.pid, signal.SIGINT)
        assert shell.communicate()[0] == b""


WORKERS = {
    "spawn": "with get_context('spawn').Pool(2) as pool: pool.map(work, range(4))",
    "fork": "with get_context('fork').Pool(2) as pool: pool.map(work, range(4))",
    "forkserver": "with get_context('forkserver').Pool(2) as pool: pool.map(work, range(4))",
    "futures": "with ProcessPoolExecutor(2) as pool: list(pool.map(work, range(4)))",
    "joblib": "import joblib; joblib.Parallel(2)(map(joblib.delayed(work), range(4)))",
    "distributed": (
        "from distributed import Client\n"
        "    with Client(n_workers=2, dashboard_address=None) as client:\n"
        "        client.gather(client.map(work, range(4)))"
    ),
}
PROGRAM = """
import os, numpy as np
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
def work(i):
    {call}
if __name__ == "__main__":
    work(0)
    {workers}
"""


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (k == "distributed")) for k in WORKERS]
)
@pytest.mark.medium
def test_workers(kind, start, tmp_path):
    if kind in ("joblib", "distributed"):
        need(kind)
    if "fork" in kind and os.name != "posix":
        pytest.skip("it needs fork")
    code = PROGRAM.format(call=f"{SMALL}; {LARGE}", workers=WORKERS[kind])
    done = start(*RUN, write(tmp_path / "p.py", code))
    assert done.returncode == 0
    assert done.stderr.count("randqlp took") == 1
    assert "randqlp took 5 of 10 calls" in done.stderr
    assert re.search("in [23] processes together", done.stderr)


def test_a_worker_that_is_killed_with_many_rows(start, tmp_path):
    calls = "[f(np.eye(n, 2)) for n in range(2, 200) for f in (np.linalg.svdvals, np.linalg.pinv)]"
    workers = "p = get_context('spawn').Process(target=work, args=[1]); p.start(); p.join()"
    code = PROGRAM.format(call=f"{calls}; i and os.kill(os.getpid(), 9)", workers=workers)
    done = start(*RUN, write(tmp_path / "p.py", code))
    assert "randqlp took 0 of 792 calls" in done.stderr
    assert "other shapes" in done.stderr


def test_a_child_without_randqlp(start, tmp_path):
    venv.create(tmp_path / "bare")
    (python,) = [*tmp_path.glob("bare/bin/python"), *tmp_path.glob("bare/Scripts/python.exe")]
    write(tmp_path / "bare/numpy.py", "print('its own numpy')")
    child = [str(python), "-c", "import numpy, sys; print(sys.path)"]
    code = f"import subprocess; subprocess.run({child}, check=True, cwd='bare')"
    theirs, ours = (start(*command, "-c", code) for command in (PYTHON, RUN))
    assert (ours.returncode, ours.stdout, without_report(ours.stderr)) == (0, theirs.stdout, "")


def test_a_block_says_that_it_missed_the_workers(start, tmp_path):
    workers = (
        "import randqlp\n"
        "    with randqlp.accelerate() as alone: work(0)\n"
        f"    with randqlp.accelerate() as report:\n        {WORKERS['spawn']}\n"
        "    print(alone, '|', report)"
    )
    done = start(*PYTHON, write(tmp_path / "p.py", PROGRAM.format(call=SMALL, workers=workers)))
    assert ["Worker processes ran" in part for part in done.stdout.split("|")] == [False, True]


def test_the_help(start):
    assert "--any-signs" in start(*RUN, "--help").stdout


@pytest.mark.slow
def test_the_manuals_plugin_on_workers_of_their_own(start):
    need("distributed")
    page = (Path(__file__).parents[2] / "docs/accelerate.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(import contextlib.*?)```", page, re.DOTALL)
    assert "processes=False" in code
    done = start(*PYTHON, "-c", code.replace("processes=False", "n_workers=2"))
    assert done.returncode == 0, done.stderr
