"""SciPy's `LinearOperator`: a matrix known only by its products."""

from typing import Any

import numpy as np

from randqlp._operands.base import Operand, Options
from randqlp._support import checks
from randqlp._support.types import NDArray


class MatrixFree(Operand):
    """An operator with an adjoint."""

    def __init__(self, operator: Any, options: Options) -> None:
        dtype = checks.working_dtype(np.float64 if operator.dtype is None else operator.dtype)
        super().__init__(operator.shape, dtype, options)
        self._operator = operator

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
