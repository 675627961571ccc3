"""A full factorization in memory that gains rows.

It is kept as A = Q R, for which an update is one triangular-pentagonal QR, and Q L P^H is made
from R when something asks for it. Beside R, the same rows update the last L that was
made, with its P as it was (Stewart's ULV update). That L usually still certifies the rank.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends.base import Backend, Basis, Product
from randqlp._backends.implicit import Implicit, identity
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, qr_update
from randqlp._operators.base import Core
from randqlp._qlp import factorization
from randqlp._qlp.factorization import Factorization
from randqlp._reduction.full import in_memory
from randqlp._scaling import heavy_rows
from randqlp._support import checks
from randqlp._support.caching import cached_property
from randqlp._support.types import NDArray
from randqlp._updating.chain import Chain, Identity


class _ULV(NamedTuple):
    """A P = Z L for some orthonormal Z, which is not kept."""

    reversed_L: NDArray  #: with its rows and columns backwards, and so upper triangular
    P: Basis


class _Rows(NamedTuple):
    """A itself, which is kept once its rows differ too much in size for a QR to solve with."""

    before: "_Rows | Callable[[], NDArray]"
    block: NDArray

    def matrix(self) -> NDArray:
        blocks: list[NDArray] = []
        rows: _Rows | Callable[[], NDArray] = self
        while isinstance(rows, _Rows):
            blocks = [rows.block, *blocks]
            rows = rows.before
        return np.vstack([rows(), *blocks])


@dataclasses.dataclass(frozen=True, eq=False)
class UpdatedQR:
    """A = left T. From n rows on, T is square and upper triangular."""

    backend: Backend
    left: Basis
    T: NDArray
    norms: NDArray  #: of the columns
    ulv: _ULV | None = None
    held: _Rows | Callable[[], NDArray] | None = None
    exact_norms: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.rows, self.T.shape[1]

    @cached_property
    def unmixed(self) -> Factorization:
        """The plain QR, which is enough to solve with at full column rank."""
        qr = Factorization(self.backend, self.left, self.T, identity(self.shape[1], self.T.dtype))
        return dataclasses.replace(
            qr,
            complete=True,
            qr=qr if self.shape[0] >= self.shape[1] else None,
            matrix=self.held.matrix() if isinstance(self.held, _Rows) else None,
            column_norms=self.norms if self.exact_norms else None,
        )

    @cached_property
    def factorization(self) -> Factorization:
        f = in_memory(NUMPY, Core(self.T, self.T.dtype, False), 0, checks.generator(0))
        left = Product(self.backend, self.left, f.left)
        return dataclasses.replace(self.unmixed, left=left, T=f.T, right=f.right)

    def triangle(self) -> Factorization | None:
        """A triangle with the singular values of A, graded nearly as well as a new L would be."""
        if self.ulv is None:
            return None
        return factorization.unfactored(NUMPY, self.ulv.reversed_L[::-1, ::-1].copy("F"))

    def with_rows(self, B: NDArray) -> "UpdatedQR":
        m, n = self.shape
        held = self.held
        ulv = self.ulv
        sizes = np.append(arrays.column_norms(B.T), arrays.norm(self.norms) / max(m, 1) ** 0.5)
        norms = np.hypot(self.norms, arrays.column_norms(B))
        checks.representable(arrays.norm(norms), B.dtype)
        # With the rows that are still to come, the longer ones may end up as the minority.
        if held is None and NUMPY.is_uneven(sizes, heavy_rows.RATIO):
            held = functools.partial(self.left.apply, self.T)
        if "factorization" in vars(self):
            ulv = _ulv_of(self.factorization)
        if m >= n:
            T, Z = qr_updated(self.T, B)
            left = Chain(self.backend, self.left, len(B), Z, T)
        elif m + len(B) < n:
            T = np.vstack([self.T, B])
            left = Chain(self.backend, self.left, len(B), Identity(), T)
        else:
            Z, T = NUMPY.basis(np.vstack([self.T, B]))
            left = Chain(self.backend, self.left, len(B), Z, T)
        if ulv is not None:
            rotated = ulv.P.project(B.conj().T).conj().T
            ulv = _ULV(qr_updated(ulv.reversed_L, rotated[:, ::-1])[0], ulv.P)
        held = held and _Rows(held, B.copy())
        return UpdatedQR(self.backend, left, T, norms, ulv, held, self.exact_norms)


def start(f: Factorization) -> UpdatedQR:
    """The same matrix, ready for rows."""
    m, n = f.shape
    dtype = f.T.dtype
    held = None
    left: Basis
    if f.matrix is not None:
        left = identity(m, dtype)
        T = f.matrix
        held = f.matrix.view
    elif f.qr is not None:
        left = f.qr.left
        T = np.tril(f.qr.T.T).T
    else:
        left = f.left
        T = f.right.apply(f.T.conj().T).conj().T
    if m >= n and (f.qr is None or f.matrix is not None):
        Z, T = NUMPY.basis(T)
        if isinstance(left, Implicit) and not left.transforms:
            left = Z
        else:
            left = Chain(f.backend, left, 0, Z, T)
    exact = f.matrix is not None or f.qr is not None
    norms = arrays.column_norms(T) if f.column_norms is None else f.column_norms
    return UpdatedQR(f.backend, left, T, norms, _ulv_of(f), held, exact)


def _ulv_of(f: Factorization) -> _ULV | None:
    if f.shape[0] >= f.shape[1]:
        return _ULV(f.T[::-1, ::-1], f.right)
    return None


def qr_updated(R: NDArray, B: NDArray) -> tuple[NDArray, Basis]:
    """The R and the Q of the QR of the triangle R with B below it."""
    R = arrays.upper_triangle(R)
    Q = qr_update.qr(R, arrays.column_major(B))
    return R, Implicit(Q.size, [Q], np.ones(len(R), R.real.dtype), R.dtype)
