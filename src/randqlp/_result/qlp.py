"""The `QLP` class."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from randqlp._backends import select
from randqlp._backends.algebra import Algebra, Basis, Explicit
from randqlp._backends.numpy_algebra import NUMPY
from randqlp._result import operands, spectrum, storage, truncation
from randqlp._result import rank as ranks
from randqlp._support import checks
from randqlp._support.types import Array


class SVDResult(NamedTuple):
    """A singular value decomposition, ``(U * S) @ Vh``."""

    U: Array
    S: Array
    Vh: Array


class QLP:
    """A factorization ``A = Q L P^H``, or a low-rank approximation of that form.

    Get one from `qlp` or `load`. With r = min(m, n), or the low rank, Q is m x r and P is
    n x r, with orthonormal columns, and L is r x r and lower triangular. ``Q, L, P = f``
    unpacks it, ``f @ x`` applies it, and it can be pickled.

    Methods that take ``atol`` and ``rtol`` share one decision: singular values at or below
    ``atol + rtol * sigma_1`` count as zero. The default ``rtol`` is
    ``min(max(m, n) * eps, sqrt(eps))``.

    Examples
    --------
    >>> import randqlp
    >>> f = randqlp.qlp([[1, 2], [2, 4], [3, 6]])
    >>> f.rank()
    1
    >>> f.solve([5, 10, 15]).round(12)
    array([1., 2.])
    """

    __module__ = "randqlp"

    def __init__(
        self, algebra: Algebra, Q: Basis, L: Array, P: Basis, residual: Array, *, complete: bool
    ) -> None:
        if algebra.has_pytrees:
            _register_with_jax()
        self._algebra = algebra
        self._Q, self._L, self._P = Q, L, P
        self._residual = residual
        self._complete = complete
        #: For tall A, the QR that reduced it to a square, if there was one.
        self._reduction: tuple[Basis, Array] | None = None
        self._last_split: tuple[tuple[float, float], ranks.Split] | None = None

    # The factors

    @functools.cached_property
    def Q(self) -> Array:
        """The left factor, m x r. It is formed on first use."""
        return self._algebra.publish(self._Q.matrix())

    @property
    def L(self) -> Array:
        """The middle factor, r x r and lower triangular, with a non-negative diagonal."""
        return self._algebra.publish(self._L)

    @functools.cached_property
    def P(self) -> Array:
        """The right factor, n x r. It is formed on first use."""
        return self._algebra.publish(self._P.matrix())

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self._Q.rows, self._P.rows

    @property
    def dtype(self) -> Any:
        """The type of the factors' entries."""
        return self.L.dtype

    def __iter__(self) -> Iterator[Array]:
        return iter((self.Q, self.L, self.P))

    def __repr__(self) -> str:
        kind = "full" if self._complete else f"rank-{self._P.width} approximation"
        return f"<QLP of a {self.shape[0]} x {self.shape[1]} {self.dtype} matrix, {kind}>"

    @functools.cached_property
    def _local_L(self) -> Array:
        return self._algebra.local(self._L)

    # The spectrum

    @functools.cached_property
    def singular_values(self) -> Array:
        """Estimates of the singular values, in descending order.

        They are typically within a few percent. `svd` gives exact ones.
        """
        return self._algebra.publish_vector(spectrum.singular_values(self._algebra, self._L))

    @functools.cached_property
    def _errors(self) -> Array:
        return spectrum.errors(self._algebra, self._L, self._residual)

    @property
    def errors(self) -> Array:
        """``errors[k]`` is the Frobenius norm of A minus ``truncate(rank=k)``, for k = 0..r.

        So ``errors[0]`` is the norm of A, and ``errors[-1]`` the error of this result. For
        a `LinearOperator` they are estimates from random probes.
        """
        algebra = self._algebra
        return algebra.publish_vector(algebra.cast(self._errors, algebra.real_dtype(self._L.dtype)))

    # The rank, and all that follows from it

    def _split(self, atol: float, rtol: float | None) -> ranks.Split:
        if rtol is None:
            rtol = ranks.default_rtol(self.shape, self._algebra.eps(self._L.dtype))
        cutoffs = checks.tolerance("atol", atol), checks.tolerance("rtol", rtol)
        last = self._last_split
        if last is None or last[0] != cutoffs:
            decision = ranks.decide(self._algebra, self._local_L, *cutoffs)
            split = ranks.Split(self._algebra, self._Q, self._local_L, self._P, decision)
            last = self._last_split = cutoffs, split
        return last[1]

    def rank(self, *, atol: float = 0, rtol: float | None = None) -> int:
        """The number of singular values above ``atol + rtol * sigma_1``."""
        return self._split(atol, rtol).rank

    def column_space(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """An orthonormal basis of the range of A, as an m x rank array."""
        return self._algebra.publish(self._split(atol, rtol).column_space())

    def row_space(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """An orthonormal basis of the range of A^H, as an n x rank array."""
        return self._algebra.publish(self._split(atol, rtol).row_space())

    def null_space(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """An orthonormal basis of the vectors with A v = 0, as an n x (n - rank) array.

        Raises
        ------
        ValueError
            If this is a low-rank result.
        """
        split = self._null_split("null space", self._P.rows, atol, rtol)
        return self._algebra.publish(split.null_space())

    def left_null_space(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """An orthonormal basis of the vectors with A^H u = 0, as an m x (m - rank) array.

        Raises
        ------
        ValueError
            If this is a low-rank result.
        """
        split = self._null_split("left null space", self._Q.rows, atol, rtol)
        return self._algebra.publish(split.left_null_space())

    def _null_split(self, what: str, rows: int, atol: float, rtol: float | None) -> ranks.Split:
        if not self._complete:
            raise ValueError(
                f"A low-rank result does not determine the {what} of A. "
                "Use the full factorization: qlp(A), without rank= or tol=."
            )
        split = self._split(atol, rtol)
        remedy = "Project onto the complement of column_space() or row_space() instead."
        self._require_room(rows, rows - split.rank, f"The {what}", remedy)
        return split

    def _require_room(self, rows: int, columns: int, what: str, remedy: str) -> None:
        what = f"{what}, {rows} x {columns},"
        self._algebra.require_room(rows * columns, self._L.dtype, what, remedy)

    def independent_columns(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """The sorted indices of ``rank()`` well-conditioned columns of A."""
        indices = self._split(atol, rtol).independent_columns()
        return self._algebra.publish_vector(self._algebra.constant(indices, None))

    def solve(self, b: Any, *, atol: float = 0, rtol: float | None = None) -> Array:
        """The x of least norm among those that minimize ``||A x - b||``.

        Parameters
        ----------
        b : (m,) or (m, k) array
            One right-hand side, or one in each column.

        Returns
        -------
        x : (n,) or (n, k) array

        Raises
        ------
        ValueError
            If `b` has the wrong shape, or holds an inf or a NaN.
        """
        split = self._split(atol, rtol)
        if self._reduction is None or split.rank < self.shape[1]:
            return self._map(split.solve, b, "b", self.shape[0])
        # The plain QR is quicker, and spares small coefficients the mixing's rounding.
        Q, R = self._reduction

        def by_qr(b: Array) -> Array:
            return self._algebra.solve_triangular(R, Q.project(b), lower=False)

        return self._map(by_qr, b, "b", self.shape[0])

    def pinv(self, *, atol: float = 0, rtol: float | None = None) -> Array:
        """The pseudoinverse, n x m. To apply it, `solve` is faster."""
        self._require_room(*self.shape[::-1], "The pseudoinverse", "Use solve() to apply it.")
        return self._algebra.publish(self._split(atol, rtol).pinv())

    # Other forms

    def truncate(self, *, rank: int | None = None, tol: float | None = None) -> "QLP":
        """The approximation ``Q @ L[:, :k] @ P[:, :k]^H``, as a rank-k `QLP`.

        Parameters
        ----------
        rank : int, optional
            The largest k to keep.
        tol : float, optional
            Keep the smallest k with ``errors[k] <= tol * errors[0]``. A tolerance that is
            out of reach gets a warning.
        """
        algebra = self._algebra
        k = truncation.chosen_rank(self._P.width, lambda: algebra.host(self._errors), rank, tol)
        Q, L = truncation.triangularized(algebra, self._Q, algebra.local(self._L[:, :k]))
        P = Explicit(algebra, self._P.columns(0, k))
        complete = self._complete and k == self._P.width
        return QLP(algebra, Q, L, P, self._errors[k], complete=complete)

    def svd(self) -> SVDResult:
        """The exact SVD of ``Q L P^H``, as a named tuple ``(U, S, Vh)``.

        The largest entry of each row of Vh is real and positive.
        """
        algebra = self._algebra
        U, s, V = truncation.small_svd(algebra, self._local_L)
        V, phases = algebra.rephased(self._P.apply(V))
        U, Vh = self._Q.apply(U / phases), algebra.adjoint(V)
        return SVDResult(algebra.publish(U), algebra.publish(s), algebra.publish(Vh))

    def __matmul__(self, x: Any) -> Array:
        def product(x: Array) -> Array:
            return self._Q.apply(self._algebra.matmul(self._L, self._P.project(x)))

        return self._map(product, x, "x", self.shape[1])

    def _map(self, f: Callable[[Array], Array], x: Any, name: str, rows: int) -> Array:
        algebra, dtype = self._algebra, self._L.dtype
        x = algebra.accept(x, name, dtype)
        return algebra.publish(operands.mapped(algebra, f, x, name, rows, dtype))

    def to_array(self) -> Array:
        """``Q L P^H`` as an m x n array."""
        algebra = self._algebra
        self._require_room(*self.shape, "The matrix", "Apply it with @ instead.")
        rows = algebra.adjoint(self._P.apply(algebra.adjoint(self._L)))
        return algebra.publish(self._Q.apply(rows))

    # Storing

    def _formed(self, name: str, basis: Basis) -> Array:
        """A factor as one of the algebra's own arrays, formed at most once."""
        public = getattr(self, name)
        return basis.matrix() if isinstance(basis, Explicit) else np.asarray(public)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factorization to an .npz file at exactly `path`, for `load`.

        An existing file is replaced only once the new one is whole.
        """
        factors = self._formed("Q", self._Q), self._L, self._formed("P", self._P)
        Q, L, P = (self._algebra.to_numpy(factor) for factor in factors)
        residual = float(self._algebra.host(self._errors)[-1])
        storage.write(path, storage.Stored(Q, L, P, residual, self._complete))

    def __getstate__(self) -> dict[str, Any]:
        # Plain factors, as in the file: a pickle does not depend on the kernels' layout.
        residual = float(self._algebra.host(self._errors)[-1])
        fields = storage.Stored(self.Q, self.L, self.P, residual, self._complete)._asdict()
        return {"version": storage.VERSION, **fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > storage.VERSION:
            raise ValueError("This QLP was pickled by a newer randqlp. Upgrade randqlp.")
        algebra = select.algebra_of(state["L"])
        Q, L, P = (algebra.adopt(state[name]) for name in "QLP")
        vars(self).update(vars(explicit(algebra, Q, L, P, state["residual"], state["complete"])))


def explicit(
    algebra: Algebra, Q: Array, L: Array, P: Array, residual: Array = 0.0, complete: bool = False
) -> QLP:
    """A result whose factors are already formed."""
    return QLP(algebra, Explicit(algebra, Q), L, Explicit(algebra, P), residual, complete=complete)


@functools.cache
def _register_with_jax() -> None:
    """Let a result be passed to and from functions under `jax.jit`."""
    import jax

    jax.tree_util.register_pytree_node(
        QLP,
        lambda f: ((f.Q, f.L, f.P, f._residual), (f._algebra, f._complete)),
        lambda fixed, leaves: explicit(fixed[0], *leaves, complete=fixed[1]),  # type: ignore[misc]
    )


def load(path: str | os.PathLike[str]) -> QLP:
    """Read a factorization that `QLP.save` wrote. Its factors are NumPy arrays.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved factorization, or is from a newer version.
    """
    return explicit(NUMPY, *storage.read(path))
