"""QDWH-SVD, after Nakatsukasa and Higham: A = Up H, and then H = V S V^H.

Both steps rest on the dynamically weighted Halley iteration for the polar factor.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from randqlp._backends.numpy import gaussian_block
from randqlp._kernels import arrays
from randqlp._support.types import NDArray
from randqlp.baselines._common import Factors, factor, product, thin_qr

# Blocks up to this size go to LAPACK's eigensolver.
_SMALL_BLOCK = 64

# The Cholesky form is stable once the weight c, which bounds cond(I + c X^H X), is this low.
_CHOLESKY_WEIGHT = 100

# A shift that falls on an eigenvalue does not split the spectrum; another is then tried.
_SHIFTS = 12


def qdwh_svd(a: Any) -> Factors:
    """The thin SVD by spectral divide and conquer on the polar decomposition. T is diagonal.

    Parameters
    ----------
    a : (m, n) array

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.qdwh_svd([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """
    return factor(a, _svd, square=True)


def _svd(A: NDArray) -> Factors:
    Up, singular = _polar(A)
    H = _hermitian(product(Up, A, "HN"))
    negligible = np.finfo(A.dtype).eps * arrays.norm(H)
    values, V = _eigh(H, negligible, np.random.default_rng(0))
    order = np.argsort(-np.abs(values))
    values = values[order]
    V = V[:, order]
    U = product(Up, V) * np.where(values < 0, -1, 1).astype(values.dtype)
    if singular:  # then Up is short on the null space, and the last columns of U with it
        U, R = thin_qr(U)
        U *= np.where(R.diagonal().real < 0, -1, 1).astype(values.dtype)
    return Factors(U, np.diag(np.abs(values)).astype(A.dtype), V)


def _hermitian(H: NDArray) -> NDArray:
    return np.asfortranarray((H + H.conj().T) / 2)


def _polar(A: NDArray) -> tuple[NDArray, bool]:
    """The unitary polar factor of a square matrix, and whether A is singular to roundoff."""
    n = len(A)
    eps = float(np.finfo(A.dtype).eps)
    X = np.asfortranarray(A / (arrays.norm(A) or 1.0))
    # A lower bound on the smallest singular value, from the 1-norm condition estimate.
    getrf, gecon = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (X,))
    lu, _, info = getrf(X)
    low = 0.0 if info else float(gecon(lu, 1.0)[0]) / (3 * math.sqrt(n))
    singular = not low > eps
    if singular:
        low = eps / 10
    while 1 - low > 5 * eps:
        a, b, c = _weights(low)
        X = _halley_step(X, a, b, c)
        low = low * (a + b * low**2) / (1 + c * low**2)
    # One Newton-Schulz step polishes the orthogonality.
    return 1.5 * X - 0.5 * product(X, product(X, X, "HN")), singular


def _weights(low: float) -> tuple[float, float, float]:
    """The weights that move the interval [low, 1] closest to 1."""
    gamma = (4 * (1 - low**2) / low**4) ** (1 / 3)
    root = math.sqrt(1 + gamma)
    a = root + math.sqrt(8 - 4 * gamma + 8 * (2 - low**2) / (low**2 * root)) / 2
    b = (a - 1) ** 2 / 4
    return a, b, a + b - 1


def _halley_step(X: NDArray, a: float, b: float, c: float) -> NDArray:
    """X (a I + b X^H X) (I + c X^H X)^-1."""
    n = len(X)
    identity = np.eye(n, dtype=X.dtype)
    if c > _CHOLESKY_WEIGHT:
        Q = thin_qr(np.vstack([math.sqrt(c) * X, identity]))[0]
        return b / c * X + (a - b / c) / math.sqrt(c) * product(Q[:n], Q[n:], "NH")
    rank_update = "herk" if X.dtype.kind == "c" else "syrk"
    gram, trsm = scipy.linalg.get_blas_funcs((rank_update, "trsm"), (X,))
    W = scipy.linalg.cholesky(identity + gram(c, X, trans=2), check_finite=False)
    solved = trsm(1.0, W, trsm(1.0, W, X, side=1), side=1, trans_a=2, overwrite_b=True)
    return np.asarray(b / c * X + (a - b / c) * solved)


def _eigh(H: NDArray, negligible: float, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Eigenvalues and eigenvectors of a Hermitian matrix, by splitting its spectrum in two."""
    n = len(H)
    diagonal = H.diagonal().real
    if n <= _SMALL_BLOCK:
        values, vectors = scipy.linalg.eigh(H, check_finite=False, driver="ev")
        return values, vectors
    if arrays.norm(H - np.diag(H.diagonal())) <= 5 * negligible:
        return diagonal, np.eye(n, dtype=H.dtype)
    V, B, k = _split(H, negligible, rng)
    halves = slice(0, k), slice(k, n)
    parts = [_eigh(_hermitian(B[half, half]), negligible, rng) for half in halves]
    vectors = [product(V[:, half], part[1]) for half, part in zip(halves, parts, strict=True)]
    return np.concatenate([part[0] for part in parts]), np.hstack(vectors)


def _split(H: NDArray, negligible: float, rng: np.random.Generator) -> tuple[NDArray, NDArray, int]:
    """V, V^H H V and k, where V's first k columns span the eigenvectors above a shift."""
    n = len(H)
    identity = np.eye(n, dtype=H.dtype)
    mean = float(H.trace().real) / n
    spread = arrays.norm(H - mean * identity) / math.sqrt(n)
    shift = float(np.median(H.diagonal().real))
    for _ in range(_SHIFTS):
        projector = _hermitian(_polar(H - shift * identity)[0] + identity) / 2
        k = round(float(projector.trace().real))
        if 0 < k < n:
            # Two steps of subspace iteration: the second makes up for the random start.
            start = thin_qr(product(projector, gaussian_block(n, k, H.dtype, rng, n)))[0]
            V = scipy.linalg.qr(product(projector, start), check_finite=False)[0]
            B = product(V, product(H, V), "HN")
            if arrays.norm(B[k:, :k]) <= 10 * math.sqrt(n) * negligible:
                return V, B, k
        shift = mean + spread * rng.uniform(-0.5, 0.5)
    raise np.linalg.LinAlgError("QDWH found no shift that splits the spectrum.")
