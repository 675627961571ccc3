"""The paper's Theorems 1 to 3, corrected, and measured on a real run of `qlp`."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from randqlp._api import qlp
from randqlp._backends.numpy import NUMPY, gaussian_block
from randqlp._kernels import arrays
from randqlp._operators import select
from randqlp._support import checks, underflow
from randqlp._support.types import Integer, NDArray, Seed

__all__ = ["Inequality", "evaluate"]


class Inequality(NamedTuple):
    """One inequality, which claims ``measured <= bound``.

    Attributes
    ----------
    name : str
    measured, bound : float
    """

    name: str
    measured: float
    bound: float


@underflow.ignored
def evaluate(a: Any, k: Integer, *, rng: Seed = 0) -> list[Inequality]:
    """Both sides of every inequality, for one Gaussian Omega and a split after column k.

    Let w be the 2-norm of ``Omega2 @ inv(Omega1)``, where those are the first k and the
    other rows of ``U^H Omega[:, :k]``; let psi_i = sigma_(k+1) / sigma_i, and psi = psi_k.
    The theorems are about exact arithmetic, so the work is done in double precision, and a
    measured value may still pass its bound by rounding error.

    Parameters
    ----------
    a : (m, n) matrix
    k : int
        At least 1, below min(m, n), and at most the rank.
    rng : int, Generator or None

    Returns
    -------
    list of (name, measured, bound)
        Eleven named tuples. Theorem 1's first two hold for each i <= k, and are given for
        the i that comes closest to failing.

    Raises
    ------
    ValueError
        If `a` is not finite, or `k` is out of range.

    Examples
    --------
    >>> import randqlp
    >>> rows = randqlp.bounds.evaluate(randqlp.gallery.low_rank_plus_noise(100), 20)
    >>> len(rows), all(row.measured <= row.bound for row in rows)
    (11, True)
    """
    A = select.dense_array(a)
    A = A.astype(np.promote_types(A.dtype, np.float64), copy=False)
    if not 1 <= checks.count("k", k) < min(A.shape):
        raise ValueError(f"k must be between 1 and min(m, n) - 1 = {min(A.shape) - 1}; got {k}.")
    U, sigma, Vh = NUMPY.svd(A)
    if sigma[k - 1] == 0:
        raise ValueError(f"k must be at most the rank, {np.count_nonzero(sigma)}; got {k}.")
    Omega = gaussian_block(len(A), min(A.shape), A.dtype, checks.generator(rng), len(A))
    Q, L, P = qlp(A, sketch=Omega)

    turned = U.conj().T @ Omega[:, :k]
    w = _norm(np.linalg.solve(turned[:k].T, turned[k:].T))
    psi = sigma[k] / sigma[:k]
    estimates = scipy.linalg.svdvals(L[:k, :k])
    floor = sigma[:k] / np.sqrt(1 + psi**4 * w**2)
    rows = [
        _closest("Theorem 1: sigma_i(L11) <= sigma_i", estimates, sigma[:k]),
        _closest("Theorem 1: sigma_i / sqrt(1 + psi_i^4 w^2) <= sigma_i(L11)", floor, estimates),
        ("Theorem 1: ||L22||_2", _norm(L[k:, k:]), (1 + psi[-1] ** 2 * w) * sigma[k]),
    ]
    sides = ("Q", Q, U, A, psi[-1] ** 2 * w), ("P", P, Vh.conj().T, A.conj().T, psi[-1] ** 3 * w)
    for name, actual, exact, _, t in sides:
        theta = _norm(arrays.project_out(exact[:, :k], actual[:, :k]))
        phi = _norm(exact[:, :k].conj().T @ actual[:, k:])
        rows.append((f"Theorem 2: sin theta_{name}", theta, t))
        rows.append((f"Theorem 2: sin phi_{name}", phi, t / math.hypot(1, t)))
    for name, actual, _, B, t in sides:
        error = arrays.project_out(actual[:, :k], B)
        frobenius = arrays.norm(sigma[k:]) + arrays.norm(sigma) * t
        rows.append((f"Theorem 3: {name}, 2-norm", _norm(error), sigma[k] + sigma[0] * t))
        rows.append((f"Theorem 3: {name}, Frobenius norm", arrays.norm(error), frobenius))
    return [Inequality(name, float(measured), float(bound)) for name, measured, bound in rows]


def _norm(a: NDArray) -> float:
    return float(scipy.linalg.svdvals(a)[0])


def _closest(name: str, measured: NDArray, bound: NDArray) -> tuple[str, float, float]:
    i = np.argmax(measured - bound)
    return name, measured[i], bound[i]
