"""PyTorch's transforms and settings, JAX's strict broadcasting, and private names."""

import numpy as np
import pytest

import randqlp
from randqlp import linalg, qlp
from randqlp._operators import select
from randqlp._support import private
from randqlp.exceptions import UnitsWarning

import matrices
import promises
from helpers import gaussian, spec


def product(U, S, Vh):
    return U * S @ Vh


CALLS = {
    "pinv": lambda a, b: linalg.pinv(a),
    "lstsq": lambda a, b: linalg.lstsq(a, b)[0],
    "svd": lambda a, b: product(*randqlp.svd(a)),
    "rank 3": lambda a, b: product(*randqlp.svd(a, rank=3)),
    "svd_lowrank": lambda a, b: linalg.svd_lowrank(a, 3)[1],
    "norm": lambda a, b: linalg.norm(a, 2),
}


def batch(torch, m, n, dtype=float):
    A = [spec(m, n, 0.5 ** np.arange(k), dtype, seed=k) for k in (7, 4, 5)]
    return torch.tensor(np.array(A)), torch.tensor(gaussian(3, m, dtype))


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(("m", "n", "dtype"), [(12, 7, float), (7, 12, complex), (270, 260, float)])
def test_vmap_agrees_with_a_loop(torch, name, m, n, dtype):
    f, (A, B) = CALLS[name], batch(torch, m, n, dtype)
    expected = torch.stack([f(a, b) for a, b in zip(A, B, strict=True)])
    np.testing.assert_allclose(torch.vmap(f)(A, B), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["pinv", "lstsq", "rank 3"])
def test_gradients_inside_and_outside_vmap(torch, name):
    def loss(a, b):
        return CALLS[name](a, b).sin().sum()

    A, B = batch(torch, 12, 7)
    expected = torch.stack([torch.func.grad(loss)(a, b) for a, b in zip(A, B, strict=True)])
    inside = torch.vmap(torch.func.grad(loss))(A, B)
    (outside,) = torch.autograd.grad(torch.vmap(loss)(A.requires_grad_(), B).sum(), A)
    for found in inside, outside:
        assert (found - expected).norm() <= 1e-9 * expected.norm()


def test_vmap_on_a_matrix_that_defeats_single_precision(torch):
    A = matrices.draw(5).A  # complex64, of rank one, with equal entries and rows of zeros
    found = torch.vmap(lambda a: randqlp.svd(a, rank=6))(torch.tensor(np.array([A, A / 2])))
    promises.Reference(A).low_rank(*(x[0].numpy() for x in found), rank=6)


def test_vmap_over_other_axes_and_twice(torch):
    A, B = batch(torch, 12, 7)
    both = torch.vmap(torch.vmap(CALLS["lstsq"], (None, 1)), (2, None))(A.movedim(0, 2), B.T)
    np.testing.assert_allclose(both.mT, np.linalg.pinv(A.numpy(), 1e-9) @ B.numpy().T, atol=1e-10)
    assert torch.vmap(linalg.matrix_rank)(A).tolist() == [7, 4, 5]


def test_what_vmap_refuses_and_warns_of(torch):
    A, B = batch(torch, 12, 7)
    for f in linalg.null_space, lambda a: randqlp.svd(a, tol=0.1).S:
        with pytest.raises(TypeError, match="under torch.vmap"):
            torch.vmap(f)(A)
    A[1, :, 2] *= 1e-30
    with pytest.warns(UnitsWarning):
        torch.vmap(CALLS["lstsq"])(A, B)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.* is deprecated")
def test_tracing_is_refused_by_name(torch):
    (a, *_), (b, *_) = batch(torch, 12, 7)
    f = qlp(a)
    for call in *CALLS.values(), lambda a, b: f.solve(b), lambda a, b: f @ a[0]:
        with pytest.raises(TypeError, match="torch.jit.trace"):
            torch.jit.trace(call, (a, b))


@pytest.mark.parametrize("setting", ["allow_tf32", "high", "medium", "newer"])
def test_the_precision_stays_readable_and_comes_back(torch, setting):
    pytest.importorskip("torch", "2.9")  # for the newer interface
    cuda, cpu = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

    def state():
        older = (
            () if setting == "newer" else (cuda.allow_tf32, torch.get_float32_matmul_precision())
        )
        return cuda.fp32_precision, cpu.fp32_precision, *older

    torch.set_float32_matmul_precision(setting if setting in ("high", "medium") else "highest")
    try:
        if setting == "allow_tf32":
            cuda.allow_tf32 = True
        elif setting == "newer":
            cuda.fp32_precision = "tf32"
        before = state()
        with select.library_of(torch.ones(1)).working():
            assert set(state()) <= {"ieee", False, "highest"}
        assert state() == before
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "f",
    [
        CALLS["pinv"],
        CALLS["lstsq"],
        lambda a, b: qlp(a).L[:3, :3],
        lambda a, b: randqlp.svd(a).S[:3],
        lambda a, b: randqlp.svd(a, rank=3).U,
    ],
)
def test_jax_without_rank_promotion(jax, f):
    a, b = map(jax.numpy.asarray, (spec(12, 7, [4, 3, 2, 1]), gaussian(12, 1)[:, 0]))
    calls = f, jax.jit(f), jax.grad(jax.jit(lambda a, b: f(a, b).sum()))
    with jax.numpy_rank_promotion("raise"):
        found = [call(a, b) for call in calls]
    for x, call in zip(found, calls, strict=True):
        np.testing.assert_allclose(x, call(a, b), atol=1e-12)


def test_a_private_name_that_has_gone_is_named(monkeypatch):
    monkeypatch.delattr("scipy.linalg.cython_blas.__pyx_capi__")
    with pytest.raises(ImportError, match="cython_blas.__pyx_capi__.*earlier scipy"):
        private.get("blas")


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_vmap_over_the_cutoff_alone(library, request):
    module = request.getfixturevalue(library)
    put = module.tensor if library == "torch" else module.numpy.asarray
    A, levels = spec(30, 8, np.geomspace(1, 1e-3, 8)), np.array([1e-5, 1e-2, 0.3])
    expected = np.stack([np.linalg.pinv(A, level) for level in levels])
    for a in put(A), A:
        found = module.vmap(lambda level, a=a: linalg.pinv(a, rtol=level))(put(levels))
        np.testing.assert_allclose(found, expected, atol=1e-9)
        x = module.vmap(lambda level, a=a: linalg.lstsq(a, np.ones(30), level)[0])(put(levels))
        np.testing.assert_allclose(x, expected.sum(axis=-1), atol=1e-9)


def test_jit_with_a_constant_matrix(jax):
    a, b = jax.numpy.asarray(A := gaussian(30, 8)), gaussian(30, 1)
    found = jax.jit(lambda b, level: (linalg.lstsq(a, b)[0], linalg.pinv(a, level) @ b))(b, 1e-9)
    np.testing.assert_allclose(found, [np.linalg.lstsq(A, b)[0]] * 2)
