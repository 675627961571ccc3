"""The contract of rank, subspaces and least squares, on every solver in every library."""

import contextlib
import math
import pkgutil
import warnings

import numpy as np
import pytest

from randqlp import _solvers, linalg, qlp, regress
from randqlp._backends.base import Kind
from randqlp._solvers import dispatch
from randqlp._solvers.base import NeedsDenseCopy, refined
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.problem import Problem
from randqlp._solvers.sparse import deflated, shifted
from randqlp._support import trace
from randqlp._support.tuning import tuning
from randqlp.exceptions import FitWarning
from randqlp.linalg import _input

import matrices
import promises
from helpers import DEVICES, gaussian, spec
from matrices import about, seeds

# Each method, the libraries that have it, and the least share of the cases that it must answer.
ENROLLED = {
    "sparse gram": (["sparse"], 0.9),
    "augmented": (["sparse"], 0.9),
    "sketch": (["numpy"], 0.03),
    "cholesky": (["numpy"], 0.15),
    "lu": (["numpy"], 0.08),
    "reduction": (["numpy"], 0.15),
    "qlp": (["numpy", "torch"], 0.6),
    "qlp on a device": (DEVICES, 1),
    "reduction on a device": ([name for name in DEVICES if name != "jax"], 0.05),
    "Gram matrix on a device": (DEVICES, 1),
    "qlp on a cluster": (["dask"], 1),
    "gelsd": (["numpy"], 0.2),
    "svd": (["numpy", "strict", "torch-pretend", "torch-cuda", "jax", "cupy"], 1),
}
METHODS = {each.name: each for each in vars(dispatch).values() if isinstance(each, dispatch.Method)}
METHODS |= {"sparse gram": dispatch.DEFLATED, "augmented": dispatch.DEFLATED}
KINDS = {
    dispatch.DEFLATED: Kind.SPARSE,
    dispatch.DEVICE_REDUCTION: Kind.DEVICE,
    dispatch.ON_DEVICE: Kind.DEVICE,
    dispatch.GRAM: Kind.DEVICE,
    dispatch.ON_CLUSTER: Kind.CLUSTER,
}
SPARSE_FACTORIZATIONS = {"sparse gram": shifted.gram, "augmented": shifted.augmented}
PATHS = [(name, library) for name, (libraries, _) in ENROLLED.items() for library in libraries]
IN_MEMORY = [path for path in PATHS if path[1] in ("numpy", "sparse")]
LIBRARIES = sorted({library for _, library in PATHS} - {"sparse"})

# JAX compiles for each new shape, and Dask builds a graph for each step.
CASES = {"numpy": 150, "sparse": 60, "jax": 2, "dask": 6}


def test_every_solver_is_enrolled():
    assert {METHODS[name] for name in ENROLLED} == set(METHODS.values())
    assert [*SPARSE_FACTORIZATIONS.values()] == deflated.FACTORIZATIONS
    modules = [m.name for m in pkgutil.walk_packages(_solvers.__path__, "randqlp._solvers.")]
    offered = {getattr(pkgutil.resolve_name(name), "solver", None) for name in modules}
    listed = {getattr(method.solver, "func", method.solver) for method in METHODS.values()}
    assert offered - {None, dispatch.solver} <= listed


@pytest.fixture
def forced(name, xp, monkeypatch):
    """Try only this method before the SVD, at every size. It lists whether each try answered."""
    answered = []
    method = METHODS[name]
    possible = dispatch.methods
    if xp.name == "jax" and "device" in name:  # on the CPU, its arrays would be seen as NumPy's
        monkeypatch.setattr("randqlp._backends.jax.JaxBackend.on_host", lambda *arrays: None)
    if name in SPARSE_FACTORIZATIONS:
        monkeypatch.setattr(deflated, "FACTORIZATIONS", [SPARSE_FACTORIZATIONS[name]])

    def counted(function):
        def attempt(A):
            if "reduction" in name and max(A.shape) < 2 * min(A.shape):  # such as its own R
                return None
            answered.append(False)
            result = function(A) if method in possible(A) else None
            answered[-1] = result is not None
            return result

        return attempt

    first = dispatch.Method(name, counted(method.rank), counted(method.solver))
    kind = KINDS.get(method, Kind.DENSE)

    def methods(A):
        return [first, dispatch.SVD] if A.kind is kind or name == "svd" else [dispatch.SVD]

    tuning.small_flops = tuning.small_solver_flops = 0
    monkeypatch.setattr(dispatch.device, "is_faster", lambda shape: True)
    monkeypatch.setattr(dispatch, "methods", methods)
    monkeypatch.setattr(dispatch, "is_faster", lambda method, shape: True)
    return answered


def drawn(xp, share=1.0, **options):
    # JAX flushes subnormal numbers to zero, as its page of the manual says.
    count = math.ceil(share * CASES.get(xp.name, 25))
    options = {"extreme": xp.name != "jax"} | options
    return (matrices.draw(seed, **options) for seed in seeds(count))


def check_linalg(case, xp, rng=0):
    (A, rtol, _), get = case, xp.get
    a, svd = xp.put(A), promises.Reference(A, rtol)
    svd.rank(int(linalg.matrix_rank(a, rtol=rtol, rng=rng)))
    svd.null_space(get(linalg.null_space(a, rtol, rng=rng)))
    svd.column_space(get(linalg.orth(a, rtol, rng=rng)))
    X, rank = linalg.pinv(a, rtol=rtol, return_rank=True, rng=rng)
    svd.pinv(get(X), int(rank))
    if rng % 2:  # then x shows whether the work was in double precision, as NumPy's is
        svd = promises.Reference(svd.wide(A), svd.cutoff)
    x, _, rank, _ = linalg.lstsq(a, xp.put(b := svd.right_hand_sides()), svd.cutoff, rng=rng)
    svd.solution(get(x), b, rank)


def check_default_rule(case, xp, caught, rng=0):
    """NumPy's answer where columns and rows are even. And as good a fit, or a warning."""
    A, before = case.A, len(caught)
    data_eps = float(np.finfo(float if promises.is_integer(A) else A.dtype).eps)
    svd = promises.Reference(A, max(max(A.shape) * np.finfo(float).eps, 4 * data_eps))
    b = np.c_[svd.right_hand_sides(), svd.A @ gaussian(A.shape[1], 1, A.dtype, seed=2)]
    b = b.astype(A.dtype)[:, rng % 2 :]  # a warning about the random column would excuse them all
    x, _, rank, _ = linalg.lstsq(xp.put(A), xp.put(b), rng=rng)
    x, (columns, rows) = xp.get(x), (np.linalg.norm(svd.A, axis=axis) for axis in (0, 1))
    assert x.dtype == A.dtype
    assert np.isfinite(x).all()
    if columns.max() <= 7 * columns[columns > 0].min(initial=1) and rows.max() <= 900 * np.median(
        rows[rows > 0] if rows.any() else 0
    ):
        svd.solution(x, b, rank)
    if len(caught) == before:
        promises.fits_as_well_as_numpy(A, x, b)


def check_all(cases, xp):
    for i, case in enumerate(cases):
        with about(case._replace(label=f"{case.label}, rng {i}")) as caught:
            check_linalg(case, xp, i)
            check_default_rule(case, xp, caught, i)


@pytest.mark.parametrize(("name", "xp"), PATHS, indirect=["xp"])
@pytest.mark.medium
def test_linalg(name, xp, forced, small_blocks):
    check_all(drawn(xp), xp)
    assert np.mean(forced) >= ENROLLED[name][1]


@pytest.mark.parametrize(("name", "xp"), IN_MEMORY, indirect=["xp"])
def test_linalg_on_the_first_few_draws(name, xp, forced, small_blocks):
    check_all(drawn(xp, 0.2), xp)
    assert any(forced)


@pytest.mark.parametrize(("name", "xp"), IN_MEMORY, indirect=["xp"])
@pytest.mark.slow
def test_linalg_with_the_shipped_settings(name, xp, forced):
    check_all(drawn(xp, 1 / 3, sides=(3, 45, 130, 240)), xp)
    shape = (3000, 120) if name == "reduction" else (330, 300)
    check_all([matrices.Case(spec(*shape, np.arange(1, 9)), None, "of rank 8")], xp)
    assert any(forced)


@pytest.mark.parametrize(("name", "xp"), IN_MEMORY, indirect=["xp"])
@pytest.mark.slow
def test_a_solver_can_do_everything_twice(name, xp, forced, small_blocks):
    """Also one that was told to expect a single right-hand side."""
    for i, case in enumerate(drawn(xp, 0.5, dtypes=["f8", "c16"], extreme=False)):
        backend, a = _input.as_matrix(xp.put(case.A), "a", keep_sparse=True)
        b = (svd := promises.Reference(case.A, case.rtol)).right_hand_sides()
        A = Problem(backend, a, Cutoff(0.0, svd.cutoff), i, b=b if i % 2 else None)
        with about(case), contextlib.suppress(NeedsDenseCopy):
            solver = dispatch.solver(A)
            for _ in range(2):
                svd.pinv(solver.pinv(), solver.rank)
                svd.null_space(solver.null_space())
                svd.column_space(solver.column_space())
                svd.null_space(solver.complement(solver.row_space()))
                for each in b, b[:, ::-1].copy():
                    svd.solution(refined(A, solver, each), each, solver.rank)
                X, Z = solver.pinv(), solver.inverse_factor()
                assert (
                    promises.norm(X @ X.conj().T - Z @ Z.conj().T) <= 1e-2 * promises.norm(X) ** 2
                )
    assert sum(forced) >= 3


@pytest.mark.parametrize("xp", ["numpy"], indirect=True)
@pytest.mark.parametrize(
    ("share", "sides"),
    [
        (1, (1, 2, 3, 7, 20, 45, 90, 130)),
        pytest.param(0.2, (210, 330, 450), marks=pytest.mark.slow),
    ],
)
@pytest.mark.medium
def test_linalg_as_it_chooses_for_itself(xp, share, sides):
    check_all(drawn(xp, share, sides=sides), xp)


@pytest.mark.parametrize(("name", "xp"), [p for p in PATHS if p[1] == "numpy"], indirect=["xp"])
def test_a_cutoff_below_eps(name, xp, forced, small_blocks):
    """The empty columns at the end of a tall matrix are exact zeros to LAPACK, and so to us."""
    for i, case in enumerate(drawn(xp, 0.2)):
        (m, n), rtol = case.A.shape, [0.0, 1e-300, 1e-17][i % 3]
        A = np.pad(case.A, ((0, max(n - m, 0) + 5), (0, 5)))
        svd = promises.Reference(A, rtol)
        with about(case):
            x, _, rank, _ = linalg.lstsq(A, b := svd.right_hand_sides()[:, 1], rcond=-1, rng=i)
            for k in rank, linalg.matrix_rank(A, rtol=rtol, rng=i):
                assert np.sum(svd.s > 5 * svd.eps) <= k <= n
            x = svd.wide(x) * svd.unit
            assert promises.norm(x[n:]) <= 1e-6 * promises.norm(x)
            assert promises.norm(b - svd.A @ x) <= svd.noise * (promises.norm(x) + promises.norm(b))
    assert forced


def regressions(name, count, shapes=((40, 6), (200, 9), (9, 9), (5, 12), (12, 3))):
    shapes = [(50, 24, 4)] if name == "sketch" else shapes  # it takes only a low rank
    return (matrices.regression(seed, shapes) for seed in seeds(count))


@pytest.mark.parametrize(("name", "xp"), PATHS, indirect=["xp"])
@pytest.mark.slow
def test_regressions(name, xp, forced, small_blocks):
    for case in regressions(name, CASES.get(xp.name, 25)):
        with about(case) as caught:
            x, _, rank, _ = linalg.lstsq(xp.put(case.A), xp.put(case.b))
            assert not caught
            promises.regression(case, xp.get(x), rank)
    assert np.mean(forced) >= min(ENROLLED[name][1], 0.5)


# gelsd keeps no factors, so `regress` never asks it.
@pytest.mark.parametrize(("name", "xp"), [p for p in IN_MEMORY if p[0] != "gelsd"], indirect=["xp"])
@pytest.mark.slow
def test_standard_errors(name, xp, forced, small_blocks):
    for case in regressions(name, 30, [(40, 6), (200, 9), (9, 9), (5, 12)]):
        with about(case):
            warnings.simplefilter("ignore", FitWarning)
            promises.standard_errors(case, regress(xp.put(case.A), case.b))
    assert np.mean(forced) >= min(ENROLLED[name][1], 0.5)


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


def test_a_reduction_in_jax(jax, monkeypatch, small_blocks):
    """The few matrices that JAX has time to draw above need not be tall."""
    monkeypatch.setattr("randqlp._backends.jax.JaxBackend.on_host", lambda *arrays: None)
    A = spec(90, 12, np.geomspace(1, 1e-5, 9))
    with trace.methods() as answered:
        X, rank = linalg.pinv(jax.numpy.asarray(A), return_rank=True)
    assert {"sketch at full rank", "reduction on a device"} <= set(answered)
    promises.Reference(A).pinv(np.asarray(X), int(rank))


def test_regressions_under_jit(jax):
    solve = jax.jit(lambda a, b: linalg.lstsq(a, b)[::2])
    for seed in seeds(40):
        with about(case := matrices.regression(seed, [(40, 6), (5, 12)])):
            promises.regression(case, *solve(case.A, case.b))


@pytest.mark.parametrize("xp", LIBRARIES, indirect=True)
@pytest.mark.parametrize("how", ["auto", "gaussian", "appended", "shipped"])
@pytest.mark.slow
def test_the_methods_of_a_qlp(xp, how, request):
    if how != "shipped":
        request.getfixturevalue("small_blocks")
    for i, case in enumerate(
        drawn(xp, 0.2, sides=(7, 130, 200)) if how == "shipped" else drawn(xp)
    ):
        (A, rtol, _), get, half = case, xp.get, (len(case.A) + 1) // 2
        b = (svd := promises.Reference(A, rtol)).right_hand_sides()
        with about(case):
            if how == "appended":
                f = qlp(xp.put(A[:half]), rng=i).append_rows(xp.put(A[half:]))
            else:
                f = qlp(xp.put(A), sketch="gaussian" if how == "gaussian" else "auto", rng=i)
            svd.solution(get(f.solve(xp.put(b), rtol=rtol)), b, k := f.rank(rtol=rtol))
            svd.null_space(get(f.null_space(rtol=rtol)))
            svd.column_space(get(f.column_space(rtol=rtol)))
            svd.pinv(get(f.pinv(rtol=rtol)), k)
            adjoint = promises.Reference(A.conj().T, rtol)
            adjoint.null_space(get(f.left_null_space(rtol=rtol)))
            adjoint.column_space(get(f.row_space(rtol=rtol)))
