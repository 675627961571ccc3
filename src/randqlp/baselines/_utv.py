"""randUTV, after Martinsson, Quintana-Orti and Heavner, with blocked reflectors."""

from typing import Any

import numpy as np
import scipy.linalg

from randqlp._backends.numpy import gaussian_block
from randqlp._kernels import tiling
from randqlp._support import checks
from randqlp._support.types import Integer, NDArray, Seed
from randqlp.baselines._common import Factors, factor, product, thin_qr


def rand_utv(
    a: Any,
    *,
    block_size: Integer = 100,
    power_iterations: Integer = 0,
    oversample: Integer = 5,
    rng: Seed = 0,
) -> Factors:
    """A UTV factorization, a block of columns at a time, in O(n^3) operations.

    T is upper triangular, and its diagonal blocks are diagonal.

    Parameters
    ----------
    a : (m, n) array
    block_size : int
        The columns that each step finishes.
    power_iterations : int
        Further multiplications of each sample by the trailing block and its adjoint.
    oversample : int
        Extra columns in each sample.
    rng : int, Generator or None

    Returns
    -------
    U, T, V : array
        ``a = U @ T @ V^H``, where U and V have orthonormal columns.

    Raises
    ------
    ValueError
        If `a` is not a finite matrix, or a count is out of range.

    Examples
    --------
    >>> from randqlp import baselines
    >>> U, T, V = baselines.rand_utv([[1, 2], [3, 4]])
    >>> (U @ T @ V.T).round(12)
    array([[1., 2.],
           [3., 4.]])
    """
    b = checks.count("block_size", block_size, 1)
    q = checks.count("power_iterations", power_iterations)
    p = checks.count("oversample", oversample)
    generator = checks.generator(rng)
    return factor(a, lambda T: _utv(T, b, q, p, generator), square=True)


def _utv(T: NDArray, b: int, q: int, p: int, rng: np.random.Generator) -> Factors:
    n = len(T)
    U, V = (np.eye(n, dtype=T.dtype, order="F") for _ in range(2))
    for block in tiling.by_width(n, b):
        start = block.start
        stop = block.stop
        if stop < n:
            # Turn the trailing columns so that the leading row space comes first.
            right = _Reflectors(_row_space(np.asfortranarray(T[start:, start:]), b, q, p, rng))
            right.apply(T[:, start:], "R")
            right.apply(V[:, start:], "R")
            # Then clear the block's columns below the diagonal.
            left = _Reflectors(T[start:, block])
            left.apply(U[:, start:], "R")
            left.apply(T[start:, stop:], "L")
            T[start:, block] = np.triu(left.v)
        Us, s, Vh = scipy.linalg.svd(T[block, block], check_finite=False, lapack_driver="gesvd")
        T[block, block] = np.diag(s)
        if stop < n:
            T[block, stop:] = product(Us, T[block, stop:], "HN")
        if start:
            T[:start, block] = product(T[:start, block], Vh, "NH")
        U[:, block] = product(U[:, block], Us)
        V[:, block] = product(V[:, block], Vh, "NH")
    return Factors(U, T, V)


def _row_space(T: NDArray, b: int, q: int, p: int, rng: np.random.Generator) -> NDArray:
    """b vectors near the leading right singular vectors of T."""
    width = min(b + p, len(T))
    Y = product(T, gaussian_block(len(T), width, T.dtype, rng, len(T)), "HN")
    for _ in range(q):
        Y = product(T, product(T, thin_qr(Y)[0]), "HN")
    if width == b:
        return Y
    Q, R = thin_qr(Y)
    return product(Q, scipy.linalg.svd(R, check_finite=False, lapack_driver="gesvd")[0][:, :b])


class _Reflectors:
    """The Q of a panel's QR, in compact WY form."""

    def __init__(self, panel: NDArray) -> None:
        geqrt, self._gemqrt = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (panel,))
        self.v, self._t, _ = geqrt(panel.shape[1], panel)

    def apply(self, c: NDArray, side: str) -> None:
        """Replace c by c Q on side "R", or by Q^H c on side "L"."""
        if side == "R":
            operation = "N"
        else:
            operation = "C" if c.dtype.kind == "c" else "T"
        result = self._gemqrt(self.v, self._t, c, side=side, trans=operation, overwrite_c=True)[0]
        if result is not c:
            c[...] = result
