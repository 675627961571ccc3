"""Test matrices: the paper's four spectra, its timing matrix, and Kahan's.

Each function takes the order `n` first and returns an n x n float64 array. The same
arguments always give the same matrix.
"""

import numpy as np

from randqlp._backends.numpy import NUMPY
from randqlp._qlp import spectrum
from randqlp._support import checks, memory
from randqlp._support.types import NDArray, Seed

__all__ = ["fast_decay", "kahan", "low_rank_plus_noise", "s_shaped_decay", "slow_decay", "uniform"]


def _order(n: int) -> int:
    n = checks.count("n", n)
    memory.require(32 * n * n, f"A gallery matrix of order {n}", "Choose a smaller order.")
    return n


def _leading(k: int | None, default: int, n: int) -> int:
    k = min(max(default, 1), n) if k is None else checks.count("k", k, 1)
    if k > n:
        raise ValueError(f"k must be between 1 and n = {n}; got {k}.")
    return k


def _with_spectrum(n: int, s: NDArray, rng: np.random.Generator) -> NDArray:
    """U diag(s) V^T, for uniformly random orthonormal U and V."""
    U, V = (NUMPY.qr(rng.standard_normal((n, len(s))))[0] for _ in range(2))
    return np.asarray(NUMPY.matmul(U * s, V.T))


def low_rank_plus_noise(
    n: int = 1000, *, k: int | None = None, noise: float = 0.05, rng: Seed = 0
) -> NDArray:
    """A matrix of rank k, plus Gaussian noise whose 2-norm is `noise` times sigma_k.

    The singular values are the first k of n that fall linearly from 1 to 1e-20. By default
    k is n / 5.
    """
    n, generator = _order(n), np.random.default_rng(rng)
    s = np.linspace(1, 1e-20, n)[: _leading(k, n // 5, n)]
    A = _with_spectrum(n, s, generator)
    if n:
        G = generator.standard_normal((n, n))
        A += checks.tolerance("noise", noise) * s[-1] / spectrum.largest(NUMPY, G) * G
    return A


def fast_decay(n: int = 1000, *, rng: Seed = 0) -> NDArray:
    """Singular values 1 / i^2, for i = 1..n."""
    n = _order(n)
    return _with_spectrum(n, np.arange(1.0, n + 1) ** -2, np.random.default_rng(rng))


def s_shaped_decay(n: int = 1000, *, rng: Seed = 0) -> NDArray:
    """Singular values that stay near 1, fall quickly around i = n / 5, and level out at 0.01."""
    n = _order(n)
    s = 0.01 + 0.99 / (1 + np.exp(50 * (np.arange(1, n + 1) - n / 5) / max(n, 1)))
    return _with_spectrum(n, s, np.random.default_rng(rng))


def slow_decay(n: int = 1000, *, k: int | None = None, rng: Seed = 0) -> NDArray:
    """Singular values 1, k times, and then 1/2, 1/3 and so on. By default k is n / 10."""
    n = _order(n)
    s = 1 / np.maximum(np.arange(1, n + 1) - _leading(k, n // 10, n) + 1, 1)
    return _with_spectrum(n, s, np.random.default_rng(rng))


def uniform(n: int = 1000, *, rng: Seed = 0) -> NDArray:
    """Independent entries, uniform on [0, 1)."""
    n = _order(n)
    return np.random.default_rng(rng).random((n, n))


def kahan(n: int = 1000, *, theta: float = 1.2, perturbation: float = 25.0) -> NDArray:
    """Kahan's upper triangular matrix, whose smallest singular value pivoted QR misses.

    Row i is sin(theta)^i times (1, -cos(theta), -cos(theta), ...) from the diagonal on.
    ``perturbation * eps * (n - i)`` is added to the diagonal, so that rounding does not
    start any pivoting.
    """
    n = _order(n)
    i = np.arange(n)
    A = np.sin(theta) ** i[:, None] * (np.eye(n) - np.cos(theta) * np.tri(n, k=-1).T)
    A[i, i] += perturbation * np.finfo(float).eps * (n - i)
    return np.asarray(A)
