"""Cutting a factorization down: its error, where to cut, and the factors that are left."""

import dataclasses
import math

import numpy as np

from randqlp._backends.base import Backend, Explicit
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays
from randqlp._operators.base import Operator, Residual
from randqlp._qlp.estimates import first_within, tails
from randqlp._qlp.factorization import Factorization, explicit, of_triplets
from randqlp._qlp.request import Request
from randqlp._support import checks, progress
from randqlp._support.checks import ROUNDOFF
from randqlp._support.types import Array, Integer, NDArray, Real
from randqlp._support.warn import warn

RAISE_RANK = "Raise rank= to go further."


def warn_unmet(reason: str) -> None:
    """The text holds no figure, so that Python shows it only once in a loop."""
    warn(f"tol= was not met. {reason} The error reached is .error of an SVD, or .errors[-1].")


def warn_if_capped(s: NDArray, error: float, tol: float | None) -> None:
    """For a result with this `error`, which was cut from all the singular values `s`."""
    if error and tol and error > tol * arrays.norm(s):
        warn_unmet(RAISE_RANK)


def chosen_rank(f: Factorization, rank: Integer | None, tol: Real | None) -> int:
    """The rank that `QLP.truncate` keeps."""
    if rank is None and tol is None:
        raise ValueError("truncate needs rank=, tol= or both.")
    width = f.right.width
    limit = width if rank is None else checks.count("rank", rank)
    if limit > width:
        raise ValueError(f"rank must be between 0 and {width}, the size of L; got {limit}.")
    if tol is None:
        return limit
    tol = checks.tolerance("tol", tol)
    values = f.backend.host(f.errors)
    k = first_within(values[: limit + 1], tol * values[0])
    if k is None:
        warn_unmet(RAISE_RANK if limit < width else "Factor A again with it.")
    return limit if k is None else k


def leading(f: Factorization, k: int) -> Factorization:
    """The first k columns of L and P. A QL factorization makes that part of L square again."""
    backend = f.backend
    xp = f.backend.xp
    Q = f.left
    L = backend.local(f.T[:, :k])
    whole = k == f.right.width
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
    U, s, V = svd or svd_of(f)
    dropped = backend.xp.concat([s[k:], backend.constant(np.ones(1), s.dtype) * rest])
    if f.is_svd:
        Q = f.left.columns(0, k)
        P = f.right.columns(0, k)
    else:
        P, phases = rephased(backend, f.right.apply(V[:, :k]))
        Q = f.left.apply(U[:, :k] / phases)
    return of_triplets(backend, Q, s[:k], P, backend.norm(dropped[:, None]))


def svd_of(f: Factorization) -> tuple[Array, Array, Array]:
    """U, s and V of its T. If T is diagonal already, U and V are None."""
    backend = f.backend
    if not f.is_svd:
        return small_svd(backend, f.local_T)
    return None, backend.xp.abs(backend.xp.linalg.diagonal(f.local_T)), None


def small_svd(backend: Backend, L: Array) -> tuple[Array, Array, Array]:
    """U, s and V of L, with phases that do not depend on the LAPACK in use."""
    U, s, Vh = backend.svd(L)
    V, phases = rephased(backend, backend.adjoint(Vh))
    return U / phases, s, V


def rephased(backend: Backend, v: Array) -> tuple[Array, Array]:
    """`v` with each column's largest entry real and positive, and the phases taken out."""
    if 0 in v.shape:
        return v, backend.constant(np.ones((*v.shape[:-2], 1, v.shape[-1])), v.dtype)
    xp = backend.xp
    largest = backend.largest_entries(v)
    phases = largest / xp.abs(largest)
    if not backend.is_complex(v.dtype):
        return v / phases, phases
    return xp.where(v == largest, backend.cast(xp.abs(largest), v.dtype), v / phases), phases


# ||A||^2 - ||L||^2 is good to about _NOISE eps ||A||^2. That gives the error to well
# within 1% as long as it is _RESOLUTION eps ||A||^2 or more.
_NOISE = 50
_RESOLUTION = 10_000

# A diagonal entry of L that is 10 times the target error is safely above it.
_GAP = 10

# The SVD of L has been seen to add up to 1000 eps ||A|| to the error.
_MOST_ROUNDING = 1000

# That is over 1% of a tolerance below 100000 eps, so the error of such a result is measured.
_MEASURED_BELOW = 100_000

# A cut that misses the tolerance through roundoff is moved up to 3 times.
_RETRIES = 3

# Each move allows for 5% more roundoff than was measured.
_MARGIN = 1.05


def resolves(error: float, eps: float) -> bool:
    """Whether a relative error of this size can be had by subtracting squared norms."""
    return error**2 > _RESOLUTION * eps


def aim(tol: float, eps: float) -> float:
    """The relative error to aim at, so that ordinary roundoff cannot carry it past `tol`."""
    return max(tol - ROUNDOFF / 2 * eps, tol / 2, eps)


def error_of(A: Operator, f: Factorization) -> Residual:
    """The Frobenius norm of A - Q L P^H, measured against A itself."""
    progress.step("measuring the error")
    Q, L, P = f.formed()
    return A.residual(Q, A.backend.matmul(P, A.backend.adjoint(L)))


def residual_norm(
    A: Operator, f: Factorization, s: NDArray, level: float, *, measure: bool
) -> Residual:
    """The norm of A - Q L P^H, where L has the singular values `s`.

    The answer will be combined with errors of size `level`, so it need be no finer than
    that. Where subtraction is too coarse, the residual is measured if `measure` allows
    it or it costs no pass over A, and is otherwise taken as zero.
    """
    backend = A.backend
    if A.costs.norm_is_exact:
        norm = A.norm()
        if norm == 0:
            return Residual(0.0, 0.0)
        eps = backend.eps(A.dtype)
        share = max(1 - math.fsum((s / norm) ** 2), 0.0)
        if resolves(max(math.sqrt(share), level / norm), eps):
            return Residual(norm * math.sqrt(share), norm * math.sqrt(share + _NOISE * eps))
        if not measure:
            return Residual(0.0, 0.0)
    return Residual(*map(backend.number, error_of(A, f)))


def is_fine(tol: float | None, eps: float) -> bool:
    """Whether roundoff could carry the error past this tolerance, so that it must be measured."""
    return tol is not None and tol < _MEASURED_BELOW * eps


def most_kept(s: NDArray, request: Request, eps: float) -> int:
    """How many of all the singular values `s` are wanted.

    For a tiny tolerance it is too many, so that `cut` can make up for the roundoff that it
    measures.
    """
    k = len(s) if request.rank is None else min(request.rank, len(s))
    if request.threshold is not None:
        atol, rtol = request.threshold
        if len(s):
            return min(k, int(np.count_nonzero(s > atol + rtol * s[0])))
        return 0
    if request.tol is not None:
        errors = tails(NUMPY.host(s), 0.0)
        margin = _MOST_ROUNDING * is_fine(request.tol, eps)
        level = max(aim(request.tol, eps) - margin * eps, ROUNDOFF / 4 * eps)
        if request.tol >= 1:
            return 0
        return min(k, first_within(errors, level * errors[0]) or 0)
    return k


def cut(A: Operator, f: Factorization, rest: Residual | None, request: Request) -> Factorization:
    """What was asked for, from a wider `f` whose own error is `rest`, or from a full one."""
    rest = rest or Residual(0.0, 0.0)
    limit = min(A.shape) if request.rank is None else request.rank
    if request.threshold is not None:
        svd = svd_of(f)
        return best(f, most_kept(f.backend.host(svd[1]), request, f.eps), rest.value, svd)
    tol = request.tol
    if tol is None:
        return best(f, limit, rest.value)
    f = _to_tolerance(A, f, rest, tol, limit, request.exact)
    errors = f.backend.host(f.errors)
    if errors[-1] > tol * errors[0]:
        is_capped = len(errors) > limit and errors[-1] > _MOST_ROUNDING * f.eps * errors[0]
        warn_unmet(RAISE_RANK if is_capped else f"That is the limit of {A.dtype}.")
    return f


def _needs_measuring(A: Operator, wide: Factorization, tol: float, error: float) -> bool:
    """Whether the relative error that was worked out for the result could be wrong."""
    eps = A.backend.eps(A.dtype)
    if not A.costs.norm_is_exact:  # probes are too coarse to see roundoff in a larger error
        return tol < _MOST_ROUNDING * eps
    subtracted = not (wide.complete or wide.is_svd) and resolves(tol, eps)
    return is_fine(tol, eps) or (subtracted and not resolves(error, eps))


def _to_tolerance(
    A: Operator, wide: Factorization, rest: Residual, tol: float, limit: int, exact: bool
) -> Factorization:
    """The smallest part of `wide` that meets `tol`, or else the best that can be had."""
    backend = A.backend
    eps = A.backend.eps(A.dtype)
    L = wide.local_T
    values = backend.host(backend.column_norms(L))
    norm = tails(values, rest.value)[0]
    target = aim(tol, eps) * norm

    def smallest(values: NDArray, rest: float) -> int:
        k = first_within(tails(values, rest), target)
        if k is None:  # then all is kept but what is lost in roundoff anyway
            k = first_within(tails(values, 0.0), min(rest, ROUNDOFF * eps * norm))
        return min(k or 0, limit)

    # Where L's own columns end in a gap, their error is already the best, and its SVD is spared.
    k = smallest(values, rest.bound)
    diagonal = backend.host(backend.xp.abs(backend.xp.linalg.diagonal(L)))
    svd = None
    if exact or not (
        wide.complete and tails(values, 0.0)[k] <= target < diagonal[:k].min(initial=np.inf) / _GAP
    ):
        svd = svd_of(wide)
        values = backend.host(svd[1])
        k = smallest(values, rest.bound)

    for _ in range(_RETRIES):
        f = best(wide, k, rest.value, svd) if svd else leading(wide, k)
        error = f.residual
        if not _needs_measuring(A, wide, tol, backend.number(error) / (norm or 1.0)):
            break
        error = backend.number(error_of(A, f).value)
        if error <= tol * norm:
            break
        roundoff = error * math.sqrt(max(1 - (tails(values, 0.0)[k] / error) ** 2, 0.0))
        further = smallest(values, _MARGIN * roundoff)
        if further <= k:
            break
        k = further
    return dataclasses.replace(explicit(backend, *f.formed(), error), is_svd=f.is_svd)
