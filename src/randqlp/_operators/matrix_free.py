"""Linear operators, SciPy's or another library's: matrices that are known only by products."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randqlp._backends.numpy import gaussian_block
from randqlp._kernels import arrays
from randqlp._operators.base import Operator, Options
from randqlp._support import checks, private
from randqlp._support.caching import cached_property
from randqlp._support.types import NDArray
from randqlp._support.warn import warn

# An adjoint that misses the dot-product test by more than 1% is wrong.
_WRONG = 1e-2

# One that misses by more than 1e-4, as an inner iterative solver may, limits the accuracy.
_INEXACT = 1e-4

_NO_ADJOINT = (
    "The LinearOperator has no adjoint, and the factorization multiplies by A^H. "
    "Give it rmatvec= or rmatmat= (for a Hermitian operator, the same as matvec)."
)


class MatrixFree(Operator):
    """Anything with a shape, a `matvec` and an `rmatvec`."""

    def __init__(self, operator: Any, options: Options) -> None:
        dtype = getattr(operator, "dtype", None)
        super().__init__(operator.shape, checks.working_dtype(dtype or np.float64), options)
        self._operator = operator

    def multiply(self, x: NDArray) -> NDArray:
        return self._product(x, adjoint=False)

    def adjoint_multiply(self, y: NDArray) -> NDArray:
        self._test_adjoint()
        return self._product(y, adjoint=True)

    def _product(self, x: NDArray, *, adjoint: bool) -> NDArray:
        operator = self._operator
        rows = self.shape[adjoint]
        prefix = "r" * adjoint
        if _takes_blocks(operator, adjoint):
            return self._checked(getattr(operator, f"{prefix}matmat")(x), (rows, x.shape[1]))
        # SciPy would pass n x 1 arrays, and code that expects vectors may use their last axis.
        product = np.empty((rows, x.shape[1]), self.dtype, "F")
        matvec = getattr(operator, f"{prefix}matvec")
        for j, column in enumerate(x.T):
            product[:, j] = self._checked(np.ravel(matvec(column.copy())), (rows,))
        return product

    def _checked(self, product: Any, shape: tuple[int, ...]) -> NDArray:
        result = checks.numeric_array(product, "The operator's product")
        if result.shape != shape:
            raise ValueError(
                f"The operator returned shape {result.shape} where {shape} was due. "
                "Check its matvec, rmatvec, matmat and rmatmat."
            )
        if result.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(
                f"The operator has dtype {self.dtype} but returned complex values. "
                "Build it with a complex dtype."
            )
        checks.finite(result, "The operator's product")
        return np.array(result, dtype=self.dtype)  # it may hand back its input, or a buffer

    @cached_property
    def _mismatch(self) -> float:
        """The relative difference of y^H (A x) and (A^H y)^H x, for one random x and y."""
        m, n = self.shape
        rng = checks.generator(0)
        x = gaussian_block(n, 1, self.dtype, rng, n)
        y = gaussian_block(m, 1, self.dtype, rng, m)
        image = self.multiply(x)
        # Leaning y towards A x keeps both products far from zero.
        size = arrays.norm(image) or 1.0
        y = y + image / size * 2
        if not hasattr(self._operator, "rmatvec"):
            raise TypeError(_NO_ADJOINT)
        try:
            back = self._product(y, adjoint=True)
        except NotImplementedError:
            raise TypeError(_NO_ADJOINT) from None
        return float(abs(np.vdot(y, image) - np.vdot(back, x)) / size)

    def _test_adjoint(self) -> None:
        if "_mismatch" in vars(self) and self._mismatch <= _WRONG:
            return
        message = (
            "The operator's rmatvec is not the adjoint of its matvec: y^H (A x) and (A^H y)^H x "
            f"differ by a relative {self._mismatch:.1e}. It must multiply by A^H."
        )
        if self._mismatch > _WRONG:
            raise ValueError(message)
        if self._mismatch > _INEXACT:
            warn(message)


def _takes_blocks(operator: Any, adjoint: bool) -> bool:
    """Whether a SciPy operator was given a product with blocks. If in doubt, it was not."""
    if not isinstance(operator, LinearOperator):
        return False
    name = "rmatmat" if adjoint else "matmat"
    kind = type(operator)
    given = private.was_given(operator, name)
    if given is not None:
        return given
    parts = [a for a in getattr(operator, "args", ()) if isinstance(a, LinearOperator)]
    if parts:
        return all(_takes_blocks(part, side) for part in parts for side in (False, True))

    def defines(method: str) -> bool:
        return getattr(kind, method) is not getattr(LinearOperator, method)

    if defines(f"_{name}") or defines(name):
        return True
    H = operator.H if adjoint and defines("_adjoint") else None
    # An adjoint that only wraps the operator has no product of its own.
    return all(a is not operator for a in getattr(H, "args", ())) and _takes_blocks(H, False)
