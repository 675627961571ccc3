"""A dense matrix of PyTorch, JAX, CuPy or another library of the array API standard."""

import math

from randqlp._algebras.portable import PortableAlgebra
from randqlp._kernels import slicing
from randqlp._operands.base import Costs, Operand, Options, Residual
from randqlp._support.types import Array

# The residual is formed in this many row blocks at most, so that it needs little memory
# beside A and still makes few calls.
_RESIDUAL_BLOCKS = 8
_RESIDUAL_BLOCK_ENTRIES = 2**24


class OnDevice(Operand):
    """It is multiplied by its own library, and never leaves its device."""

    costs = Costs()

    def __init__(self, a: Array, options: Options, algebra: PortableAlgebra) -> None:
        dtype = algebra.working_dtype(a.dtype, "a")
        if options.double:
            dtype = algebra.xp.result_type(dtype, algebra.xp.float64)
        super().__init__(a.shape, dtype, options)
        self.algebra, self._a = algebra, algebra.cast(a, dtype)
        if options.check_finite:
            algebra.require_finite(self._a, "a")

    def multiply(self, x: Array) -> Array:
        return self._a @ x

    def adjoint_multiply(self, y: Array) -> Array:
        return self.algebra.adjoint(self.algebra.adjoint(y) @ self._a)

    def norm(self) -> float:
        if not math.isfinite(norm := super().norm()):
            raise ValueError("a must be finite, and its norm too. Remove infs and NaNs.")
        return norm

    def residual(self, left: Array, right: Array) -> Residual:
        algebra, (m, n) = self.algebra, self.shape
        count = min(m * n // _RESIDUAL_BLOCK_ENTRIES, _RESIDUAL_BLOCKS)
        norms = [
            algebra.column_norms(self._a[rows, :] - left[rows, :] @ algebra.adjoint(right))
            for rows in slicing.evenly(m, count) or [slice(0, 0)]
        ]
        norm = algebra.norm(algebra.xp.stack(norms))
        return Residual(norm, norm)

    def core(self) -> None:
        return None
