"""The full factorization of a small matrix: Algorithm 1, with each QR straight from LAPACK."""

import math

import numpy as np

from randqlp._backends.numpy import NumpyBackend, gaussian_block
from randqlp._kernels import arrays, blas, lapack
from randqlp._operators.base import Operator, Options
from randqlp._qlp import algorithm1
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request
from randqlp._scaling import column_scaling, heavy_rows
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray


def is_small(shape: tuple[int, ...], most_flops: int) -> bool:
    return (size := shape[0] * shape[1]) < tuning.long_entries and size * min(shape) <= most_flops


def accepts(A: Operator, request: Request) -> bool:
    is_stored = A.backend.uses_host_memory and A.costs.norm_is_exact
    return is_stored and request.is_full and request.automatic


def pays(A: Operator, request: Request) -> bool:
    return is_small(A.shape, tuning.small_flops)


def qlp(A: Operator, request: Request) -> Factorization | None:
    """None leaves it to the sweeps, which take care of extreme or unlike rows and columns."""
    core = A.core()
    assert core is not None
    a = core.T.astype(core.dtype, copy=False)
    columns, rows = arrays.column_norms(a), arrays.column_norms(a.T)
    for norms, spread in (columns, column_scaling.EVEN_COLUMNS), (rows, heavy_rows.RATIO):
        if not 0 < norms.item(norms.argmax()) / spread <= norms.item(norms.argmin()) < math.inf:
            return None
    if not arrays.is_safe(columns.item(0), checks.EPS[a.dtype.char]):
        return None
    with blas.serial_if_small(min(a.shape)):
        f = algorithm1.in_full(_Matrix(a, Options(request.rng)), request)
    return Factorization(A.backend, f.left, f.T, f.right, complete=True, column_norms=columns)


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
