"""Which factorizations are tried, and in which order.

Each either proves the rank or declines. The first two are for sparse matrices. The next three are
shortcuts for dense matrices with a gap at the cutoff, and give up early on any other. The QLP is
the general solver. LAPACK's SVD takes small matrices, and never declines a dense one.
"""

from collections.abc import Callable
from typing import NamedTuple

from randqlp._backends.portable import PortableBackend
from randqlp._kernels import arrays
from randqlp._solvers import cholesky, deflated, lu, qlp, sketch, svd
from randqlp._solvers.base import NeedsDenseCopy, Problem, Solver


class Method(NamedTuple):
    factor: Callable[[Problem], Solver | None]

    #: Whether it can work on a matrix at all.
    accepts: Callable[[Problem], bool]

    #: Whether the matrix is large enough for it to beat the SVD, as measured on two cores.
    pays: Callable[[int, int], bool]


def _in_memory(A: Problem) -> bool:
    """One NumPy matrix whose entries can be squared. LAPACK's SVD scales any other by itself."""
    return A.in_memory and arrays.is_safe(A.norm(), A.eps)


def _can_be_mixed(A: Problem) -> bool:
    """A cutoff below eps sigma_1 asks about exact zeros, which mixing turns into rounding."""
    return _in_memory(A) and A.cutoff.at(A.norm()) >= A.eps * A.norm()


def _on_device(A: Problem) -> bool:
    known = (A.backend.is_known(x) for x in (A.a, *A.cutoff))
    if not (isinstance(A.backend, PortableBackend) and A.a.ndim == 2 and all(known)):
        return False
    norm = 1.0 if A.cutoff.rtol >= A.eps else A.backend.number(A.backend.norm(A.a))
    return bool(A.cutoff.at(norm) >= A.eps * norm)


def _lazy(A: Problem) -> bool:
    return A.backend.values_on_host and not A.backend.uses_host_memory


METHODS = {
    "sparse gram": Method(deflated.by_gram, lambda A: A.is_sparse, lambda m, n: True),
    "augmented": Method(deflated.by_augmented, lambda A: A.is_sparse, lambda m, n: True),
    "sketch": Method(sketch.factor, _can_be_mixed, lambda m, n: min(m, n) >= 300),
    "cholesky": Method(
        cholesky.factor, _in_memory, lambda m, n: m != n and m * n * min(m, n) > 2**16
    ),
    "lu": Method(
        lu.factor, lambda A: A.shape[0] == A.shape[1] and _in_memory(A), lambda m, n: n >= 80
    ),
    "qlp": Method(qlp.factor, _can_be_mixed, lambda m, n: m * n >= 2**17),
    "qlp on a device": Method(qlp.factor_by_products, _on_device, lambda m, n: min(m, n) > 256),
    "qlp on a cluster": Method(qlp.factor_by_products, _lazy, lambda m, n: True),
    "gelsd": Method(svd.gelsd, lambda A: A.b is not None, lambda m, n: True),
    "svd": Method(svd.SVD, lambda A: not A.is_sparse, lambda m, n: True),
}


def factor(A: Problem) -> Solver:
    """A solver for a matrix or a stack that is not empty."""
    for method in METHODS.values():
        if method.pays(*A.shape) and method.accepts(A) and (solver := method.factor(A)):
            return solver
    raise NeedsDenseCopy(A.obstacle)
