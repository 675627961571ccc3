"""Dense linear algebra on NumPy arrays, through the tuned kernels."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from randqlp._backends.algebra import Algebra, Basis
from randqlp._backends.implicit import Implicit, diagonal_signs
from randqlp._kernels import arrays, householder, lapack, threads
from randqlp._support import checks, memory
from randqlp._support.types import Array, NDArray

# CholeskyQR loses cond^2 eps of orthogonality, and multiplying by the inverse of R loses
# cond eps of the range. Both refer to the block with its columns scaled to norm one.
_CONDITION_FOR_TWO_PASSES = 200.0
_CONDITION_FOR_ONE_PASS = 4.0

# From this size a small SVD gains from the BLAS's own threads.
_THREADED_SVD = 400

_RANDOM_BLOCK_ENTRIES = 2**19


class NumpyAlgebra(Algebra):
    """NumPy arrays in memory."""

    xp = np

    def accept(self, x: Any, name: str, dtype: Any) -> Array:
        array = checks.numeric_array(x.toarray() if scipy.sparse.issparse(x) else x, name)
        checks.finite(array, name)
        return array.astype(self.working_dtype(array.dtype, name, dtype), copy=False)

    def working_dtype(self, dtype: Any, name: str, exact: Any = None) -> Any:
        if exact is not None and np.dtype(dtype).kind in "biu":
            return exact
        return checks.working_dtype(dtype, name)

    def host(self, x: Array) -> NDArray:
        return np.asarray(x, dtype=np.float64)

    def to_numpy(self, x: Array) -> NDArray:
        return np.asarray(self.local(x))

    def constant(self, x: NDArray, dtype: Any) -> Array:
        return x if dtype is None else x.astype(dtype)

    def require_room(self, entries: int, dtype: Any, what: str, remedy: str) -> None:
        memory.require(entries * np.dtype(dtype).itemsize, what, remedy)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x.astype(dtype, copy=False)

    def zeros(self, rows: int, columns: int, dtype: Any) -> Array:
        return np.zeros((rows, columns), dtype)

    def random(
        self, rows: int, columns: int, dtype: Any, rng: np.random.Generator, *, gaussian: bool
    ) -> Array:
        if gaussian:
            return gaussian_block(rows, columns, dtype, rng, rows)
        # Uniform entries serve as well, and are drawn three times as fast.
        block = np.empty((rows, columns), dtype)
        entries = block.reshape(-1).view(block.real.dtype)
        parts = threads.spans(len(entries), _RANDOM_BLOCK_ENTRIES)
        streams = rng.spawn(len(parts))

        def task(i: int) -> None:
            part = streams[i].random(dtype=entries.dtype, out=entries[parts[i]])
            part -= 0.5
            part *= (12 * block.size / entries.size / rows) ** 0.5

        threads.run(task, range(len(parts)), flops=200 * entries.size, blas=False)
        return block

    def matmul(self, a: Array, b: Array) -> Array:
        return arrays.matmul(a, b)

    def inner(self, a: Array, b: Array) -> Array:
        return arrays.inner(a, b)

    def column_norms(self, a: Array) -> Array:
        return arrays.column_norms(a)

    def qr(self, y: Array) -> tuple[Array, Array]:
        rows, columns = y.shape
        # Householder QR is as fast on small or nearly square blocks.
        if rows >= 4 * columns and y.size >= 2**15 and (found := self._cholesky_qr(y)):
            return found
        return self._householder_qr(y)

    def _householder_qr(self, y: Array) -> tuple[Array, Array]:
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
        with threads.serial_blas() if min(a.shape) < _THREADED_SVD else nullcontext():
            u, s, vh = _either_driver(scipy.linalg.svd, double, compute_uv=True)
        return self.cast(u, a.dtype), self.cast(s, a.real.dtype), self.cast(vh, a.dtype)

    def svdvals(self, blocks: list[Array]) -> list[Array]:
        values: list[Array] = [None] * len(blocks)

        def task(i: int) -> None:
            values[i] = _either_driver(_gesdd_values, blocks[i], compute_uv=False)

        threads.run(task, range(len(blocks)), flops=sum(20 * b.size * min(b.shape) for b in blocks))
        return values

    def solve_triangular(self, t: Array, b: Array, *, lower: bool) -> Array:
        return arrays.solve_triangular(t, b, lower=lower)

    def pivots(self, v: Array) -> NDArray:
        if v.size == 0:
            return np.empty(0, np.intp)
        order = scipy.linalg.qr(v.conj().T, mode="r", pivoting=True, check_finite=False)[1]
        return np.asarray(order[: v.shape[1]], np.intp)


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
    with threads.serial_blas():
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
