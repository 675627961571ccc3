"""The jobs for a Dask array."""

from typing import Any

from numpy.linalg import svd as numpy_svd

from randqlp._backends.base import Explicit
from randqlp._backends.numpy import NUMPY
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp.request import Request
from randqlp._result.qlp import QLP
from randqlp._solvers.cutoff import Cutoff
from randqlp._support import checks
from randqlp._support.types import Array, NDArray
from randqlp._svd import truncated
from randqlp.linalg import _stacks
from randqlp.linalg._jobs.base import Jobs


class ClusterJobs(Jobs):
    """Each matrix gets a full QLP on the cluster, and only its triangle comes to this process."""

    def require_finite(self, a: Array, name: str, check_finite: bool = True) -> None:
        self.backend.accept(a, name, None)  # it is searched by chunks

    def solve(
        self, a: Array, b: Array, cutoff: Cutoff | None, seed: int, check_finite: bool = True
    ) -> tuple[Array, Any]:
        if a.ndim == 2:
            select.operator(a, Options(checks.generator(seed))).require_room()  # before any pass
        return super().solve(a, b, cutoff, seed, check_finite)

    def _singular_values(self, a: Array, check_finite: bool, double: bool) -> Array:
        batch = a.shape[:-2]
        return _stacks.assembled(self.backend, _stacks.each(_values, batch, a), batch)

    def svd(self, a: Array, full: bool, check_finite: bool, hermitian: bool) -> tuple[Array, ...]:
        if 0 in a.shape:
            return tuple(numpy_svd(self.backend.local(a), full))
        batch = a.shape[:-2]
        results = _stacks.each(lambda a: self._svd_of_matrix(a, full), batch, a)
        return _stacks.assembled_parts(self.backend, results, batch)

    def _svd_of_matrix(self, a: Array, full: bool) -> tuple[Array, Array, Array]:
        backend = self.backend
        options = Options(checks.generator(0))
        A = select.operator(a, options)
        U, s, Vh = QLP(truncated.factorize(A, Request(options.rng))).svd()
        if full:
            U = Explicit(backend, U).completed().matrix()
            V = Explicit(backend, backend.adjoint(Vh)).completed().matrix()
            Vh = backend.adjoint(V)
        return U, s, Vh


def _values(a: Array) -> NDArray:
    """Those of the triangle of a QR, where the chunks allow one, or else of a QLP."""
    options = Options(checks.generator(0))
    A = select.operator(a, options)
    A.require_room()
    core = A.core()
    T = core.T if core else truncated.factorize(A, Request(options.rng)).local_T
    return NUMPY.library_svdvals(T)
