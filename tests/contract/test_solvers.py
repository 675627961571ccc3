"""The contract of rank, subspaces and least squares, on every solver in every library."""

import pkgutil
import warnings

import numpy as np
import pytest

from randqlp import _solvers, linalg, qlp, regress
from randqlp._solvers import table
from randqlp.exceptions import FitWarning

import matrices
import promises
from helpers import gaussian
from matrices import about, seeds

# Each method, the libraries that have it, and the least share of the cases that it must answer.
ENROLLED = {
    "sparse gram": (["sparse"], 0.9),
    "augmented": (["sparse"], 0.9),
    "sketch": (["numpy"], 0.05),
    "cholesky": (["numpy"], 0.15),
    "lu": (["numpy"], 0.08),
    "qlp": (["numpy", "torch"], 0.6),
    "qlp on a device": (["strict-device1", "torch-portable", "torch-cuda", "jax", "cupy"], 1),
    "qlp on a cluster": (["dask"], 1),
    "gelsd": (["numpy"], 0.2),
    "svd": (["numpy", "strict", "torch-portable", "torch-cuda", "jax", "cupy"], 1),
}
PATHS = [(name, library) for name, (libraries, _) in ENROLLED.items() for library in libraries]
LIBRARIES = sorted({library for _, library in PATHS} - {"sparse"})

# JAX compiles for each new shape, and Dask builds a graph for each step.
CASES = {"numpy": 150, "sparse": 60, "jax": 2, "dask": 6}


def test_every_solver_is_enrolled():
    assert ENROLLED.keys() == table.METHODS.keys()
    modules = [m.name for m in pkgutil.iter_modules(_solvers.__path__, "randqlp._solvers.")]
    offered = {getattr(pkgutil.resolve_name(name), "factor", None) for name in modules}
    assert offered - {None, table.factor} <= {method.factor for method in table.METHODS.values()}


@pytest.fixture
def forced(name, xp, small_blocks, monkeypatch):
    """Try only this method before the SVD, at every size. It lists whether each try answered."""
    answered, method = [], table.METHODS[name]
    if xp.name == "jax" and "device" in name:  # on the CPU, its arrays would be seen as NumPy's
        monkeypatch.setattr("randqlp._backends.jax.JaxBackend.on_host", lambda *arrays: None)

    def factor(A):
        if xp.name == "sparse" and not A.is_sparse:  # this job needs a dense copy
            return None
        answered.append(False)
        solver = method.factor(A) if method.accepts(A) else None
        answered[-1] = solver is not None
        return solver

    first = table.Method(factor, lambda A: True, lambda m, n: True)
    monkeypatch.setattr(table, "METHODS", {"forced": first, "svd": table.METHODS["svd"]})
    return answered


def drawn(xp, **options):
    # JAX flushes subnormal numbers to zero, as its page of the manual says.
    count = CASES.get(xp.name, 25)
    return (matrices.draw(seed, extreme=xp.name != "jax", **options) for seed in seeds(count))


def check_linalg(case, xp, rng=0):
    (A, rtol, _), get = case, xp.get
    a, b, svd = xp.put(A), gaussian(len(A), 2, A.dtype, seed=1), promises.Reference(A, rtol)
    svd.rank(int(linalg.matrix_rank(a, rtol=rtol, rng=rng)))
    svd.null_space(get(linalg.null_space(a, rtol, rng=rng)))
    svd.column_space(get(linalg.orth(a, rtol, rng=rng)))
    X, rank = linalg.pinv(a, rtol=rtol, return_rank=True, rng=rng)
    svd.pinv(get(X), int(rank))
    x, _, rank, _ = linalg.lstsq(a, xp.put(b), svd.cutoff, rng=rng)
    svd.solution(get(x), b, rank)


def check_default_rule(case, xp, caught, rng=0):
    """NumPy's answer where columns and rows are even. Elsewhere as good a fit, or a warning."""
    A, b = case.A, gaussian(len(case.A), 2, case.A.dtype, seed=1)
    rtol = max(max(A.shape) * np.finfo(float).eps, 4 * float(np.finfo(A.dtype).eps))
    svd, before = promises.Reference(A, rtol), len(caught)
    b[:, 1] = svd.A @ gaussian(A.shape[1], 1, A.dtype, seed=2)[:, 0]
    x, _, rank, _ = linalg.lstsq(xp.put(A), xp.put(b), rng=rng)
    x, (columns, rows) = xp.get(x), (np.linalg.norm(svd.A, axis=axis) for axis in (0, 1))
    assert x.dtype == A.dtype
    if all(
        v.max() <= spread * v[v > 0].min(initial=1) for v, spread in [(columns, 7), (rows, 900)]
    ):
        svd.solution(x, b, rank)
    elif len(caught) == before:
        # Scaling moves the cutoff among the values, so this allows for those that are near it.
        theirs = np.linalg.lstsq(svd.A, b, 30 * rtol)[0]
        ours, least = (
            np.linalg.norm(b - svd.A @ y, axis=0) for y in (svd.wide(x) * svd.unit, theirs)
        )
        rounding = svd.noise * np.linalg.norm(columns[:, None] * svd.wide(x) * svd.unit, axis=0)
        assert (ours <= 1.2 * least + np.minimum(rounding, np.linalg.norm(b, axis=0) / 10)).all()


@pytest.mark.parametrize(("name", "xp"), PATHS, indirect=["xp"])
def test_linalg(name, xp, forced):
    for i, case in enumerate(drawn(xp)):
        with about(case) as caught:
            check_linalg(case, xp, i)
            check_default_rule(case, xp, caught, i)
    assert np.mean(forced) >= ENROLLED[name][1]


@pytest.mark.parametrize(("name", "xp"), PATHS, indirect=["xp"])
@pytest.mark.slow
def test_regressions(name, xp, forced):
    for case in map(matrices.regression, seeds(CASES.get(xp.name, 25))):
        with about(case) as caught:
            x, _, rank, _ = linalg.lstsq(xp.put(case.A), xp.put(case.b))
            assert not caught
            promises.regression(case, xp.get(x), rank)


@pytest.mark.parametrize(
    ("name", "xp"), [p for p in PATHS if p[1] in ("numpy", "sparse")], indirect=["xp"]
)
@pytest.mark.slow
def test_standard_errors(name, xp, forced):
    shapes = (40, 6), (200, 9), (9, 9), (5, 12)
    for case in (matrices.regression(seed, shapes) for seed in seeds(30)):
        with about(case):
            warnings.simplefilter("ignore", FitWarning)
            promises.standard_errors(case, regress(xp.put(case.A), case.b))


@pytest.mark.parametrize("xp", LIBRARIES, indirect=True)
def test_stacks(xp):
    for seed in seeds(max(CASES.get(xp.name, 25) // 10, 1)):
        shape = [(40, 6), (9, 9), (5, 12)][seed % 3]
        cases = [matrices.regression(8 * seed + i, [shape]) for i in range(8)]
        cases = [case for case in cases if case.A.dtype == float]
        A, b = np.stack([c.A for c in cases]), np.stack([c.b[:, None] for c in cases])
        x, _, ranks, _ = linalg.lstsq(xp.put(A), xp.put(b))
        X, kept = linalg.pinv(xp.put(A), rtol=1e-9, return_rank=True)
        for case, *found in zip(cases, *map(xp.get, (x, ranks, X, kept)), strict=True):
            with about(case):
                promises.regression(case, found[0][:, 0], found[1])
                promises.Reference(case.A, 1e-9).pinv(*found[2:])


def test_regressions_under_jit(jax):
    solve = jax.jit(lambda a, b: linalg.lstsq(a, b)[::2])
    for seed in seeds(40):
        with about(case := matrices.regression(seed, [(40, 6), (5, 12)])):
            promises.regression(case, *solve(case.A, case.b))


@pytest.mark.parametrize("xp", LIBRARIES, indirect=True)
@pytest.mark.parametrize("how", ["auto", "gaussian", "appended"])
def test_the_methods_of_a_qlp(xp, how, small_blocks):
    for i, case in enumerate(drawn(xp)):
        (A, rtol, _), get, half = case, xp.get, (len(case.A) + 1) // 2
        b, svd = gaussian(len(A), 2, A.dtype, seed=1), promises.Reference(A, rtol)
        with about(case):
            if how == "appended":
                f = qlp(xp.put(A[:half]), rng=i).append_rows(xp.put(A[half:]))
            else:
                f = qlp(xp.put(A), sketch=how, rng=i)
            svd.solution(get(f.solve(xp.put(b), rtol=rtol)), b, k := f.rank(rtol=rtol))
            svd.null_space(get(f.null_space(rtol=rtol)))
            svd.column_space(get(f.column_space(rtol=rtol)))
            svd.pinv(get(f.pinv(rtol=rtol)), k)
            adjoint = promises.Reference(A.conj().T, rtol)
            adjoint.null_space(get(f.left_null_space(rtol=rtol)))
            adjoint.column_space(get(f.row_space(rtol=rtol)))


@pytest.mark.slow
@pytest.mark.parametrize("xp", ["numpy"], indirect=True)
def test_linalg_at_the_sizes_where_it_chooses_for_itself(xp):
    for seed in seeds(30):
        with about(case := matrices.draw(seed, sides=(210, 330, 450))) as caught:
            check_linalg(case, xp, seed)
            check_default_rule(case, xp, caught, seed)
