"""Seeded matrices that cross shape, dtype, scale, rank, spectrum, units, offsets and structure."""

import contextlib
import os
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from randqlp import gallery
from randqlp.exceptions import UnitsWarning

from helpers import DTYPES, spec

SIDES = (1, 2, 3, 7, 20, 45, 60, 90)


#: The workloads whose singular values fall smoothly through the default cutoff.
SMOOTH = {
    "wide kernel": lambda n: gallery.gaussian_kernel(n),
    "narrow kernel": lambda n: gallery.gaussian_kernel(n, width=0.15),
    "kernel in space": lambda n: gallery.gaussian_kernel(n, dimensions=3, width=0.7),
    "blur": gallery.blur,
    "cauchy": gallery.cauchy,
    "clouds": gallery.separate_clouds,
    "snapshots": gallery.snapshots,
}


def seeds(count):
    """The cases to draw. RANDQLP_CONTRACT=N, or FIRST:N, draws N times as many for a long run."""
    first, _, times = os.environ.get("RANDQLP_CONTRACT", "1").rpartition(":")
    return range(int(first or 0), int(first or 0) + count * int(times))


@contextlib.contextmanager
def about(case):
    """Name the case in a failure, and collect the warnings about units."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UnitsWarning)
            yield caught
    except Exception as error:
        error.add_note(case.label)
        raise


def pick(rng, options):
    return options[rng.integers(len(options))]


def spectrum(rng, r):
    i, k = np.arange(r), pick(rng, [r - 1, r - r // 10, r // 2, r // 8, rng.integers(r + 1)]) or 1
    return pick(
        rng,
        [
            np.ones(r),
            np.linspace(1, 0.1, r),
            np.linspace(1, 0.1, r) * (i < k),
            np.linspace(1, 0.5, r) * np.where(i < k, 1, 10.0 ** -rng.uniform(0.3, 14)),
            np.geomspace(1, 10.0 ** -rng.uniform(1, 13), r),
            np.geomspace(1, 10.0 ** -rng.uniform(14, 60), r),
            np.geomspace(1, 10.0 ** -rng.uniform(1, 10), r) * (i < k),
            10.0 ** -(rng.uniform(0.2, 5) * (i // k)),
            1 / (1 + i) ** rng.uniform(0.3, 3),
            np.maximum(10.0 ** -(i * 40 / r), 10.0 ** -rng.uniform(3, 13)),
        ],
    )


def dummies(rng, m, n):
    """An intercept, full sets of dummies, and measurements."""
    sets = [np.eye(k)[rng.integers(k, size=m)] for k in (max(n // 3, 1), max(n // 4, 1))]
    return np.hstack([np.ones((m, 1)), *sets, rng.standard_normal((m, n))])[:, :n]


def kernel(rng, m, n):
    x, y = np.linspace(0, 1, m)[:, None], np.linspace(0, 1, n)
    return np.exp(-(((x - y) / 10 ** rng.uniform(-2, 0)) ** 2) / 2)


STRUCTURES = {
    "dummies": dummies,
    "kernel": kernel,
    "cauchy": lambda rng, m, n: 1 / (rng.random((m, 1)) + rng.random(n) + 0.01),
    "identities": lambda rng, m, n: np.eye(n)[np.arange(m) % max(n // rng.integers(1, 3), 1)],
    "centring": lambda rng, m, n: np.eye(m, n) - 1 / n,
    "ones": lambda rng, m, n: np.ones((m, n)),
    "sparse": lambda rng, m, n: rng.standard_normal((m, n)) * (rng.random((m, n)) < 2 / min(m, n)),
    "triangle": lambda rng, m, n: np.eye(m, n) - rng.random() * np.tri(n, m, -1).T,
}


def with_roundoff(rng, A, eps, axis):
    """One row or column holds nothing else."""
    line = np.moveaxis(A, axis, 0)[rng.integers(A.shape[axis])]
    line[:] = eps * 10 ** rng.uniform(-1, 1) * rng.standard_normal(len(line))
    return A


def with_twins(rng, A, factor):
    for _ in range(rng.integers(1, 3)):
        A[:, rng.integers(A.shape[1])] = factor * A[:, rng.integers(A.shape[1])]
    return A


def with_integers(rng, A, eps):
    """Integers, of which some columns may be huge."""
    huge = rng.random(A.shape[1]) < pick(rng, [0, 0.3])
    return np.where(huge, A / eps ** rng.uniform(0.5, 1.3), np.round(A * pick(rng, [1, 9, 2000])))


CHANGES = {
    "columns": lambda rng, A, eps: A * eps ** (rng.uniform(0, 0.9) * rng.random(A.shape[1])),
    "rows": lambda rng, A, eps: A * eps ** (rng.uniform(0, 0.9) * rng.random((len(A), 1))),
    "shrinking rows": lambda rng, A, eps: (
        A * np.geomspace(1, eps ** rng.uniform(0.3, 2), len(A))[:, None]
    ),
    "offset": lambda rng, A, eps: A + eps ** -rng.uniform(0, 0.6) * rng.standard_normal(A.shape[1]),
    "zero rows": lambda rng, A, eps: A * (rng.random((len(A), 1)) < 0.8),
    "empty columns": lambda rng, A, eps: A * (rng.random(A.shape[1]) < rng.uniform(0.5, 1)),
    "twins": lambda rng, A, eps: with_twins(rng, A, 2.54),
    "tiny twins": lambda rng, A, eps: with_twins(rng, A, eps ** rng.uniform(0.2, 0.9)),
    "a row of roundoff": lambda rng, A, eps: with_roundoff(rng, A, eps, 0),
    "a column of roundoff": lambda rng, A, eps: with_roundoff(rng, A, eps, 1),
    "integers": with_integers,
}


class Case(NamedTuple):
    A: np.ndarray
    rtol: float | None
    label: str


def draw(seed, sides=SIDES, dtypes=DTYPES, extreme=True, long=False):
    """A matrix, and a relative cutoff for it that is None, arbitrary or beside a singular value."""
    rng = np.random.default_rng([22, seed])
    m, n, dtype = pick(rng, sides), pick(rng, sides), np.dtype(pick(rng, dtypes))
    m = pick(rng, [m, m, n, n, 4 * n + 1])
    m, n = (sides[0], sides[-1])[:: pick(rng, [1, -1])] if long else (m, n)
    wide, eps = np.promote_types(dtype, float), float(np.finfo(dtype).eps)
    kind = pick(rng, [*STRUCTURES, *["spectrum"] * 10])
    if kind == "spectrum":
        A = spec(m, n, spectrum(rng, min(m, n)), wide, seed)
    else:
        A = STRUCTURES[kind](rng, m, n) * (np.exp(1j * np.arange(n)) if dtype.kind == "c" else 1)
    change = pick(rng, [*CHANGES, *[""] * 5])
    A = CHANGES[change](rng, A / (abs(A).max() or 1), eps) if change else A
    far = 1e25 if eps > 1e-10 else 1e250
    scale = pick(rng, [1, 1, 1, 1e-9, 1e9, *([far, 1 / far] if extreme else [])])
    scale = abs(A).max() if change == "integers" else scale
    A = (A if change == "integers" else A / (abs(A).max() or 1) * scale).astype(
        dtype, pick(rng, "CF")
    )
    s = np.linalg.svdvals(A.astype(wide))
    beside = pick(rng, s) / (s[0] or 1) * pick(rng, [1.02, 1 / 1.02, 3, 1 / 3])
    rtol = pick(rng, [None, None, eps ** rng.uniform(0.05, 0.8), float(beside)])
    rtol = rtol if rtol is None or 100 * eps < rtol < 1 else None
    return Case(A, rtol, f"seed {seed}: {m} x {n} {dtype} {kind} {change} * {scale:g}, rtol {rtol}")


class Regression(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    rank: int
    x: np.ndarray  #: the solution of least norm, from exact arithmetic
    units: np.ndarray
    weights: np.ndarray
    label: str


def exact_solution(A, b):
    """For a real A of full rank, by the normal equations in fractions."""
    A, b = (np.vectorize(Fraction, otypes=[object])(np.asarray(x)) for x in (A, b))
    tall = A.shape[0] >= A.shape[1]
    system = np.column_stack([A.T @ A, A.T @ b] if tall else [A @ A.T, b])
    for i in range(len(system)):
        row = system[i] / system[i, i]
        system -= np.outer(system[:, i], row)
        system[i] = row
    return system[:, -1] if tall else A.T @ system[:, -1]


def regression(seed, shapes=((40, 6), (200, 9), (9, 9), (5, 12), (12, 3))):
    """Small integers of a known rank, in units and with weights that are powers of two.

    A shape may have a third number, which limits the rank.
    """
    rng = np.random.default_rng([28, seed])
    (m, n, *rank), dtype = pick(rng, shapes), np.dtype(pick(rng, ["f8", "f8", "f4"]))
    k, bits = min(m, n, *rank) - pick(rng, [0, 0, 1, 2]), 40 if dtype == "f8" else 16
    F = rng.integers(-9, 10, (m, k)) + 30.0 * np.eye(m, k)
    C = np.hstack([np.eye(k), rng.integers(-1, 3, (k, n - k)) * (rng.random((k, n - k)) < 0.5)])
    C = C[:, rng.permutation(n)]
    change, units, weights = (
        pick(rng, ["", "units", "heavy", "constraints", "both"]),
        np.ones(n),
        np.ones(m),
    )
    if change in ("units", "both"):
        units = 2.0 ** rng.integers(
            0, pick(rng, [8, bits // 2, bits // (1 + (change == "both"))]), n
        )
    if change in ("heavy", "constraints", "both"):
        rows = rng.choice(min(m, k), min(2, k), replace=False)
        weights[rows] = 2.0 ** rng.integers(11, bits + 5 if change != "both" else bits // 2 + 5)
        if change == "constraints":
            F[rows] *= np.eye(k)[rows] + (rng.random((len(rows), k)) < 0.3)
    F, C = F * weights[:, None], C * units
    b = F @ rng.integers(1, 9, k) + pick(rng, [0, 1]) * rng.integers(-9, 10, m)
    b = b.astype(dtype)
    x = exact_solution(C, exact_solution(F, b.astype(float))).astype(float)
    label = f"seed {seed}: {m} x {n} {dtype} of rank {k}, {change}"
    return Regression((F @ C).astype(dtype), b, k, x, units, weights, label)
