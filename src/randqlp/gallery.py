"""Test matrices: the paper's, Kahan's, and the ill-conditioned ones of real work.

Each function takes the size `n` first and returns a float64 array, which is n x n unless the
function says otherwise. The same arguments always give the same matrix.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from randqlp._backends.numpy import NUMPY
from randqlp._solvers import norm_bounds
from randqlp._support import checks, memory, underflow
from randqlp._support.types import Integer, NDArray, Real, Seed

__all__ = [
    "blur",
    "cauchy",
    "fast_decay",
    "fixed_effects",
    "gaussian_kernel",
    "grid_laplacian",
    "hankel",
    "kahan",
    "low_rank_plus_noise",
    "low_rank_product",
    "s_shaped_decay",
    "separate_clouds",
    "slow_decay",
    "snapshots",
    "uniform",
]


def _order(n: Integer) -> int:
    n = checks.count("n", n)
    memory.require(32 * n * n, f"A gallery matrix of order {n}", "Choose a smaller order.")
    return n


def _leading(k: Integer | None, default: int, n: int) -> int:
    k = min(max(default, 1), n) if k is None else checks.count("k", k, 1)
    if k > n:
        raise ValueError(f"k must be between 1 and n = {n}; got {k}.")
    return k


def _with_spectrum(n: int, s: NDArray, rng: np.random.Generator) -> NDArray:
    """U diag(s) V^T, for uniformly random orthonormal U and V."""
    U, V = (NUMPY.qr(rng.standard_normal((n, len(s))))[0] for _ in range(2))
    return np.asarray(NUMPY.matmul(U * s, V.T))


def low_rank_plus_noise(
    n: Integer = 1000, *, k: Integer | None = None, noise: Real = 0.05, rng: Seed = 0
) -> NDArray:
    """A matrix of rank k, plus Gaussian noise whose 2-norm is `noise` times sigma_k.

    The singular values are the first k of n that fall linearly from 1 to 1e-20. By default
    k is n / 5.

    Parameters
    ----------
    n : int
        The size.
    k : int, optional
        The rank without the noise.
    noise : float
        The size of the noise.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.low_rank_plus_noise(50), rtol=0.1))
    10
    """
    n = _order(n)
    generator = np.random.default_rng(rng)
    s = np.linspace(1, 1e-20, n)[: _leading(k, n // 5, n)]
    A = _with_spectrum(n, s, generator)
    if n:
        G = generator.standard_normal((n, n))
        A += checks.tolerance("noise", noise) * s[-1] / norm_bounds.two_norm(G) * G
    return A


def fast_decay(n: Integer = 1000, *, rng: Seed = 0) -> NDArray:
    """Singular values 1 / i^2, for i = 1..n.

    Parameters
    ----------
    n : int
        The size.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> linalg.svdvals(gallery.fast_decay(50))[:3].round(3)
    array([1.   , 0.25 , 0.111])
    """
    n = _order(n)
    return _with_spectrum(n, np.arange(1.0, n + 1) ** -2, np.random.default_rng(rng))


@underflow.ignored
def s_shaped_decay(n: Integer = 1000, *, rng: Seed = 0) -> NDArray:
    """Singular values that stay near 1, fall quickly around i = n / 5, and level out at 0.01.

    Parameters
    ----------
    n : int
        The size.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> linalg.svdvals(gallery.s_shaped_decay(50))[[0, 9, 49]].round(3)
    array([1.   , 0.505, 0.01 ])
    """
    n = _order(n)
    s = 0.01 + 0.99 / (1 + np.exp(50 * (np.arange(1, n + 1) - n / 5) / max(n, 1)))
    return _with_spectrum(n, s, np.random.default_rng(rng))


def slow_decay(n: Integer = 1000, *, k: Integer | None = None, rng: Seed = 0) -> NDArray:
    """Singular values 1, k times, and then 1/2, 1/3 and so on. By default k is n / 10.

    Parameters
    ----------
    n : int
        The size.
    k : int, optional
        How many values equal 1.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> linalg.svdvals(gallery.slow_decay(50, k=2))[:4].round(3)
    array([1.   , 1.   , 0.5  , 0.333])
    """
    n = _order(n)
    s = 1 / np.maximum(np.arange(1, n + 1) - _leading(k, n // 10, n) + 1, 1)
    return _with_spectrum(n, s, np.random.default_rng(rng))


def uniform(n: Integer = 1000, *, rng: Seed = 0) -> NDArray:
    """Independent entries, uniform on [0, 1).

    Parameters
    ----------
    n : int
        The size.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.uniform(50)))
    50
    """
    n = _order(n)
    return np.random.default_rng(rng).random((n, n))


@underflow.ignored
def kahan(n: Integer = 1000, *, theta: Real = 1.2, perturbation: Real = 25.0) -> NDArray:
    """Kahan's upper triangular matrix, whose smallest singular value pivoted QR misses.

    Row i is sin(theta)^i times (1, -cos(theta), -cos(theta), ...) from the diagonal on.
    ``perturbation * eps * (n - i)`` is added to the diagonal, so that roundoff does not
    start any pivoting.

    Parameters
    ----------
    n : int
        The size.
    theta : float
        An angle, in radians.
    perturbation : float
        What is added to the diagonal, in units of eps.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.kahan(100)))
    99
    """
    n = _order(n)
    i = np.arange(n)
    A = np.sin(theta) ** i[:, None] * (np.eye(n) - np.cos(theta) * np.tri(n, k=-1).T)
    A[i, i] += perturbation * np.finfo(float).eps * (n - i)
    return np.asarray(A)


def _bell(distances: NDArray, width: Real) -> NDArray:
    """exp(-d^2 / (2 width^2)), in the memory of the distances d."""
    if not checks.tolerance("width", width):
        raise ValueError("width must be positive; got 0.")
    with np.errstate(under="ignore", over="ignore"):
        distances /= width
        distances *= -distances / 2
        return np.exp(distances, out=distances)


@underflow.ignored
def gaussian_kernel(
    n: Integer = 1000, *, dimensions: Integer = 2, width: Real = 0.25, rng: Seed = 0
) -> NDArray:
    """exp(-d^2 / (2 width^2)) for the distances d among n random points of the unit cube.

    This is the matrix of a Gaussian process, or of radial basis functions. Its singular values
    fall smoothly to roundoff, and more slowly for a smaller `width` or more `dimensions`.

    Parameters
    ----------
    n : int
        The size.
    dimensions : int
        Of the cube.
    width : float
        Of the kernel.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> bool(linalg.matrix_rank(gallery.gaussian_kernel(400)) < 200)
    True
    """
    shape = _order(n), checks.count("dimensions", dimensions, 1)
    points = np.random.default_rng(rng).random(shape)
    return _bell(cdist(points, points), width)


@underflow.ignored
def blur(n: Integer = 1000, *, width: Real = 3.3) -> NDArray:
    """A Gaussian blur of n samples, exp(-(i - j)^2 / (2 width^2)), as in deblurring.

    At the default width, the numerical rank is about three quarters of n.

    Parameters
    ----------
    n : int
        The size.
    width : float
        Of the blur, in samples.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery
    >>> gallery.blur(3, width=1)[0].round(3)
    array([1.   , 0.607, 0.135])
    """
    i = np.arange(_order(n), dtype=float)
    return _bell(i[:, None] - i, width)


def cauchy(n: Integer = 1000) -> NDArray:
    """1 / (x_i + x_j) for x_i = i + 1/2, which is Hilbert's matrix. Its rank grows as log n.

    Parameters
    ----------
    n : int
        The size.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.cauchy(100), rtol=1e-6))
    9
    """
    x = np.arange(_order(n)) + 0.5
    return 1 / (x[:, None] + x)


@underflow.ignored
def separate_clouds(n: Integer = 1000, *, rng: Seed = 0) -> NDArray:
    """1 / distance between n random points in each of two unit cubes that lie one unit apart.

    Such blocks make up the matrix of an integral equation.

    Parameters
    ----------
    n : int
        The size.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> bool(linalg.matrix_rank(gallery.separate_clouds(200), rtol=1e-6) < 50)
    True
    """
    sources, targets = np.random.default_rng(rng).random((2, _order(n), 3))
    return 1 / cdist(sources, targets + np.array([2, 0, 0]))


@underflow.ignored
def snapshots(n: Integer = 1000, *, width: Real = 0.012) -> NDArray:
    """A Gaussian pulse that crosses the unit interval, as in model reduction: 3 n x n / 2.

    Each column samples the pulse at one time, while its centre moves from 0.1 to 0.9.

    Parameters
    ----------
    n : int
        The size.
    width : float
        Of the pulse.

    Returns
    -------
    A : (3 n, n // 2) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery
    >>> gallery.snapshots(100).shape
    (300, 50)
    """
    n = _order(n)
    return _bell(np.linspace(0, 1, 3 * n)[:, None] - np.linspace(0.1, 0.9, n // 2), width)


@underflow.ignored
def hankel(n: Integer = 1000, *, noise: Real = 1e-6, rng: Seed = 0) -> NDArray:
    """The Hankel matrix of five damped sines plus Gaussian noise, as in system identification.

    Without the noise its rank is 10. The noise adds singular values of up to about
    ``3 * noise * sqrt(n)``, so a cutoff of ``10 * noise`` times the largest finds that rank.

    Parameters
    ----------
    n : int
        The size.
    noise : float
        The standard deviation of the noise.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.hankel(200), rtol=1e-5))
    10
    """
    n = _order(n)
    generator = np.random.default_rng(rng)
    t = np.arange(2 * n)[:, None]
    frequencies = np.array([0.1, 0.35, 0.8, 1.4, 2.3])
    decays = np.arange(1, 6) / max(n, 1)
    signal = (np.exp(-decays * t) * np.sin(frequencies * t + 1)).sum(axis=1)
    signal += checks.tolerance("noise", noise) * generator.standard_normal(2 * n)
    return signal[t[:n] + t[:n, 0]]


def fixed_effects(n: Integer = 1000, *, rng: Seed = 0) -> NDArray:
    """A regression's design with redundant dummies: 10 n x n / 4, and at least five columns.

    It has an intercept, three full sets of dummies, and an income that is lognormal(10, 2). Each
    set adds up to the intercept, so the rank is three short of the columns.

    Parameters
    ----------
    n : int
        The size.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (10 n, n // 4) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> A = gallery.fixed_effects(100)
    >>> A.shape, int(linalg.matrix_rank(A))
    ((1000, 25), 22)
    """
    n = _order(n)
    m = 10 * n
    generator = np.random.default_rng(rng)
    levels = max(n // 4 - 2, 3)
    small = max(levels // 8, 1)
    middle = max(levels // 4, 1)
    A = np.zeros((m, levels + 2))
    start = 1
    A[:, 0] = 1
    A[:, -1] = generator.lognormal(10, 2, m)
    for count in levels - middle - small, middle, small:
        A[np.arange(m), start + generator.permutation(m) % count] = 1
        start += count
    return A


def low_rank_product(n: Integer = 1000, *, k: Integer | None = None, rng: Seed = 0) -> NDArray:
    """The product of n x k and k x n Gaussian matrices, of exact rank k. By default k is n / 2.

    Parameters
    ----------
    n : int
        The size.
    k : int, optional
        The rank.
    rng : int, Generator or None
        The seed.

    Returns
    -------
    A : (n, n) array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery, linalg
    >>> int(linalg.matrix_rank(gallery.low_rank_product(50)))
    25
    """
    n = _order(n)
    generator = np.random.default_rng(rng)
    left, right = generator.standard_normal((2, n, _leading(k, n // 2, n)))
    return NUMPY.matmul(left, right.T)


def grid_laplacian(n: Integer = 1000) -> Any:
    """The five-point Laplacian of the largest square grid of at most n points, as a sparse array.

    Its leading singular values are clustered, and most come in pairs.

    Parameters
    ----------
    n : int
        The size.

    Returns
    -------
    A : scipy.sparse.csr_array

    Raises
    ------
    ValueError
        If an argument is out of range, or the matrix cannot fit in memory.

    Examples
    --------
    >>> from randqlp import gallery
    >>> gallery.grid_laplacian(110).shape
    (100, 100)
    """
    n = checks.count("n", n)
    side = math.isqrt(n)
    if not side:
        return scipy.sparse.csr_array((0, 0))
    memory.require(200 * n, f"A grid of {n} points", "Choose a smaller size.")
    line = 2 * scipy.sparse.eye_array(side)
    line = line - scipy.sparse.eye_array(side, k=1) - scipy.sparse.eye_array(side, k=-1)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))
