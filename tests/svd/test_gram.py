"""The SVD from the Gram matrix's eigenvectors, on the matrices that squaring serves worst."""

import numpy as np
import pytest
import scipy.linalg

import randqlp
from randqlp import accelerate, linalg
from randqlp._support import trace
from randqlp._svd import gram_svd, spectrum

import promises
from helpers import DTYPES, gaussian, spec

M, N = 500, 140


def measured(dtype):
    factors = gaussian(M, 30, dtype, seed=1) * np.arange(1, 31) ** -0.8
    return factors @ gaussian(30, N, dtype, seed=2) + 0.02 * gaussian(M, N, dtype)


def with_tail(*tail):
    return lambda dtype: spec(M, N, np.r_[np.geomspace(1, 0.01, N - len(tail)), tail], dtype)


def changed(A, index, value):
    A[index] = value
    return A


SUITED = {
    "measured": measured,
    "centred": lambda dtype: (A := measured(dtype)) - A.mean(axis=1, keepdims=True),
    "an offset": lambda dtype: gaussian(M, N, dtype) + 30,
    "empty columns": lambda dtype: changed(measured(dtype), np.s_[:, 3:60:7], 0),
    "a copied column": lambda dtype: changed(A := measured(dtype), np.s_[:, 0], A[:, 9]),
    "one small value": with_tail(4e-4),
    "a steep tail": with_tail(*np.geomspace(1e-3, 1e-17, 15)),
    "a cluster at the edge": with_tail(*[1 / 3000] * 10, *[1e-4] * 5),
    "two repeated values": lambda dtype: spec(M, N, np.repeat([1, 2e-3], N // 2), dtype),
    "a constant beside a diagonal": lambda dtype: np.eye(M, N, dtype=dtype) / 15 + 0.1,
    "tiny": lambda dtype: SUITED["centred"](dtype) * np.finfo(dtype).tiny ** 0.36,
    "huge": lambda dtype: SUITED["centred"](dtype) * np.finfo(dtype).max ** 0.3,
    "dummies": lambda dtype: changed(np.eye(N, dtype=dtype)[np.arange(M) % N], np.s_[:, 0], 1),
    "a diagonal with zeros": lambda dtype: np.eye(M, N, dtype=dtype) * (np.arange(N) % 40 > 0),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", SUITED)
@pytest.mark.parametrize(
    "turn",
    [
        np.asarray,
        pytest.param(np.transpose, marks=pytest.mark.medium),
        pytest.param(np.asfortranarray, marks=pytest.mark.medium),
    ],
)
def test_the_contract(kind, dtype, turn):
    A = turn(SUITED[kind](dtype).astype(dtype))
    A.flags.writeable = False
    reference = promises.Reference(A)
    with trace.methods() as answered:
        U, s, Vh = randqlp.svd(A)
    assert answered[0] == "Gram matrix"
    reference.thin_svd(U, s, Vh)
    residual = reference.A - reference.wide(U) * (s / reference.unit) @ reference.wide(Vh)
    assert promises.norm(residual) <= (500 if np.finfo(dtype).bits == 64 else 4) * reference.eps
    reference.values(linalg.svd(A, compute_uv=False))


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("kind", ["centred", "a copied column"])
def test_a_zero_is_not_lifted(kind, dtype):
    A = SUITED[kind](dtype)
    for s in linalg.svdvals(A), randqlp.svd(A).S:
        assert 0 < s[-1] < 5 * np.finfo(float).eps * s[0]


def test_errors_that_are_not_measured_would_break_the_promise(monkeypatch):
    """Clusters of values have the largest errors, so they show that the checks are needed."""
    cluster = np.linspace(1, 1 - 1e-9, 60) / 2900
    A = spec(300, 200, np.r_[np.ones(140), cluster], "f8")
    reference = promises.Reference(A)
    monkeypatch.setattr(spectrum, "suits", lambda *_: True)
    reference.values(linalg.svdvals(A))
    with pytest.raises(AssertionError):
        reference.values(spectrum.of(A, A.dtype, spectrum.Eigenvectors, measures_error=False).s)
    with trace.methods() as answered:
        reference.thin_svd(*randqlp.svd(A))
    assert answered == ["Gram matrix", "Gram matrix, finished by LAPACK"]
    monkeypatch.setattr(gram_svd.power_method, "norm", lambda _: 0.0)
    U, s, Vh = randqlp.svd(A)
    assert promises.norm(A - U * s @ Vh) > 500 * reference.eps


@pytest.mark.parametrize("flaw", ["raises", "is wrong"])
def test_an_eigensolver_that_fails_leaves_the_matrix_to_others(flaw, monkeypatch):
    def stemr(d, e, select_range, **_):
        if flaw == "raises":
            raise np.linalg.LinAlgError
        return None, np.ones((len(d), select_range[1] + 1))

    monkeypatch.setattr(scipy.linalg, "eigh_tridiagonal", stemr)
    A = SUITED["centred"]("f8")
    with trace.methods() as answered:
        promises.Reference(A).values(linalg.svdvals(A))
    assert answered == ["Householder"]


@pytest.mark.parametrize(
    "A",
    [
        spec(M, N, np.geomspace(1, 1e-12, N), "f8"),
        gaussian(M, N) * np.append(np.ones(N - 1), 1e-12),
        gaussian(M, N) * np.append(np.ones(N - 1), 1e-200),
        gaussian(200, 200) * np.append(np.ones(199), 1e-12)[:, None],
        gaussian(M, N) * 1e200,
        gaussian(M, N) * 1e-200,
    ],
)
def test_what_does_not_suit_keeps_lapacks_digits(A):
    with trace.methods() as answered:
        values = randqlp.svd(A).S, linalg.svdvals(A)
    assert "Gram matrix" not in answered
    np.testing.assert_allclose(values[1], scipy.linalg.svdvals(A), rtol=1e-3)


@pytest.mark.slow  # beside another worker, the BLAS's threads spin while they wait for a core
@pytest.mark.parametrize("dtype", ["f8", "c16", "f4"])
def test_on_the_threads_of_the_blas(dtype, two_threads):
    A = gaussian(700, 610, dtype)
    A[:, 0] = A[:, 1]
    reference = promises.Reference(A)
    with trace.methods() as answered:
        reference.thin_svd(*randqlp.svd(A))
        reference.values(linalg.svdvals(A))
    assert answered == ["Gram matrix"] * 2


@pytest.mark.parametrize("of_b", ["f8", "c16"])
@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("tail", [(4e-4,), (1e-4, 1e-7), (1e-6, 0, 0), (1e-5, 1e-13)])
def test_least_squares_under_the_switch(tail, turn, dtype, of_b, always_accelerated):
    A = turn(with_tail(*tail)(dtype))
    reference = promises.Reference(A, rtol=1e-10)
    b = reference.right_hand_sides()[:, 1] + 1e-9 * gaussian(len(A), 1, of_b)[:, 0]
    with accelerate(), trace.methods() as answered:
        x, _, rank, s = np.linalg.lstsq(A, b, 1e-10)
    assert answered[0] == "Gram matrix"
    reference.solution(x, b, rank)
    reference.values(s)
