"""The full factorization of a small matrix: Algorithm 1, with each QR straight from LAPACK."""

import math

import numpy as np

from randqlp._backends.base import Backend
from randqlp._backends.numpy import NumpyBackend, gaussian_block
from randqlp._kernels import arrays, blas, lapack
from randqlp._operators.base import Operator, Options
from randqlp._qlp import algorithm1
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request
from randqlp._scaling import column_scaling, heavy_rows
from randqlp._support import checks
from randqlp._support.types import NDArray


def qlp(backend: Backend, a: NDArray, request: Request) -> Factorization | None:
    """None leaves it to the QR steps, which take care of rows and columns that are badly scaled."""
    column_norms = arrays.column_norms(a)
    row_norms = arrays.column_norms(a.T)
    if not (
        _are_even(column_norms, column_scaling.EVEN_COLUMNS)
        and _are_even(row_norms, heavy_rows.RATIO)
    ):
        return None
    if not arrays.is_safe(column_norms.item(0), checks.EPS[a.dtype.char]):
        return None
    with blas.serial_if_small(min(a.shape)):
        result = algorithm1.in_full(_Matrix(a, Options(request.rng)), request)
    return Factorization(
        backend, result.left, result.T, result.right, complete=True, column_norms=column_norms
    )


def _are_even(norms: NDArray, spread: float) -> bool:
    largest = norms.item(norms.argmax())
    return bool(0 < largest / spread <= norms.item(norms.argmin()) < math.inf)


class _Lapack(NumpyBackend):
    def qr(self, y: NDArray) -> tuple[NDArray, NDArray]:
        Q, R = lapack.thin_qr(y)
        signs = np.copysign(1, R.diagonal().real)
        Q *= signs
        return Q, np.where(arrays.lower_mask(*R.shape).T, R * signs[:, None], 0)

    qr_of_graded = qr

    def well_conditioned(self, y: NDArray) -> NDArray:
        return lapack.thin_qr(y)[0]


class _Matrix(Operator):
    backend = _Lapack()

    def __init__(self, a: NDArray, options: Options) -> None:
        super().__init__(a.shape, a.dtype, options)
        self._a = a

    def multiply(self, x: NDArray) -> NDArray:
        return self._a @ x

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        return self._a.conj().T @ y

    def random(self, columns: int, rng: np.random.Generator, *, gaussian: bool) -> NDArray:
        return gaussian_block(self.shape[0], columns, self.dtype, rng, 1)
