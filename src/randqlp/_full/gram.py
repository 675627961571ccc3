"""Settling a tall or wide matrix by its Gram matrix: full rank, with room to spare.

If Cholesky's factorization survives a shift of the Gram matrix by the squared cutoff, plus
all that rounding could have added, every singular value is above the cutoff. Rounding is
relative to each column, so their units do not matter.
"""

import functools

import numpy as np

from randqlp._algebras.numpy import NUMPY
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.solver import Solver
from randqlp._full.dense import Dense
from randqlp._kernels import arrays, lapack
from randqlp._support.types import NDArray

# With the columns scaled to norm one, the least eigenvalue must pass this. It is far above
# the rounding of any sum that fits in memory, and one refinement then gives QR's accuracy.
_LEAST_EIGENVALUE = 1e-8

# With this least eigenvalue and so few columns, the condition number is below 4.
_NEARLY_ORTHOGONAL, _FEW_COLUMNS = 0.6, 20

# A Gram matrix that is this well conditioned, once scaled, needs no second pass.
_ONE_PASS_CONDITION = 50.0

# The scaled condition number stays this factor below 1 / eps of the data.
_MARGIN = 100

# Squares below this have lost digits to underflow.
_LEAST_SQUARE = 1e-280


class Normal(Solver):
    """A of full rank, by the Cholesky factor of its Gram matrix."""

    is_accurate = True

    def __init__(self, A: Dense, gram: NDArray, *, refine: bool) -> None:
        self._refine = refine
        self._A, self._gram, self._tall = A, gram, A.shape[0] > A.shape[1]

    @property
    def rank(self) -> int:
        return len(self._gram)

    def solve(self, b: NDArray) -> NDArray:
        A, potrs = self._A, lapack.wrapped("potrs", self._gram.dtype)
        with A.threads():
            R = _cholesky(self._gram)

            def solve(b: NDArray) -> NDArray:
                if self._tall:
                    return potrs(R, A.adjoint_multiply(b))[0]
                return A.adjoint_multiply(potrs(R, b)[0])

            x = solve(b)
            return x + solve(b - A.multiply(x)) if self._refine else x

    @functools.cached_property
    def _long(self) -> tuple[NDArray, NDArray | None, NDArray]:
        """Y = long W, and the Z that makes Y Z orthonormal: CholeskyQR, once or twice."""
        A = self._A
        long = A.a if self._tall else A.a.T
        gram = self._gram if self._tall else self._gram.conj()
        with A.threads():
            W, condition = _inverse_factor(gram)
            if condition <= _ONE_PASS_CONDITION:
                return long, None, W
            Y = arrays.matmul(long, W.astype(A.dtype))
            return Y, W, _inverse_factor(arrays.gram(Y, gram.dtype))[0]

    def pinv(self) -> NDArray:
        Y, W, Z = self._long
        small = arrays.matmul(Z, (Z if W is None else arrays.matmul(W, Z)).conj().T)
        X = arrays.matmul(Y, small.astype(self._A.dtype))
        X = np.conjugate(X, out=X) if X.dtype.kind == "c" else X
        return X.T if self._tall else X

    def column_space(self) -> NDArray:
        return self._basis() if self._tall else np.eye(self.rank, dtype=self._A.dtype)

    def row_space(self) -> NDArray:
        return np.eye(self.rank, dtype=self._A.dtype) if self._tall else self._basis().conj()

    def _basis(self) -> NDArray:
        Y, _, Z = self._long
        return arrays.matmul(Y, Z.astype(self._A.dtype))

    def null_space(self) -> NDArray:
        n = self._A.shape[1]
        if self._tall:
            return np.empty((n, 0), self._A.dtype)
        return NUMPY.complement(self._A.copy("C").conj().T, self.rank, n)


def _cholesky(gram: NDArray) -> NDArray:
    return lapack.wrapped("potrf", gram.dtype)(gram)[0]


def _inverse_factor(gram: NDArray) -> tuple[NDArray, float]:
    """R^-1, where R^H R = gram, and an estimate of the scaled condition number of `gram`."""
    lengths = np.sqrt(gram.diagonal().real)
    unit = gram / lengths / lengths[:, None]
    R = _cholesky(unit)
    reciprocal = lapack.wrapped("pocon", R.dtype)(R, np.abs(unit).sum(axis=0).max())[0]
    return lapack.wrapped("trtri", R.dtype)(R)[0] / lengths[:, None], 1 / reciprocal


def settle(A: Dense, cutoff: Cutoff) -> Normal | None:
    """Prove that A has full rank."""
    (m, n), double = A.shape, np.dtype("D" if A.dtype.kind == "c" else "d")
    if m > n:
        gram = arrays.gram(A.a, double)
        if A.units is not None:
            gram /= A.units
            gram /= A.units[:, None]
    else:
        gram = arrays.gram((A.a if A.units is None else A.copy("C")).T, double).conj()
    squares = gram.diagonal().real
    if not (least := squares[squares.argmin()]) > _LEAST_SQUARE:
        return None
    level = min(cutoff.at(A.norm()), A.norm())

    def survives(share: float) -> bool:
        shifted = gram.copy()
        shifted.ravel()[:: len(gram) + 1] -= share * squares + level * level
        return not lapack.wrapped("potrf", double)(shifted.T, 0, 0, 1)[1]

    # Where the calls cost more than the flops, it pays to ask whether refinement is needed.
    if len(gram) <= _FEW_COLUMNS and level * level < least and survives(_NEARLY_ORTHOGONAL):
        return Normal(A, gram, refine=False)
    # In single precision, the products with A must not lose the small directions either.
    if survives(max(_LEAST_EIGENVALUE, (_MARGIN * A.eps) ** 2 * len(gram))):
        return Normal(A, gram, refine=True)
    return None
