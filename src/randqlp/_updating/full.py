"""A full factorization in memory that gains rows.

It is kept as A = Q R, for which an update is one triangular-pentagonal QR, and Q L P^H is made
from R when something asks for it. Beside R, the same rows are folded into the last L that was
made, with its P as it was (Stewart's ULV update). That L usually still proves the rank.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from randqlp._backends import scaling
from randqlp._backends.base import Backend, Basis, Product
from randqlp._backends.implicit import Implicit, identity
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, blas, lapack
from randqlp._qlp import record, sweeps
from randqlp._qlp.record import Factorization
from randqlp._support import checks
from randqlp._support.types import NDArray
from randqlp._updating.chain import Chain, Fold, Unturned

# Reflectors in a block. Wider than the rows that are folded, a block only adds flops.
_LEAST_BLOCK, _MOST_BLOCK = 8, 48


class _Witness(NamedTuple):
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
            blocks, rows = [rows.block, *blocks], rows.before
        return np.vstack([rows(), *blocks])


@dataclasses.dataclass(frozen=True, eq=False)
class Grown:
    """A = left T. From n rows on, T is square and upper triangular."""

    backend: Backend
    left: Basis
    T: NDArray
    norms: NDArray  #: of the columns
    witness: _Witness | None = None
    held: _Rows | Callable[[], NDArray] | None = None
    exact_norms: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.rows, self.T.shape[1]

    @functools.cached_property
    def unmixed(self) -> Factorization:
        """Enough to solve with at full column rank."""
        qr = Factorization(self.backend, self.left, self.T, identity(self.shape[1], self.T.dtype))
        return dataclasses.replace(
            qr,
            complete=True,
            qr=qr if self.shape[0] >= self.shape[1] else None,
            matrix=self.held.matrix() if isinstance(self.held, _Rows) else None,
            column_norms=self.norms if self.exact_norms else None,
        )

    @functools.cached_property
    def factorization(self) -> Factorization:
        core = record.unfactored(NUMPY, self.T, self.T.dtype)
        f = sweeps.factor(core, 0, checks.generator(0), disposable=False)
        left = Product(self.backend, self.left, f.left)
        return dataclasses.replace(self.unmixed, left=left, T=f.T, right=f.right)

    def ulv(self) -> Factorization | None:
        """A triangle with the singular values of A, graded nearly as well as a new L would be."""
        if self.witness is None:
            return None
        return record.unfactored(NUMPY, self.witness.reversed_L[::-1, ::-1].copy("F"), self.T.dtype)

    def with_rows(self, B: NDArray) -> "Grown":
        (m, n), held, witness = self.shape, self.held, self.witness
        sizes = np.append(arrays.column_norms(B.T), arrays.norm(self.norms) / max(m, 1) ** 0.5)
        norms = np.hypot(self.norms, arrays.column_norms(B))
        checks.representable(arrays.norm(norms), B.dtype)
        if held is None and scaling.is_uneven(NUMPY, sizes, scaling.EVEN_ROWS):
            held = functools.partial(self.left.apply, self.T)
        if "factorization" in vars(self):
            witness = _witness(self.factorization)
        if m >= n:
            T, fold = folded(self.T, B)
            left = Chain(self.backend, self.left, len(B), fold, T)
        elif m + len(B) < n:
            T = np.vstack([self.T, B])
            left = Chain(self.backend, self.left, len(B), Unturned(), T)
        else:
            Z, T = NUMPY.basis(np.vstack([self.T, B]))
            left = Chain(self.backend, self.left, len(B), Z, T)
        if witness is not None:
            turned = witness.P.project(B.conj().T).conj().T
            witness = _Witness(folded(witness.reversed_L, turned[:, ::-1])[0], witness.P)
        held = held and _Rows(held, B.copy())
        return Grown(self.backend, left, T, norms, witness, held, self.exact_norms)


def start(f: Factorization) -> Grown:
    """The same matrix, ready for rows."""
    (m, n), dtype, held = f.shape, f.T.dtype, None
    left: Basis
    if f.matrix is not None:
        left, T, held = identity(m, dtype), f.matrix, f.matrix.view
    elif f.qr is not None:
        left, T = f.qr.left, np.tril(f.qr.T.T).T
    else:
        left, T = f.left, f.right.apply(f.T.conj().T).conj().T
    if m >= n and (f.qr is None or f.matrix is not None):
        Z, T = NUMPY.basis(T)
        left = (
            Z
            if isinstance(left, Implicit) and not left.transforms
            else Chain(f.backend, left, 0, Z, T)
        )
    exact = f.matrix is not None or f.qr is not None
    norms = arrays.column_norms(T) if f.column_norms is None else f.column_norms
    return Grown(f.backend, left, T, norms, _witness(f), held, exact)


def _witness(f: Factorization) -> _Witness | None:
    return _Witness(f.T[::-1, ::-1], f.right) if f.shape[0] >= f.shape[1] else None


def folded(R: NDArray, B: NDArray) -> tuple[NDArray, Fold]:
    """The triangle of R with B below it, as a new array."""
    R, v = R.copy("F"), np.array(B, order="F")
    block = min(max(min(len(B), _MOST_BLOCK), _LEAST_BLOCK), len(R))
    t = np.zeros((block, len(R)), R.dtype, order="F")
    with blas.serial() if len(B) < _MOST_BLOCK else contextlib.nullcontext():
        lapack.tpqrt(R, v, t)
    return R, Fold(v, t)
