"""randqlp.linalg on the ill-conditioned matrices that people bring to the SVD."""

import functools
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from randqlp import gallery, linalg

import harness
from drop_in import ORIGINALS, OURS
from harness import gaussian, options, race, report

JOBS = "matrix_rank", "lstsq", "pinv"

# The singular values of each fall smoothly through the default cutoff.
SMOOTH: dict[str, Callable[[int], np.ndarray | None]] = {
    "wide kernel": lambda n: gallery.gaussian_kernel(n, width=0.25 * (2000 / n) ** 0.5),
    "narrow kernel": lambda n: gallery.gaussian_kernel(n, width=0.1 * (2000 / n) ** 0.5),
    "kernel in 3-D": lambda n: gallery.gaussian_kernel(
        n, dimensions=3, width=0.5 * (2000 / n) ** 0.5
    ),
    "blur": gallery.blur,
    "Cauchy": gallery.cauchy,
    "snapshots": gallery.snapshots,
    "nnc1374": lambda n: harness.public("nnc1374.mtx"),
}


def _smooth(n: int, names: Any = SMOOTH) -> Iterator[tuple[str, np.ndarray]]:
    return ((name, A) for name in names if (A := SMOOTH[name](n)) is not None)


def _distance(x: np.ndarray, reference: np.ndarray) -> str:
    return f"{np.linalg.norm(x - reference) / np.linalg.norm(reference):.0e}"


def _raced(title: str, job: str, A: np.ndarray, cut: float | None = None) -> float:
    """Race NumPy, and print both ranks. `pinv` gets the same cutoff on both sides."""
    b, found = gaussian(len(A), 1, A.dtype, seed=2)[:, 0], {}
    if job == "pinv" and cut is None:
        cut = min(max(A.shape) * (eps := float(np.finfo(A.dtype).eps)), eps**0.5)

    def call(name: str, table: dict[str, Any]) -> None:
        found[name] = table[job](A, b, cut)

    times = race({"ours": lambda: call("ours", OURS), "NumPy": lambda: call("NumPy", ORIGINALS)})
    ranks = [] if job == "pinv" else [x[2] if job == "lstsq" else x for x in found.values()]
    report(f"{job}, {title}", times, note="rank {}, and NumPy's {}".format(*ranks) if ranks else "")
    return times["NumPy"] / times["ours"]


def smooth() -> None:
    """The headline: no gap at the default cutoff, against NumPy."""
    ratios = defaultdict(list)
    for name, A in _smooth(options.n):
        for job in JOBS:
            ratios[job].append(_raced(name, job, A))
    for job, values in ratios.items():
        mean = statistics.geometric_mean(values)
        print(f"{job}: geometric mean {mean:.2f}x, worst {min(values):.2f}x")


def peers() -> None:
    """lstsq at a cutoff of 1e-7 against every peer, and each answer's distance from NumPy's."""
    import torch

    for name, A in _smooth(options.n):
        b, x = gaussian(len(A), 1, seed=2), {}
        tensors = torch.from_numpy(A), torch.from_numpy(b)
        solvers = {
            "ours": functools.partial(linalg.lstsq, A, b, 1e-7),
            "NumPy": functools.partial(np.linalg.lstsq, A, b, 1e-7),
            "MKL": functools.partial(torch.linalg.lstsq, *tensors, 1e-7, driver="gelsd"),
            "gelsy": functools.partial(scipy.linalg.lstsq, A, b, 1e-7, lapack_driver="gelsy"),
        }
        calls = {
            k: lambda k=k, f=f, x=x: x.update({k: np.asarray(f()[0])}) for k, f in solvers.items()
        }
        times = race(calls)
        apart = ", ".join(f"{k} {_distance(x[k], x['NumPy'])}" for k in x if k != "NumPy")
        report(f"lstsq, {name}, cutoff 1e-7", times, note=f"from NumPy's answer: {apart}")


def others() -> None:
    """The other workloads, against NumPy."""
    _raced("fixed effects, 30000 x 400", "lstsq", _fixed_effects())
    _raced("n = 1500, rank 750", "lstsq", gallery.low_rank_product(1500))
    _raced("separate clouds", "lstsq", gallery.separate_clouds(options.n))
    _raced("Hankel, cutoff 1e-5", "lstsq", gallery.hankel(options.n), 1e-5)
    for name in "mcca.mat", "west0479.mtx":
        if (A := harness.public(name)) is not None:
            _raced(name, "matrix_rank", A)
            _raced(name, "lstsq", A)


def _fixed_effects() -> np.ndarray:
    return np.vstack([gallery.fixed_effects(1600, rng=seed) for seed in (0, 1)])[:30_000]


def sizes() -> None:
    """Other sizes, against NumPy."""
    for n in options.sizes:
        for name, A in _smooth(n, ["narrow kernel", "blur"]):
            for job in JOBS[: 3 if n < 3000 else 2]:
                _raced(f"{name}, n = {n}", job, A)


def types() -> None:
    """Single precision and complex entries, at the same cutoff on both sides."""
    for name, A in _smooth(options.n, ["narrow kernel", "blur"]):
        _raced(f"{name}, float32", "matrix_rank", A.astype("f4"), 1e-4)
        _raced(f"{name}, float32", "lstsq", A.astype("f4"), 1e-4)
        _raced(f"{name}, complex128", "lstsq", A * np.exp(1j * np.arange(len(A))))


def bayer03() -> None:
    """A real matrix of order 6747 with no gap at the cutoff."""
    if (A := harness.public("bayer03.mtx")) is not None:
        _raced("bayer03", "matrix_rank", A)


def _prepared(job: str, name: str, n: int) -> Callable[[], Any]:
    A = _fixed_effects() if name == "fixed effects" else SMOOTH[name](n)
    OURS[job](gallery.blur(700), np.ones(700), None)  # so that no buffer of the BLAS is counted
    b, cut = np.ones(len(A)), None if job == "lstsq" else max(A.shape) * np.finfo(float).eps
    return lambda: OURS[job](A, b, cut)


def memory() -> None:
    """Our peak memory beyond the input, as a multiple of it."""
    for name, A in [*_smooth(options.n), ("fixed effects", _fixed_effects())]:
        peaks = {job: harness.in_new_process(_prepared, job, name, options.n)[1] for job in JOBS}
        sizes = ", ".join(f"{peak / A.nbytes:.1f}" for peak in peaks.values())
        harness.note(f"{', '.join(JOBS)}: {name}", f"{sizes} times the input")


if __name__ == "__main__":
    harness.main(
        __doc__,
        [smooth, peers, others, sizes, types, bayer03, memory],
        n={"type": int, "default": 2000},
        sizes={"type": int, "nargs": "+", "default": [300, 4000]},
    )
