"""Dense linear algebra on NumPy arrays, through the tuned kernels."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from randqlp._algebras.base import Algebra, Basis
from randqlp._algebras.implicit import Implicit, diagonal_signs
from randqlp._kernels import arrays, band, blas, householder, lapack, scheduler, slicing
from randqlp._support import checks
from randqlp._support.types import Array, NDArray

# CholeskyQR loses cond^2 eps of orthogonality, and multiplying by the inverse of R loses
# cond eps of the range. Both refer to the block with its columns scaled to norm one.
_CONDITION_FOR_TWO_PASSES = 200.0
_CONDITION_FOR_ONE_PASS = 4.0

# From this size a small SVD gains from the BLAS's own threads.
_THREADED_SVD = 400

#: Between these sizes OpenBLAS starts threads for a factorization, and loses by it.
THREADS_LOSE = range(90, 360)

# Up to this size LAPACK does not block, and SciPy's checks cost more than the SVD.
_UNBLOCKED = 32

# Up to this size an eigensolver starts none.
_SERIAL_EIGH = 16

# Householder QR is as fast on a block that is less thin, or has fewer entries, than these.
_THIN, _LARGE = 4, 2**15

# Each piece of this size has its own stream, so the draw does not depend on the threads.
_RANDOM_BLOCK_ENTRIES = 2**19


class NumpyAlgebra(Algebra):
    """NumPy arrays in memory."""

    xp = np
    uses_host_memory = True
    matmul, inner = staticmethod(arrays.matmul), staticmethod(arrays.inner)
    column_norms = staticmethod(arrays.column_norms)
    solve_triangular = staticmethod(arrays.solve_triangular)

    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        array = checks.numeric_array(x.toarray() if scipy.sparse.issparse(x) else x, name)
        checks.finite(array, name)
        return array.astype(self.working_dtype(array.dtype, name, dtype), copy=False)

    def working_dtype(self, dtype: Any, name: str, exact: Any = None) -> Any:
        if exact is not None and np.dtype(dtype).kind in "biu":
            return exact
        return checks.working_dtype(dtype, name)

    def real_dtype(self, dtype: Any) -> Any:
        return np.dtype(np.dtype(dtype).char.lower())

    def eps(self, dtype: Any) -> float:
        return checks.EPS[np.dtype(dtype).char]

    def is_complex(self, dtype: Any) -> bool:
        return np.dtype(dtype).kind == "c"

    def host(self, x: Array) -> NDArray:
        return np.asarray(x, dtype=np.float64)

    def constant(self, x: NDArray, dtype: Any) -> Array:
        return x if dtype is None else x.astype(dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x.astype(dtype, copy=False)

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        if gaussian:
            return gaussian_block(rows, columns, dtype, rng, rows)
        # Uniform entries serve as well, and are drawn three times as fast.
        block = np.empty((rows, columns), dtype)
        entries = block.reshape(-1).view(block.real.dtype)
        parts = slicing.by_width(len(entries), _RANDOM_BLOCK_ENTRIES)
        streams = rng.spawn(len(parts))

        def task(i: int) -> None:
            part = streams[i].random(dtype=entries.dtype, out=entries[parts[i]])
            part -= 0.5
            part *= (12 * block.size / entries.size / rows) ** 0.5

        scheduler.run(task, range(len(parts)), flops=200 * entries.size, uses_blas=False)
        return block

    def qr(self, y: Array) -> tuple[Array, Array]:
        rows, columns = y.shape
        if rows >= _THIN * columns and y.size >= _LARGE and (found := self._cholesky_qr(y)):
            return found
        q, r = self.basis(y)
        return q.matrix(), r

    def _cholesky_qr(self, y: Array) -> tuple[Array, Array] | None:
        """CholeskyQR, once or twice, or None where it would not match Householder QR."""
        r = np.eye(y.shape[1], dtype=y.dtype)
        for _ in range(2):
            with np.errstate(all="ignore"):
                found = _cholesky(self.inner(y, y))
            if found is None:
                return None
            factor, inverse, condition = found
            y, r = self.matmul(y, inverse), self.matmul(factor, r)
            if condition <= _CONDITION_FOR_ONE_PASS:
                break
        return y, r

    def basis(self, y: Array) -> tuple[Basis, Array]:
        rows, columns = y.shape
        work = arrays.column_major(y)
        transform = householder.factor(work)
        signs = diagonal_signs(work)
        r = np.triu(work[:columns] * signs[:, None])
        return Implicit(rows, [transform] if columns else [], signs, y.dtype), r

    def complement(self, q: Array, start: int, stop: int) -> Array:
        return self.basis(q)[0].columns(start, stop)

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        # Divide and conquer can leave an error of hundreds of eps, too much in single precision.
        double = a.astype(np.promote_types(a.dtype, np.float64), copy=False)
        with blas.serial() if min(a.shape) < _THREADED_SVD else nullcontext():
            u, s, vh = _either_driver(scipy.linalg.svd, double, compute_uv=True)
        return self.cast(u, a.dtype), self.cast(s, a.real.dtype), self.cast(vh, a.dtype)

    def exact_values(self, a: Array) -> Array:
        if band.is_faster(*a.shape):
            return band.singular_values(a, arrays.norm(a))
        return self.small_values(a)

    def small_values(self, a: NDArray) -> NDArray:
        """The same by LAPACK alone."""
        if not a.size:
            return np.zeros(0, a.real.dtype)
        if min(a.shape) <= _UNBLOCKED and max(a.shape) <= _UNBLOCKED**2:
            _, s, _, failed = lapack.wrapped("gesdd", a.dtype)(a, 0, 0)
            if not failed:
                return s
        with blas.serial() if min(a.shape) in THREADS_LOSE else nullcontext():
            return _either_driver(scipy.linalg.svd, a, compute_uv=False)

    def svdvals(self, blocks: list[Array]) -> list[Array]:
        task = functools.partial(_either_driver, _gesdd_values, compute_uv=False)
        return scheduler.run(task, blocks, flops=sum(20 * b.size * min(b.shape) for b in blocks))

    def pivots(self, v: Array) -> NDArray:
        if v.size == 0:
            return np.empty(0, np.intp)
        order = scipy.linalg.qr(v.conj().T, mode="r", pivoting=True, check_finite=False)[1]
        return np.asarray(order[: v.shape[1]], np.intp)


def eigh(a: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenpairs, largest first, of the semidefinite matrix with this lower triangle."""
    with blas.serial() if _SERIAL_EIGH < len(a) < _THREADED_SVD else nullcontext():
        values, vectors = np.linalg.eigh(a)
    return np.maximum(values[::-1], 0), np.ascontiguousarray(vectors[:, ::-1])


def gaussian_block(
    rows: int, columns: int, dtype: Any, rng: np.random.Generator, length: int
) -> NDArray:
    """Normal entries of variance 1 / `length`. A wider block begins with a narrower one."""
    parts = 2 if np.dtype(dtype).kind == "c" else 1
    entries = rng.standard_normal((columns, rows * parts), dtype=np.empty(0, dtype).real.dtype)
    entries *= max(length * parts, 1) ** -0.5
    return entries.view(dtype).T


def _cholesky(gram: NDArray) -> tuple[NDArray, NDArray, float] | None:
    """R with R^H R = gram, its inverse and its scaled condition number, if that is small."""
    limits = np.finfo(gram.dtype)
    squares = gram.diagonal().real
    if not (np.isfinite(gram).all() and squares.min() > limits.tiny / limits.eps**2):
        return None
    scale = np.sqrt(squares.astype(np.float64))
    unit = gram / scale / scale[:, None]
    with blas.serial():
        spectrum = np.linalg.eigvalsh(unit)
        if not spectrum[0] * _CONDITION_FOR_TWO_PASSES**2 > spectrum[-1]:
            return None
        r = scipy.linalg.cholesky(unit, check_finite=False)
        inverse = arrays.solve_triangular(r, np.eye(len(r)), lower=False)
    condition = float(np.sqrt(spectrum[-1] / spectrum[0]))
    return (r * scale).astype(gram.dtype), (inverse / scale[:, None]).astype(gram.dtype), condition


def _gesdd_values(a: NDArray, **_: Any) -> NDArray:
    """Without the GIL, so that blocks run side by side."""
    return lapack.gesdd_values(arrays.column_major(a))


def _either_driver(first: Callable[..., Any], a: NDArray, *, compute_uv: bool) -> Any:
    """The divide-and-conquer SVD, or the QR iteration where that fails to converge."""
    options = {"full_matrices": False, "compute_uv": compute_uv, "check_finite": False}
    try:
        return first(a, **options)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, lapack_driver="gesvd", **options)


NUMPY = NumpyAlgebra()
