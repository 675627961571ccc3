"""Is the switch never slower? Every hooked function, over shapes, precisions and kinds of matrix.

`run` measures a random part of that grid, on the BLAS and the threads that it is started with, and
adds it to the file of cells. A call that is left is also timed with the model overruled, to see
what was missed. `fit` fits the model to that file, and `plot` draws it.
"""

import collections
import contextlib
import functools
import itertools
import json
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from threadpoolctl import threadpool_info

import randqlp
from randqlp._reduction import costs
from randqlp._reduction.jobs import Job, Method
from randqlp._support import trace
from randqlp._support.tuning import tuning

import cases
import harness
from harness import gaussian, options

# No call that is taken may be slower than this, and none that is left may have gained this much.
LEAST = 0.9
MOST_MISSED = 2.0

SHAPES = [
    *((1000, n) for n in (10, 40, 100, 200, 500, 1000)),
    *((3000, n) for n in (40, 150, 300, 500, 750)),
    *((10_000, n) for n in (10, 36, 100, 400)),
    *((100_000, n) for n in (10, 30, 100, 400)),
]
STACKS = [(20_000, 3, 3), (2000, 65, 7), (200, 100, 30), (40, 100, 100), (8, 2000, 50)]

# A square factor of a larger order would take too much memory.
MOST_SQUARE = 3000


def dummies(m: int, n: int) -> np.ndarray:
    """An intercept, and two factors with all their levels. So two columns are dependent."""
    rng = np.random.default_rng(0)
    A = np.zeros((m, n))
    A[:, 0] = 1
    for levels in np.array_split(np.arange(1, n), 2):
        A[np.arange(m), rng.permutation(np.resize(levels, m))] = 1
    return A


def steep(m: int, n: int) -> np.ndarray:
    """Its values fall to 1e-12."""
    return gaussian(m, n) * np.geomspace(1, 1e-12, n) @ np.linalg.qr(gaussian(n, n, seed=1)).Q


def nearly_empty(m: int, n: int) -> np.ndarray:
    """A diagonal, and one entry in a thousand."""
    return np.eye(m, n) + (np.random.default_rng(0).random((m, n)) < 1e-3)


KINDS: dict[str, Callable[[int, int], np.ndarray]] = {
    "Gaussian": gaussian,
    "uniform": lambda m, n: np.random.default_rng(0).random((m, n)),
    "measured": cases.measured,
    "dummies": dummies,
    "steep": steep,
    "nearly empty": nearly_empty,
}


class Function(NamedTuple):
    call: Callable[[np.ndarray], Any]
    job: Job | None = None  #: None is for one that the model does not decide
    takes_stacks: bool = False
    any_signs: bool = False


def _b(A: np.ndarray) -> np.ndarray:
    return np.arange(len(A), dtype=A.dtype)


N, S = np.linalg, scipy.linalg
FUNCTIONS = {
    "NumPy svd": Function(lambda A: N.svd(A, False), Job.SIGNED_VECTORS, True),
    "NumPy svd, any signs": Function(lambda A: N.svd(A, False), Job.VECTORS, any_signs=True),
    "NumPy svd, square": Function(N.svd),
    "NumPy svdvals": Function(N.svdvals, Job.VALUES, True),
    "NumPy cond": Function(N.cond, Job.VALUES, True),
    "NumPy norm": Function(lambda A: N.norm(A, 2, (-2, -1)), None, True),
    "NumPy lstsq": Function(lambda A: N.lstsq(A, _b(A)), Job.LEAST_SQUARES),
    "NumPy matrix_rank": Function(N.matrix_rank, Job.RANK, True),
    "NumPy pinv": Function(N.pinv, Job.SOLVE, True),
    "NumPy qr": Function(N.qr, Job.QR),
    "NumPy qr, R": Function(lambda A: N.qr(A, "r"), Job.TRIANGLE),
    "SciPy svd": Function(lambda A: S.svd(A, False), Job.SIGNED_VECTORS, True),
    "SciPy svd, any signs": Function(lambda A: S.svd(A, False), Job.VECTORS, any_signs=True),
    "SciPy svd, square": Function(S.svd),
    "SciPy svdvals": Function(S.svdvals, Job.VALUES, True),
    "SciPy lstsq": Function(lambda A: S.lstsq(A, _b(A)), Job.LEAST_SQUARES),
    "SciPy pinv": Function(S.pinv, Job.SOLVE, True),
    "SciPy orth": Function(S.orth),
    "SciPy null_space, square": Function(S.null_space),
    "SciPy qr": Function(lambda A: S.qr(A, mode="economic"), Job.QR),
    "SciPy qr, square": Function(S.qr),
}

# With one of these words in its reason, a call might be taken if the model were overruled.
_BY_THE_MODEL = "gain", "small", "condition", "steep", "singular"

# The names by which the methods answer.
METHODS = {
    "CholeskyQR": Method.CHOLESKY_QR,
    "cholesky": Method.CHOLESKY_QR,
    "CholeskyQR2": Method.CHOLESKY_QR2,
    "sketch at full rank": Method.SKETCH,
    "Householder": Method.HOUSEHOLDER,
    "Gram matrix": Method.GRAM,
}
FITTED = [
    "qr_entry_cost",
    "qr_panel_cost",
    "qr_flop_cost",
    "qr_growth",
    "lq_cost",
    "threaded_qr_cost",
    "mkl_qr_share",
    "threaded_mkl_qr_share",
    "mkl_svd_share",
    "own_qr_share",
    "eigenvalues_share",
    "eigenvectors_share",
    "values_share",
    "single_share",
    "sparse_handicap",
    "call_cost",
    "pass_cost",
    "preconditioning_passes",
    "sketch_passes",
]


class Timed(NamedTuple):
    seconds: float
    outcome: str
    method: str


def _least_time(call: Callable[[], Any]) -> float:
    """Of one call, or of three if they are quick."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.03:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


@contextlib.contextmanager
def _overruled() -> Iterator[None]:
    before = tuning.least_gain, tuning.accelerated_flops
    tuning.least_gain = tuning.accelerated_flops = 0
    yield
    tuning.least_gain, tuning.accelerated_flops = before


def _switched(name: str, A: np.ndarray, timer: Callable[..., float] = _least_time) -> Timed:
    function = FUNCTIONS[name]
    with randqlp.accelerate(any_signs=function.any_signs) as report, trace.methods() as methods:
        seconds = timer(lambda: function.call(A))
    ((*_, outcome),) = report.rows()
    return Timed(seconds, outcome, methods[0] if methods else "")


def _matrix(shape: tuple[int, ...], dtype: str, kind: str) -> np.ndarray:
    """A wide one is the transpose of a tall one. All lie in C order."""
    n, m = sorted(shape[-2:])
    if len(shape) == 3:
        return KINDS[kind](shape[0] * m, n).reshape(shape).astype(dtype)
    A = KINDS[kind](m, n)
    return np.array(A if shape[0] == m else A.T, dtype, order="C")


def _drawn(shape: tuple[int, ...], rng: np.random.Generator) -> list[str]:
    """Some of the functions, whose originals should take up to `--seconds` in all."""
    n, m = sorted(shape[-2:])
    seconds = math.prod(shape[:-2]) * m * n * (n + 30) / 4e9
    chance = min(options.seconds / seconds / len(FUNCTIONS), options.share)
    return [
        name
        for name, function in FUNCTIONS.items()
        if rng.random() < chance
        if len(shape) == 2 or function.takes_stacks
        if "square" not in name or m <= MOST_SQUARE
    ]


def _cells(A: np.ndarray, names: list[str]) -> Iterator[dict[str, Any]]:
    """No call is timed while the threads of another BLAS, or of the other side, still spin."""
    theirs = {}
    ours = {}
    for name in names:
        is_new_blas = not theirs or name[:5] != next(reversed(theirs))[:5]
        if is_new_blas:
            harness.settle()
        theirs[name] = _least_time(functools.partial(FUNCTIONS[name].call, A))
    for name in names:
        harness.settle()
        ours[name] = _switched(name, A)
    for name in names:
        timed = possible = ours[name]
        if any(word in timed.outcome for word in _BY_THE_MODEL):
            harness.settle()
            with _overruled():
                possible = _switched(name, A)
        cell = _cell(name, theirs[name], timed, possible)
        yield _timed_again(name, A, timed, possible) if _fault(cell) else cell


def _cell(name: str, theirs: float, timed: Timed, possible: Timed) -> dict[str, Any]:
    can_be_taken = possible.outcome == "randqlp"
    return {
        "function": name,
        "outcome": timed.outcome.partition(":")[0],
        "gain": round(theirs / timed.seconds, 2),
        "possible": round(theirs / possible.seconds, 2) if can_be_taken else None,
        "method": possible.method,
    }


def _timed_again(name: str, A: np.ndarray, timed: Timed, possible: Timed) -> dict[str, Any]:
    """In turn, and with care. `possible` is the one of ours that is taken."""
    theirs = ours = math.inf
    for _ in range(options.rounds):
        theirs = min(theirs, harness.seconds(functools.partial(FUNCTIONS[name].call, A)))
        with contextlib.nullcontext() if possible is timed else _overruled():
            ours = min(ours, _switched(name, A, harness.seconds).seconds)
    again = possible._replace(seconds=ours)
    return _cell(name, theirs, again if possible is timed else timed, again)


def _fault(cell: dict[str, Any]) -> str | None:
    if cell["outcome"] == "randqlp":
        return "slower" if cell["gain"] < LEAST else None
    return "missed" if (cell["possible"] or 0) >= MOST_MISSED else None


def _machine() -> str:
    blas = next(each for each in threadpool_info() if each["user_api"] == "blas")
    name = {"openblas": "OpenBLAS", "mkl": "MKL"}.get(blas["internal_api"], blas["internal_api"])
    return f"{name}, {blas['num_threads']} thread{'s' * (blas['num_threads'] > 1)}"


def run() -> None:
    """Measure, and list the calls that were slower, or were missed, when timed again."""
    machine = _machine()
    rng = np.random.default_rng([options.seed, *machine.encode()])
    with _overruled():  # the first call of each hook also tests it
        for name in FUNCTIONS:
            _switched(name, gaussian(1500, 100))
    shapes = dict.fromkeys([*SHAPES, *(shape[::-1] for shape in SHAPES), *STACKS])
    for shape, dtype, kind in itertools.product(shapes, ("f8", "f4"), KINDS):
        names = _drawn(shape, rng)
        for measured in _cells(_matrix(shape, dtype, kind), names) if names else ():
            cell = {"machine": machine, "shape": shape, "dtype": dtype, "kind": kind} | measured
            with options.cells.open("a") as file:
                print(json.dumps(cell), file=file)
            if _fault(cell):
                print(_fault(cell), *cell.values(), flush=True)


def _read() -> list[dict[str, Any]]:
    return [json.loads(line) for line in options.cells.read_text().splitlines()]


def _expected(cell: dict[str, Any]) -> float:
    """The model's gain for the method that answered."""
    job = FUNCTIONS[cell["function"]].job
    assert job
    dtype = np.dtype("f8" if cell["function"].startswith("NumPy") else cell["dtype"])
    lapack = costs.Lapack("OpenBLAS" in cell["machine"], "threads" in cell["machine"])
    call = cell["shape"], dtype, job, lapack
    handicap = tuning.sparse_handicap if cell["kind"] in ("dummies", "nearly empty") else 1
    return costs.of_lapack(*call) / costs.of_method(*call, METHODS[cell["method"]]) / handicap


def fit() -> None:
    """The rates that best predict the gains, for `_support/tuning.py`."""
    cells = [
        cell
        for cell in _read()
        if cell["possible"] and len(cell["shape"]) == 2 and cell["method"] in METHODS
        if FUNCTIONS[cell["function"]].job
        if cell["kind"] != "nearly empty"  # which has the handicap of dummies, for safety
    ]
    gains = np.array([cell["possible"] for cell in cells])
    # Small matrices are drawn far more often, and must not outweigh the others.
    counts = collections.Counter(tuple(cell["shape"]) for cell in cells)
    weights = np.array([counts[tuple(cell["shape"])] for cell in cells]) ** -0.5
    weights /= weights.mean()

    def errors(logs: np.ndarray) -> np.ndarray:
        vars(tuning).update(zip(FITTED, np.exp(logs), strict=True))
        expected = np.array([*map(_expected, cells)])
        # The size of a clear gain or a clear loss decides nothing.
        logs = np.log(expected.clip(0.6, 3.5) / gains.clip(0.6, 3.5))
        return weights * logs

    start = np.log([getattr(tuning, name) for name in FITTED])

    def with_prior(logs: np.ndarray) -> np.ndarray:
        """A rate that the cells do not determine stays where it is."""
        return np.append(errors(logs), 2 * (logs - start))

    best = scipy.optimize.least_squares(with_prior, start)
    print(f"{len(cells)} cells; the median error is {np.median(abs(errors(best.x) / weights)):.0%}")
    for name in FITTED:
        print(f"{name}: float = {getattr(tuning, name):.2g}")
    expected = np.array([*map(_expected, cells)])
    for least_gain in np.arange(1.0, 2.0, 0.1):
        slower = np.sum((expected >= least_gain) & (gains < LEAST))
        missed = np.sum((expected < least_gain) & (gains >= MOST_MISSED))
        print(f"least_gain = {least_gain:.1f}: {slower} slower, {missed} missed")


def plot() -> None:
    """One dot for each call."""
    from matplotlib.figure import Figure

    by_machine = collections.defaultdict(list)
    for cell in _read():
        by_machine[cell["machine"]].append(cell)
    figure = Figure((11, 6.5), layout="constrained")
    panels = figure.subplots(1, len(by_machine), sharex=True, sharey=True, squeeze=False)[0]
    rng = np.random.default_rng(0)
    for axes, (machine, cells) in zip(panels, by_machine.items(), strict=True):
        taken = [cell for cell in cells if cell["outcome"] == "randqlp"]
        left = [cell for cell in cells if cell["outcome"] != "randqlp" and cell["possible"]]
        for group, key, color, label in (
            (left, "possible", "darkorange", "left: as if it had been taken"),
            (taken, "gain", "tab:blue", "taken"),
        ):
            rows = [[*FUNCTIONS].index(cell["function"]) for cell in group]
            heights = rows + rng.uniform(-0.3, 0.3, len(rows))
            axes.scatter([cell[key] for cell in group], heights, 7, color, label=label, lw=0)
        for limit in LEAST, MOST_MISSED:
            axes.axvline(limit, color="black", lw=0.7)
        axes.set(title=machine, xscale="log", xlabel="the original's time over ours")
        axes.set_xticks([0.3, LEAST, MOST_MISSED, 5, 20], ["0.3", "0.9", "2", "5", "20"])
        gains = [cell["gain"] for cell in taken]
        faults = collections.Counter(map(_fault, cells))
        harness.note(
            f"sweep, {machine}",
            f"{len(taken)} of {len(cells)} were taken, at a median of {np.median(gains):.1f}x "
            f"and at worst {min(gains):.2f}x. {faults['slower']} were under {LEAST}x, and "
            f"{faults['missed']} that were left would have gained {MOST_MISSED:.0f}x.",
        )
    gains = [cell["gain"] for cell in _read() if cell["outcome"] not in ("randqlp", "too small")]
    harness.note(
        "sweep, large enough but left",
        f"{len(gains)} ran at a median of {np.median(gains):.2f}x and at worst {min(gains):.2f}x. "
        f"{sum(gain < 0.7 for gain in gains)} were under 0.7x.",
    )
    panels[0].set_yticks(range(len(FUNCTIONS)), [*FUNCTIONS])
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    harness.main(
        __doc__,
        [run, fit, plot],
        cells={"type": Path, "default": Path("sweep.jsonl"), "help": "the file of cells"},
        seconds={
            "type": float,
            "default": 0.2,
            "help": "for each matrix; with inf and --share 1, all",
        },
        share={"type": float, "default": 0.06, "help": "the most, as a share of the functions"},
        seed={"type": int, "default": 0},
        plot={"default": "sweep.png"},
    )
