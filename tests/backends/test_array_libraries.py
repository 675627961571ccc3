import pickle

import array_api_compat
import numpy as np
import pytest

import randqlp
from randqlp import linalg, qlp
from randqlp._backends import portable
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._support.tuning import tuning
from randqlp.linalg import _jobs, _stacks

from helpers import (
    DTYPES,
    SYNTHETIC,
    assert_form,
    assert_qlp,
    error_of,
    gaussian,
    hard_matrices,
    named,
    optimal_errors,
    spec,
)


def back(xp, like, *results):
    """The results as NumPy arrays, once they are seen to be of the input's type and device."""
    for result in results:
        if xp.name == "dask":  # whose short vectors are NumPy's
            assert type(result) is type(like) or result.ndim == 1
            continue
        assert type(result) is type(like)
        assert array_api_compat.device(result) == array_api_compat.device(like)
    return [xp.get(result) for result in results]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(20, 20), (30, 9), (9, 30), (0, 3)])
def test_full(xp, shape, dtype):
    for A in hard_matrices(*shape, dtype).values():
        a = xp.put(A)
        f = qlp(a)
        assert f.dtype == a.dtype
        if xp.name != "jax" or np.abs(A).max(initial=1) > 1e-20:  # JAX flushes subnormals
            assert_qlp(A, back(xp, a, *f))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_low_rank(xp, dtype):
    s = 0.9 ** np.arange(200)
    A, best = spec(260, 200, s, dtype), optimal_errors(s)
    a = xp.put(A)
    for options, k in ({"rank": 10}, 10), ({"tol": 1e-2}, 44):
        f = qlp(a, **options)
        *factors, errors, values = back(xp, a, *f, f.errors, f.singular_values)
        assert_form(A.shape, *factors, k)
        assert error_of(A, factors) <= 1.01 * best[k]
        np.testing.assert_allclose(errors, best[: k + 1], rtol=0.01)
        np.testing.assert_allclose(values, s[:k], rtol=0.01)
    U, S, Vh = back(xp, a, *randqlp.svd(a, rank=10))
    assert np.linalg.norm(A - (U * S) @ Vh) <= 1.01 * best[10]


@pytest.mark.parametrize("name", [*SYNTHETIC, "uniform", "dwt_878.mtx", "young1c.mtx"])
@pytest.mark.slow
def test_the_fixed_schedule_is_within_one_percent(name):
    import array_api_strict

    A, s = named(name)
    for k in (5, 60, 120):
        factors = [np.from_dlpack(each) for each in qlp(array_api_strict.asarray(A), rank=k)]
        assert error_of(A, factors) <= 1.01 * optimal_errors(s)[k]


@pytest.mark.parametrize("shape", [(30, 20), (20, 30)])
@pytest.mark.parametrize("rtol", [None, 0.011])
def test_methods(xp, shape, rtol, tmp_path):
    A = spec(*shape, 0.5 ** np.arange(12), complex)
    a, b, k = xp.put(A), gaussian(shape[0], 1)[:, 0], 7 if rtol else 12
    f, inverse = qlp(a), np.linalg.pinv(A, rtol=rtol or 1e-10)
    assert f.rank(rtol=rtol) == k
    column, row, null, left_null, pinv, x, columns = back(
        xp,
        a,
        *(
            getattr(f, name)(rtol=rtol)
            for name in ("column_space", "row_space", "null_space", "left_null_space", "pinv")
        ),
        f.solve(xp.put(b), rtol=rtol),
        f.independent_columns(rtol=rtol),
    )
    for basis in np.hstack([column, left_null]), np.hstack([row, null]):
        np.testing.assert_allclose(basis @ basis.conj().T, np.eye(len(basis)), atol=1e-13)
    assert np.linalg.norm(A @ null, 2) < (rtol or 1e-14)
    np.testing.assert_allclose(pinv, inverse, atol=1e-8)
    np.testing.assert_allclose(x, pinv @ b, atol=1e-8)
    assert np.linalg.matrix_rank(A[:, columns]) == k == len(columns)

    f.save(tmp_path / "f.npz")
    copies = f, f.truncate(tol=1e-9), pickle.loads(pickle.dumps(f))
    for whole in [
        *back(xp, a, *(g.to_array() for g in copies)),
        randqlp.load(tmp_path / "f.npz").to_array(),
    ]:
        np.testing.assert_allclose(whole, A, atol=1e-13)
    np.testing.assert_allclose(back(xp, a, f @ xp.put(x))[0], A @ x, atol=1e-10)


def test_linalg(xp):
    A = np.array([spec(9, 6, np.ones(k), seed=k) for k in (6, 6, 3)])
    a, b = xp.put(A), gaussian(9, 2)
    ranks, inverse, null, orth = back(
        xp,
        a,
        linalg.matrix_rank(a),
        linalg.pinv(a),
        linalg.null_space(a[2, ...]),
        linalg.orth(a[:2, ...]),
    )
    assert (list(ranks), null.shape, orth.shape) == ([6, 6, 3], (6, 3), (2, 9, 6))
    np.testing.assert_allclose(inverse, np.linalg.pinv(A, rtol=1e-9), atol=1e-13)
    x, residues = back(xp, a, *linalg.lstsq(a, xp.put(b))[:2])
    np.testing.assert_allclose(x, inverse @ b, atol=1e-13)
    np.testing.assert_allclose(residues[:2], ((b - A @ x) ** 2).sum(axis=1)[:2])
    assert np.isnan(residues[2]).all()
    assert int(linalg.matrix_rank(xp.put(np.tril(np.ones((3, 3)))), hermitian=True)) == 1


def test_bad_input_and_integers(xp):
    A = np.ones((4, 3))
    assert xp.get(qlp(xp.put(A.astype(int))).L).dtype == np.float64
    A[2, 1] = np.nan
    with pytest.raises(ValueError, match="row 2, column 1"):
        qlp(xp.put(A))
    with pytest.raises(ValueError, match="2-D"):
        qlp(xp.put(A[0]))


def test_a_cpu_tensor_takes_the_tuned_path_without_a_copy(torch):
    A = gaussian(90, 80)
    a = torch.from_numpy(A)
    assert np.shares_memory(select.operator(a, Options(np.random.default_rng())).source, A)
    np.testing.assert_array_equal(qlp(a).L.numpy(), qlp(A).L)
    assert qlp(a.bfloat16()).dtype == torch.float32


@pytest.mark.parametrize(
    ("shape", "options", "count"), [((50, 50), {}, 2), ((300, 200), {"rank": 5}, 2)]
)
def test_lu_stands_in_for_all_but_the_last_two_qrs(torch, monkeypatch, shape, options, count):
    calls, original = [], portable.PortableBackend.qr
    monkeypatch.setattr(portable.PortableBackend, "qr", lambda *a: calls.append(1) or original(*a))
    monkeypatch.setattr("randqlp._backends.torch.is_plain", lambda a: False)
    qlp(torch.tensor(gaussian(*shape)), **options)
    assert len(calls) == count


def test_lu_keeps_the_nested_subspaces(torch):
    Y = gaussian(40, 6)
    lower = select.library_of(torch.tensor(Y)).well_conditioned(torch.tensor(Y)).numpy()
    np.testing.assert_allclose(abs(np.linalg.qr(lower).Q), abs(np.linalg.qr(Y).Q), atol=1e-13)
    assert abs(lower).max() == 1


DIFFERENTIABLE = {
    "factors": lambda a: tuple(qlp(a)),
    "rank": lambda a: (qlp(a, rank=2, oversample=1).to_array(),),
    "values": lambda a: (qlp(a).singular_values, qlp(a, rank=2).errors),
    "svd": lambda a: tuple(randqlp.svd(a, rank=2)),
    "truncate": lambda a: (*qlp(a).truncate(rank=2), qlp(a).truncate(rank=2).errors, qlp(a).errors),
    "bases": lambda a: (qlp(a).column_space(), qlp(a).row_space()),
    "solve": lambda a: (qlp(a).solve(np.ones(a.shape[0])), linalg.pinv(a)),
}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(5, 4), (4, 4), (4, 5)])
@pytest.mark.slow
def test_torch_gradients(torch, shape, dtype, name):
    a = torch.tensor(gaussian(*shape, dtype), requires_grad=True)
    assert torch.autograd.gradcheck(DIFFERENTIABLE[name], a, fast_mode=True)


def test_a_traced_basis_is_a_smooth_function(torch):
    a = torch.tensor(gaussian(4, 6, complex), requires_grad=True)
    assert torch.autograd.gradcheck(lambda a: (linalg.null_space(a), linalg.orth(a.T)), a)


@pytest.mark.parametrize("name", [name for name in DIFFERENTIABLE if name != "truncate"])
def test_jax_gradients(jax, name):
    def loss(a):
        return sum(jax.numpy.sin(part).sum() for part in DIFFERENTIABLE[name](a))

    a, direction = jax.numpy.asarray(gaussian(5, 4)), 1e-6 * gaussian(5, 4, seed=1)
    slope = (loss(a + direction) - loss(a - direction)) / 2
    assert float((jax.grad(loss)(a) * direction).sum()) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"rank": 3}])
def test_jit(jax, options):
    a = jax.numpy.asarray(spec(80, 60, 0.9 ** np.arange(60)))
    compiled, eager = jax.jit(lambda a: qlp(a, **options))(a), qlp(a, **options)
    for ours, expected in zip([*compiled, compiled.errors], [*eager, eager.errors], strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)
    np.testing.assert_allclose(
        jax.jit(lambda f: f.svd().S)(compiled)[:3], [1, 0.9, 0.81], rtol=1e-6
    )


def test_a_tolerance_under_jit_is_refused(jax):
    with pytest.raises(TypeError, match="under jax.jit"):
        jax.jit(lambda a: qlp(a, tol=0.1))(jax.numpy.eye(4))


@pytest.mark.parametrize("rtol", [0.04, 0.6, 0.02])
def test_the_rank_is_proved_everywhere(xp, rtol):
    A = spec(40, 40, np.repeat([1, 0.025], 20))
    inverse = np.linalg.pinv(A, rtol)
    for seed in range(4):
        f = qlp(xp.put(A), rng=seed)
        assert f.rank(rtol=rtol) == (20 if rtol > 0.025 else 40)
    np.testing.assert_allclose(xp.get(f.pinv(rtol=rtol)), inverse, atol=1e-8)


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("batched", [False, True])
def test_units_do_not_matter_to_lstsq(xp, stacked, batched, monkeypatch):
    if not batched:
        for jobs in _jobs.DenseJobs, _jobs.DeviceJobs:
            monkeypatch.setattr(jobs, "is_batched", lambda *arguments: False)
        tuning.device_qlp_order = 0
    year = np.tile(np.arange(1990.0, 2015), 40)
    A = np.column_stack([np.ones(1000), year, np.ones(1000) * 2]).astype("f4")
    b = (0.1 * year - 190).astype("f4")
    a = xp.put(np.stack([A, A]) if stacked else A)
    x, _, rank, s = linalg.lstsq(a, xp.put(b), singular_values=True)
    x, s = back(xp, a, x, s)
    assert (np.asarray(xp.get(rank) if stacked else rank) == 2).all()
    assert x.dtype == s.dtype == "f4"
    np.testing.assert_allclose(x / [-38, 0.1, -76], 1, rtol=2e-3)
    np.testing.assert_allclose(s[..., 0], np.linalg.norm(A, 2), rtol=1e-5)


def test_a_stack_takes_one_call(xp, monkeypatch):
    if xp.name == "dask":
        pytest.skip("a Dask stack is never gathered")
    A = gaussian(200, 4).reshape(50, 4, 4)
    monkeypatch.setattr(_stacks, "each", None)
    a = xp.put(A)
    ranks, inverse, x = back(xp, a, linalg.matrix_rank(a), linalg.pinv(a), linalg.lstsq(a, a)[0])
    assert list(ranks) == [4] * 50
    for identity in inverse @ A, x:
        np.testing.assert_allclose(identity - np.eye(4), 0, atol=1e-11)
    assert (linalg.orth(a).shape, linalg.null_space(a).shape) == ((50, 4, 4), (50, 4, 0))


def test_exact(xp):
    A = gaussian(60, 50)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    for options in {"rank": 3}, {"tol": 0.9}:
        ours = back(xp, a := xp.put(A), *randqlp.svd(a, exact=True, **options))
        k = len(ours[1])
        assert k == options.get("rank") or optimal_errors(s)[k - 1] > 0.9 * np.linalg.norm(A)
        np.testing.assert_allclose(
            (ours[0] * ours[1]) @ ours[2], (U * s)[:, :k] @ Vh[:k], atol=1e-12
        )


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_cholesky_stands_in_for_the_last_qr_where_it_can(torch, monkeypatch, dtype):
    calls, original, counts = [], portable.PortableBackend.qr, {}
    monkeypatch.setattr(portable.PortableBackend, "qr", lambda *a: calls.append(1) or original(*a))
    monkeypatch.setattr("randqlp._backends.torch.is_plain", lambda a: False)
    for name, A in hard_matrices(260, 260, dtype).items():
        assert_qlp(A, [x.numpy(force=True) for x in qlp(torch.tensor(A))])
        counts[name], calls[:] = len(calls), []
    assert (counts["gaussian"], counts["ones"]) == (1, 2)
