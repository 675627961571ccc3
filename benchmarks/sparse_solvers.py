"""Rank, null space, least squares and condition of sparse matrices."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsmr

from randqlp import linalg
from randqlp.io import read_matrix

import harness
from harness import gaussian, race, report

PUBLIC = (
    *("gemat11.mtx", "watt_1.mtx", "1138_bus.mtx", "young1c.mtx"),
    *("illc1033.mtx.gz", "dwt_878.mtx", "nnc1374.mtx"),
)

_MOST_LSMR_STEPS = 20_000


def incidence(*sides: int) -> Any:
    """A grid's incidence matrix: a row for each edge, and a column for each point."""
    steps = [scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in sides]
    eyes = [scipy.sparse.eye_array(n) for n in sides]
    factors = ([*eyes[:i], step, *eyes[i + 1 :]] for i, step in enumerate(steps))
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return scipy.sparse.vstack([functools.reduce(kron, f) for f in factors], format="csr")


def dummies(m: int, levels: tuple[int, ...] = (2000, 300, 12)) -> Any:
    """An intercept, full sets of dummies, and three measurements."""
    rng, ones, rows = np.random.default_rng(0), np.ones(m), np.arange(m + 1, dtype=np.int32)
    sets = [
        scipy.sparse.csr_array((ones, rng.integers(k, size=m, dtype=np.int32), rows), (m, k))
        for k in levels
    ]
    dense = ones[:, None], gaussian(m, 3) * [1, 100, 1e4] + [0, 500, 0]
    first, last = map(scipy.sparse.csr_array, dense)
    return scipy.sparse.hstack([first, *sets, last], format="csr")


def scattered(m: int, n: int, per_row: int) -> Any:
    columns = np.random.default_rng(0).integers(n, size=m * per_row)
    entries = gaussian(m * per_row, 1)[:, 0], columns, per_row * np.arange(m + 1)
    return scipy.sparse.csr_array(entries, (m, n))


def tridiagonal(n: int) -> Any:
    """Its largest and smallest values stand apart from the rest."""
    diagonal, beside = np.full(n, 4.0), -np.ones(n - 1)
    diagonal[[n // 3, n // 2]] = 20, 1.5
    return scipy.sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def _lsmr(A: Any, b: np.ndarray) -> np.ndarray:
    """With the columns scaled to one size if they are far apart, which it needs."""
    norms = scipy.sparse.linalg.norm(A, axis=0)
    scale = 1 / norms if norms.max() > 8 * norms.min() else np.ones_like(norms)
    scaled = A @ scipy.sparse.diags_array(scale)
    return scale * lsmr(scaled, b, 0, 1e-13, 1e-13, 0, _MOST_LSMR_STEPS)[0]


def _against_peers(title: str, A: Any, *, spqr: bool = True, dense: bool = False) -> None:
    b, found = gaussian(A.shape[0], 1)[:, 0], {}
    solvers: dict[str, Callable[[], np.ndarray]] = {
        "ours": lambda: linalg.lstsq(A, b)[0],
        "lsmr": lambda: _lsmr(A, b),
    }
    if spqr and importlib.util.find_spec("sparseqr"):
        import sparseqr

        solvers["SuiteSparseQR"] = lambda: sparseqr.solve(A.tocoo(), b, tolerance=-2)
    if dense:
        solvers["NumPy"] = functools.partial(lambda a: np.linalg.lstsq(a, b)[0], A.toarray())
    times = race({n: lambda n=n, f=f: found.update({n: f()}) for n, f in solvers.items()})
    fit = A @ found["ours"]
    differences = (
        f"{name} {np.linalg.norm(A @ x - fit) / np.linalg.norm(fit):.0e}, "
        f"{np.linalg.norm(x) / np.linalg.norm(found['ours']):.3g}"
        for name, x in found.items()
        if name != "ours"
    )
    apart = f"the fit's distance from ours, and x's length over ours: {'; '.join(differences)}"
    report(f"sparse lstsq, {title}", times, note=apart)


def peers() -> None:
    """lstsq against lsmr, NumPy, and SuiteSparseQR if the package sparseqr is installed."""
    _against_peers("grid, 50 x 50", incidence(50, 50), dense=True)
    _against_peers("grid, 300 x 300", incidence(300, 300))
    _against_peers("nine grids of 100 x 100", scipy.sparse.block_diag([incidence(100, 100)] * 9))
    _against_peers("grid, 30 x 30 x 30", incidence(30, 30, 30))
    _against_peers("dummies, 100000 rows", dummies(100_000))
    _against_peers("dummies, 1000000 rows", dummies(1_000_000), spqr=False)
    _against_peers("random, 10000 x 5000", scattered(10_000, 5000, 4))
    if path := harness.public_path("gemat11.mtx"):
        _against_peers("gemat11", scipy.sparse.csr_array(read_matrix(path)))


def _against_dense(title: str, A: Any) -> None:
    b = gaussian(A.shape[0], 1)[:, 0]
    for job in linalg.matrix_rank, functools.partial(linalg.lstsq, b=b), linalg.cond:
        calls = {"ours": lambda f=job: f(A), "ours, made dense": lambda f=job: f(A.toarray())}
        report(f"sparse {getattr(job, 'func', job).__name__}, {title}", race(calls))


def crossover() -> None:
    """Sparse input against our own solvers on a dense copy, where the choice is close."""
    for side in 10, 20, 25, 30:
        _against_dense(f"grid, {side} x {side}", incidence(side, side))
    for m, n, per_row in (2000, 1000, 3), (3000, 1500, 30), (100_000, 200, 5), (2000, 2000, 1000):
        _against_dense(f"{m} x {n}, {per_row} a row", scattered(m, n, per_row))
    for name in PUBLIC:
        if path := harness.public_path(name):
            _against_dense(name, scipy.sparse.csr_array(read_matrix(path)))


def _prepared(kind: str, times: int) -> Callable[[], Any]:
    if kind == "cond":
        return functools.partial(linalg.cond, tridiagonal(100_000 * times))
    side = round(300 * times**0.5)
    A = incidence(side, side) if kind == "grid" else dummies(1_000_000 * times)
    return functools.partial(linalg.lstsq, A, gaussian(A.shape[0], 1)[:, 0])


def scaling() -> None:
    """Time and peak memory beyond the input, at one and at ten times the size."""
    for kind, title in (
        ("grid", "lstsq, 300 x 300 grid"),
        ("dummies", "lstsq, a million rows of dummies"),
        ("cond", "cond, tridiagonal of order 100000"),
    ):
        measured = (harness.in_new_process(_prepared, kind, times) for times in (1, 10))
        small, large = (f"{peak / 1e9:.2f} GB, in {seconds:.2g} s" for seconds, peak in measured)
        harness.note(f"sparse {title}", f"{small}. Ten times the size takes {large}.")


if __name__ == "__main__":
    harness.main(__doc__, [peers, crossover, scaling])
