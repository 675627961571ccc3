import pickle

import numpy as np
import pytest

import randqlp
from randqlp import qlp
from randqlp._updating import full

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


def grown(A, first, step, **options):
    f = qlp(A[:first], **options)
    for i in range(first, len(A), step):
        f = f.append_rows(A[i : i + step])
    return f


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("first", [0, 1, 5, 12, 20])
@pytest.mark.parametrize(("rows", "step"), [(8, 2), (30, 1), (30, 7)])
def test_full(dtype, first, rows, step):
    for A in hard_matrices(max(rows, first + 1), 12, dtype).values():
        assert_qlp(A, grown(A, first, step))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("rank", [17, 30])
@pytest.mark.slow
def test_a_thousand_appends(dtype, rank):
    A, b = spec(1040, 30, np.linspace(2, 1, rank), dtype), gaussian(1040, 2, dtype, 1)
    f, inverse, close = grown(A, 40, 1), np.linalg.pinv(A, 1e-4), 300 * np.finfo(dtype).eps
    assert f.rank() == rank
    np.testing.assert_allclose(f.solve(b), inverse @ b, atol=10 * close)
    assert_qlp(A, f)
    np.testing.assert_allclose(f.pinv(), inverse, atol=close)
    N, U, M = f.null_space(), f.column_space(), f.left_null_space()
    np.testing.assert_allclose(N @ N.conj().T, np.eye(30) - inverse @ A, atol=close)
    np.testing.assert_allclose(U @ U.conj().T + M @ M.conj().T, np.eye(1040), atol=close)
    np.testing.assert_allclose(f.svdvals()[:rank], np.linspace(2, 1, rank), atol=close)


def test_the_rank_follows_and_is_mostly_proved_without_factoring(monkeypatch):
    directions, calls, factor = gaussian(8, 20), [], full.in_memory
    A = gaussian(30, 2) @ directions[:2]
    f = qlp(A)
    monkeypatch.setattr(full, "in_memory", lambda *a, **k: calls.append(1) or factor(*a, **k))
    for step in range(60):
        k = 2 + step // 10
        f = f.append_rows(gaussian(1, k, seed=step + 1)[0] @ directions[:k])
        assert f.rank() == k
    assert len(calls) <= 5


@pytest.mark.parametrize("options", [{}, {"rank": 4}])
def test_old_results_stay_and_stored_ones_grow(options, tmp_path):
    A, B = spec(40, 9, [4, 3, 2, 1]), gaussian(3, 9)
    f = qlp(A, **options).append_rows(A[:2])
    f.save(tmp_path / "f.npz")
    before = [x.copy() for x in f]
    for g in f, randqlp.load(tmp_path / "f.npz"), pickle.loads(pickle.dumps(f)):
        g.append_rows(-B)
        rows = B.copy()
        new = g.append_rows(rows, rank=7 if options else None)
        rows[:] = 0
        np.testing.assert_allclose(new.to_array(), np.vstack([A, A[:2], B]), atol=1e-13)
    np.testing.assert_array_equal(f.L, before[1])
    np.testing.assert_allclose(f.to_array(), np.vstack([A, A[:2]]), atol=1e-13)


@pytest.mark.parametrize("heavy", [[], [3, 4], [25, 33]])
@pytest.mark.parametrize("first", [4, 6, 20])
def test_solve_loses_nothing_to_scaling(heavy, first):
    A, x = gaussian(40, 6), np.arange(1.0, 7)
    if heavy:
        A[heavy] *= 1e12
    else:
        A, x = A * np.geomspace(1, 1e9, 6), x / np.geomspace(1, 1e9, 6)
    f = grown(A, first, 5)
    for g in f, pickle.loads(pickle.dumps(f)):
        np.testing.assert_allclose(g.solve(A @ x, rtol=1e-15), x, rtol=1e-10)


@pytest.mark.parametrize("name", [*SYNTHETIC, "uniform"])
@pytest.mark.parametrize(("order", "first"), [(1, 100), (-1, 500), (0, 20), (0, 900)])
def test_low_rank(name, order, first):
    A, s = named(name)
    A = A[np.argsort(order * np.linalg.norm(A, axis=1), kind="stable")]
    f = grown(A, first, 100, rank=20)
    assert_form(A.shape, *f, 20)
    assert error_of(A, f) <= 1.05 * optimal_errors(s)[20]
    for k in 0, 7, 20:
        assert f.errors[k] == pytest.approx(error_of(A, f.truncate(rank=k)), rel=0.01)


def test_any_library(xp):
    A = spec(30, 8, [4, 3, 2], complex)
    for options in {}, {"rank": 3}:
        f = qlp(xp.put(A[:20]), **options).append_rows(xp.put(A[20:29])).append_rows(xp.put(A[29]))
        assert (f.rank(), f.shape) == (3, (30, 8))
        np.testing.assert_allclose(xp.get(f.to_array()), A, atol=1e-13)
        np.testing.assert_allclose(
            xp.get(f.solve(xp.put(A))), np.linalg.pinv(A, 1e-9) @ A, atol=1e-13
        )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.ones((2, 4)), {}, r"shape \(3,\) or"),
        ([1, np.nan, 1], {}, "NaN at index 1"),
        ([1j, 1, 1], {}, "complex"),
        ([1e300, 1, 1], {}, "overflows float32"),
        ([1, 1, 1], {"rank": 4}, "at most 3"),
    ],
)
def test_bad_rows(rows, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qlp(np.eye(3, dtype="f4")).append_rows(rows, **options)
