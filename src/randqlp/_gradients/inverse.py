"""Formulas for least squares, the pseudoinverse and the four subspaces.

With V a basis of the leading right singular subspace, the truncated solution is the best x in
the span of V, and that is a problem of full rank. Where what is dropped is zero, its
derivative is Golub and Pereyra's.
"""

import numpy as np

from randqlp._algebras.differentiable import Differentiable
from randqlp._gradients.subspace import Leading
from randqlp._support import checks
from randqlp._support.types import Array


def _basis(leading: Leading, A: Array) -> Array | None:
    return (
        leading.basis(A) if leading.V0 is not None and leading.algebra.is_traced(A) else leading.V0
    )


def _span(leading: Leading, A: Array) -> Array:
    """The basis K of the subspace for which A K is orthonormal."""
    return leading.W if (V := _basis(leading, A)) is None else V @ leading.W


def solution(leading: Leading, A: Array, b: Array, x: Array, sizes: Array = None) -> Array:
    """The formula for `x`. With `sizes`, the caller's matrix is A with its columns times those."""
    algebra, xp, H = leading.algebra, leading.algebra.xp, leading.adjoint
    V, W = _basis(leading, A), leading.W
    y = x if sizes is None else x * sizes[..., None]
    y = y if leading.V0 is None else H(leading.V0) @ y
    bases = [] if V is None else [V]

    def normal_equations(z: Array, A: Array, b: Array, *V: Array) -> Array:
        gradient = H(A) @ (A @ (V[0] @ (W @ z) if V else W @ z) - b)
        return H(W) @ (H(V[0]) @ gradient if V else gradient)

    square = xp.broadcast_to(leading.padded(W), (*y.shape[:-1], y.shape[-2]))
    z = algebra.solve_triangular(square, y, lower=False)
    y = W @ algebra.root(normal_equations, z, lambda r: r, A, b, *bases)
    y = y if V is None else V @ y
    if sizes is None:
        return y
    if V is None:
        return y / sizes[..., None]
    # The shortest x in the caller's units lies in the span of sizes * V.
    N = V * sizes[..., None]
    R = leading.padded(xp.linalg.qr(algebra.detached(N))[1])
    eye = xp.broadcast_to(algebra.constant(np.eye(R.shape[-1]), R.dtype), R.shape)
    C = algebra.solve_triangular(R, eye, lower=False)
    N = N @ C
    return N @ leading.coordinates(N, H(C) @ (H(V) @ y))


def square_solution(algebra: Differentiable, A: Array, b: Array, x: Array) -> Array:
    """The same where A can be inverted, for one LU."""
    solve = algebra.lu_solver(algebra.detached(A))
    return algebra.root(lambda x, A, b: solve(A @ x - b), x, lambda r: r, A, b)


def pinv(leading: Leading, A: Array) -> Array:
    K = _span(leading, A)
    B = A @ K
    return leading.adjoint(leading.coordinates(B, leading.adjoint(K))) @ leading.adjoint(B)


def subspace(leading: Leading, A: Array, name: str, basis: Array) -> Array:
    """One of the four subspaces, given a constant `basis` of it.

    What comes back is the orthonormalized projection of a fixed block. That is a smooth
    function of A, so that even what depends on the choice of basis has a derivative.
    """
    algebra, H = leading.algebra, leading.adjoint
    rows, width = basis.shape[-2:]
    fixed = checks.generator(0).standard_normal((width, rows)).T
    G = algebra.constant(np.eye(rows) if rows == width else fixed, A.dtype)
    C = A @ _span(leading, A) if name in ("column_space", "left_null_space") else _basis(leading, A)
    inside = G + 0 * A[..., :1, :1] if C is None else C @ leading.coordinates(C, H(C) @ G)
    value = basis @ orthonormal(algebra, H(basis) @ algebra.cast(G, basis.dtype))
    return algebra.attach(value, orthonormal(algebra, G - inside if "null" in name else inside))


def orthonormal(algebra: Differentiable, Y: Array) -> Array:
    """The Q of the QR with a positive diagonal, for a Y of full rank."""
    if not Y.shape[-1]:
        return Y
    xp = algebra.xp
    Q, R = algebra.library_qr(Y)
    diagonal = xp.real(xp.linalg.diagonal(algebra.detached(R)))
    return Q * xp.where(diagonal < 0, -xp.ones_like(diagonal), xp.ones_like(diagonal))[..., None, :]
