"""The methods that the paper compares Rand-QLP with.

Each takes a real or complex matrix of any shape and rank, and returns ``(U, T, V)`` with
``A = U @ T @ V^H``, where U and V have orthonormal columns and T is a matrix.

Examples
--------
>>> import numpy as np, randqlp
>>> A = randqlp.gallery.slow_decay(150)
>>> U, T, V = randqlp.baselines.rand_utv(A, block_size=32)
>>> np.allclose(U @ T @ V.T, A)
True
"""

from randqlp.baselines._common import cpqr, literal_qlp, pivoted_qlp, svd
from randqlp.baselines._qdwh import qdwh_svd
from randqlp.baselines._utv import rand_utv

__all__ = ["cpqr", "literal_qlp", "pivoted_qlp", "qdwh_svd", "rand_utv", "svd"]
