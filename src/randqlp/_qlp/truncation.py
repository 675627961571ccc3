"""Cutting a factorization down: where to cut, and the factors that are left."""

import numpy as np

from randqlp._backends.base import Backend, Explicit
from randqlp._qlp.record import Factorization, explicit
from randqlp._support import checks, progress
from randqlp._support.types import Array, NDArray
from randqlp._support.warn import warn


def warn_unmet(tol: float, reached: float, rank: int, reason: str) -> None:
    found = f"the relative error reached is {reached:.3g}, at rank {rank}"
    warn(f"tol={tol:g} was not met: {found}. {reason}")


def first_within(errors: NDArray, target: float) -> int | None:
    """The smallest rank whose error is at most `target`."""
    return int(np.argmax(errors <= target)) if errors[-1] <= target else None


def chosen_rank(f: Factorization, rank: int | None, tol: float | None) -> int:
    """The rank that `QLP.truncate` keeps."""
    if rank is None and tol is None:
        raise ValueError("truncate needs rank=, tol= or both.")
    width = f.right.width
    limit = width if rank is None else checks.count("rank", rank)
    if limit > width:
        raise ValueError(f"rank must be between 0 and {width}, the size of L; got {limit}.")
    if tol is None:
        return limit
    tol, values = checks.tolerance("tol", tol), f.backend.host(f.errors)
    k = first_within(values[: limit + 1], tol * values[0])
    if k is None:
        reason = "Raise rank=." if limit < width else "Factor A again with this tol=."
        warn_unmet(tol, values[limit] / values[0], limit, reason)
    return limit if k is None else k


def leading(f: Factorization, k: int) -> Factorization:
    """The first k columns of L and P. A QL factorization makes that part of L square again."""
    backend, xp = f.backend, f.backend.xp
    Q, L, whole = f.left, backend.local(f.T[:, :k]), k == f.right.width
    if not whole:
        Z, R = backend.qr(xp.flip(L, axis=1))
        L = backend.join([xp.flip(R, axis=(0, 1))])
        Q = Explicit(backend, Q.apply(backend.join([xp.flip(Z, axis=1)])))
    P = Explicit(backend, f.right.columns(0, k))
    return Factorization(backend, Q, L, P, f.errors[k], f.complete and whole)


def within(f: Factorization, tol: float) -> Factorization:
    """The fewest leading columns that meet `tol`, or all of them."""
    errors = f.backend.host(f.errors)
    k = first_within(errors, tol * errors[0])
    return f if k is None or k == f.right.width else leading(f, k)


def best(
    f: Factorization, k: int, rest: Array, svd: tuple[Array, Array, Array] | None = None
) -> Factorization:
    """The best rank-k part of `f`, whose own error is `rest`. `svd` is that of its T."""
    backend = f.backend
    progress.step("cutting to rank")
    U, s, V = svd or small_svd(backend, f.local_T)
    L = backend.cast(backend.constant(np.eye(k), s.dtype) * s[:k], U.dtype)
    dropped = backend.xp.concat([s[k:], backend.constant(np.ones(1), s.dtype) * rest])
    P, phases = rephased(backend, f.right.apply(V[:, :k]))
    Q = f.left.apply(U[:, :k] / phases)
    return explicit(backend, Q, L, P, backend.norm(dropped[:, None]))


def small_svd(backend: Backend, L: Array) -> tuple[Array, Array, Array]:
    """U, s and V of L, with phases that do not depend on the LAPACK in use."""
    U, s, Vh = backend.svd(L)
    V, phases = rephased(backend, backend.adjoint(Vh))
    return U / phases, s, V


def rephased(backend: Backend, v: Array) -> tuple[Array, Array]:
    """`v` with each column's largest entry real and positive, and the phases taken out."""
    if 0 in v.shape:
        return v, backend.constant(np.ones((1, v.shape[1])), v.dtype)
    xp, largest = backend.xp, backend.largest_entries(v)
    phases = largest / xp.abs(largest)
    if not backend.is_complex(v.dtype):
        return v / phases, phases
    return xp.where(v == largest, backend.cast(xp.abs(largest), v.dtype), v / phases), phases
