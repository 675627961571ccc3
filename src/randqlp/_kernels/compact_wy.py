"""A Householder QR whose n reflectors are one block, so that its square Q takes one product.

LAPACK's `geqrt` gives B = H [R; 0] with H = I - V T V^H. Forming H from that takes 2 m^2 n flops,
and writes each entry once. `orgqr` takes twice the flops, and a pass over H for each block.
"""

from typing import Literal, NamedTuple

import numpy as np

from randqlp._kernels import arrays, blas, lapack, scheduler, subnormals, tiling
from randqlp._support import memory
from randqlp._support.tuning import tuning
from randqlp._support.types import DType, NDArray

Order = Literal["C", "F"]


class QR(NamedTuple):
    V: NDArray  #: m x n, unit lower trapezoidal
    T: NDArray
    R: NDArray

    def square(self, dtype: DType, order: Order, leading: NDArray | None = None) -> NDArray:
        """H diag(leading, I), for an n x n `leading`. It is rounded to `dtype` a tile at a time."""
        V = self.V
        m, n = V.shape
        memory.require(
            m * m * dtype.itemsize, f"A square factor of order {m}", "Pass full_matrices=False."
        )
        H = np.empty((m, m), dtype, order)
        side = max(tuning.square_factor_tile, n)  # the first strip holds all of `leading`

        def strip(columns: slice) -> None:
            """With D = diag(leading, I), that is D - V (T V^H D) in these columns."""
            K = -self.T @ V[columns].conj().T
            D = np.eye(K.shape[1], dtype=V.dtype)
            if leading is not None and columns.start == 0:
                K[:, :n] = K[:, :n] @ leading
                D[:n, :n] = leading
            for rows in tiling.by_width(m, side):
                scheduler.checkpoint()
                if rows == columns:
                    H[rows, columns] = V[rows] @ K + D
                else:
                    np.matmul(V[rows], K, out=H[rows, columns])

        with subnormals.flushed():
            scheduler.run(
                strip, tiling.by_width(m, side), flops=m * m * (2 * n + tuning.flops_per_copy)
            )
        return H


def qr(B: NDArray, dtype: DType) -> QR | None:
    """Worked in `dtype`. None leaves B to LAPACK: it is not finite, or is near a limit of range."""
    n = B.shape[1]
    if not arrays.is_safe(arrays.norm(B), float(np.finfo(dtype).eps)):
        return None
    V = arrays.column_major(B, dtype)
    T = np.zeros((n, n), dtype, order="F")
    with blas.serial_if_small(n), subnormals.flushed():
        lapack.geqrt(V, T)
    R = np.triu(V[:n])
    V[:n] = np.tril(V[:n], -1) + np.eye(n)
    T = np.triu(T)
    if not (np.isfinite(R).all() and np.isfinite(T).all()):  # MKL's, at a subnormal pivot
        return None
    return QR(V, T, R)
