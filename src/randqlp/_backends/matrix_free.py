"""SciPy's `LinearOperator`: a matrix known only by its products."""

import functools
from typing import Any

import numpy as np

from randqlp._backends.numpy_algebra import gaussian_block
from randqlp._backends.operand import Core, Operand, Residual, probed
from randqlp._kernels import arrays, threads
from randqlp._support import checks
from randqlp._support.types import NDArray

_PROBES = 32

# Columns of the identity in one product, when the whole matrix is wanted.
_IDENTITY_COLUMNS = 256


class MatrixFree(Operand):
    """An operator with an adjoint."""

    prefers_narrow = True

    def __init__(self, operator: Any, rng: np.random.Generator) -> None:
        dtype = checks.working_dtype(np.float64 if operator.dtype is None else operator.dtype)
        super().__init__(checks.matrix_shape(operator.shape), dtype)
        self._operator = operator
        self._rng = rng

    def _checked(self, product: Any, rows: int, columns: int) -> NDArray:
        result = checks.numeric_array(product, "The operator's product")
        if result.shape != (rows, columns):
            raise ValueError(
                f"The operator returned shape {result.shape} where {(rows, columns)} was due. "
                "Check its matmat and rmatmat."
            )
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"The operator has dtype {self.dtype} but returned complex values. "
                "Build it with a complex dtype."
            )
        checks.finite(result, "The operator's product")
        return np.array(result, dtype=self.dtype)  # it may hand back its input, or a buffer

    def multiply(self, x: NDArray) -> NDArray:
        return self._checked(self._operator.matmat(x), self.shape[0], x.shape[1])

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        try:
            product = self._operator.rmatmat(y)
        except (NotImplementedError, TypeError):
            self._require_adjoint()
            raise
        return self._checked(product, self.shape[1], y.shape[1])

    def _require_adjoint(self) -> None:
        # Without an adjoint, rmatmat fails on calling None; only rmatvec says why.
        try:
            self._operator.rmatvec(np.zeros(self.shape[0], self.dtype))
        except NotImplementedError:
            raise TypeError(
                "The LinearOperator has no adjoint, and the factorization multiplies by A^H. "
                "Give it rmatvec= or rmatmat= (for a Hermitian operator, the same as matvec)."
            ) from None

    def norm(self) -> None:
        return None

    @functools.cached_property
    def _probes(self) -> tuple[NDArray, NDArray]:
        probes = gaussian_block(self.shape[1], _PROBES, self.dtype, self._rng, 1)
        return probes, self.multiply(probes)

    def residual(self, left: NDArray, right: NDArray) -> Residual:
        probes, image = self._probes
        return probed(image - arrays.matmul(left, arrays.inner(right, probes)))

    def core(self) -> Core:
        m, n = self.shape
        product = self.multiply if m >= n else self.adjoint_multiply
        size = min(m, n)
        if size:
            self.adjoint_multiply(np.zeros((m, 1), self.dtype))
        matrix = np.empty((max(m, n), size), self.dtype, order="F")
        for part in threads.spans(size, _IDENTITY_COLUMNS):
            matrix[:, part] = product(np.eye(size, part.stop - part.start, -part.start, self.dtype))
        return Core(matrix if m >= n else np.conjugate(matrix, out=matrix).T, disposable=True)
