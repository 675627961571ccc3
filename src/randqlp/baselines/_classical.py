"""The baselines that are a few calls to LAPACK."""

from typing import Any

import numpy as np
import scipy.linalg

from randqlp._backends.numpy import gaussian_block
from randqlp._support import checks
from randqlp._support.types import NDArray, Seed
from randqlp.baselines._common import Factors, factor


def _pivoted_qr(A: NDArray) -> Any:
    return scipy.linalg.qr(A, mode="economic", pivoting=True, overwrite_a=True, check_finite=False)


def svd(a: Any) -> Factors:
    """The thin SVD, by `scipy.linalg.svd`. T is diagonal."""

    def method(A: NDArray) -> Factors:
        U, s, Vh = scipy.linalg.svd(A, full_matrices=False, overwrite_a=True, check_finite=False)
        return Factors(U, np.diag(s).astype(A.dtype, copy=False), Vh.conj().T)

    return factor(a, method)


def cpqr(a: Any) -> Factors:
    """QR with column pivoting. T is min(m, n) x n and upper triangular, and V a permutation."""

    def method(A: NDArray) -> Factors:
        Q, R, order = _pivoted_qr(A)
        V = np.zeros((len(order), len(order)), A.dtype)
        V[order, np.arange(len(order))] = 1
        return Factors(Q, R, V)

    return factor(a, method)


def pivoted_qlp(a: Any) -> Factors:
    """Stewart's QLP: a pivoted QR of A, and another of R^H. T is lower triangular."""

    def method(A: NDArray) -> Factors:
        Q, R, first = _pivoted_qr(A)
        P, Lh, second = _pivoted_qr(R.conj().T)
        return Factors(Q[:, second], Lh.conj().T, P[np.argsort(first)])

    return factor(a, method)


def literal_qlp(a: Any, *, rng: Seed = 0) -> Factors:
    """The paper's Algorithm 1, line by line in NumPy. T is lower triangular."""

    def method(A: NDArray) -> Factors:
        Omega = gaussian_block(len(A), min(A.shape), A.dtype, checks.generator(rng), 1)
        Qbar = np.linalg.qr(A.conj().T @ Omega).Q
        Q = np.linalg.qr(A @ Qbar).Q
        P, R = np.linalg.qr((Q.conj().T @ A).conj().T)
        return Factors(Q, R.conj().T, P)

    return factor(a, method)
