"""Each job of `linalg`, for any matrix or stack that is not being differentiated."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from randqlp._backends.base import Backend, Kind
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import stacks
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp.request import Request
from randqlp._reduction import plan
from randqlp._solvers import batched, dispatch, sparse_or_dense
from randqlp._solvers import cutoff as cutoffs
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares import equilibration, pipeline, units
from randqlp._solvers.problem import Problem
from randqlp._solvers.svd import UNEQUAL_RANKS
from randqlp._support import checks, memory
from randqlp._support.tuning import tuning
from randqlp._support.types import Array, NDArray
from randqlp._svd import thin, truncated

Job = Literal["rank", "null_space", "column_space", "pinv"]


def answer(
    job: Job, backend: Backend, a: Array, atol: Any, rtol: Any, seed: int, check_finite: bool = True
) -> tuple[Array, Any]:
    """The answer, and the rank. `atol` and `rtol` are checked, and may be arrays or None."""
    shape = checks.matrix_shape(a.shape[-2:])
    default = rtol is None and (atol is None or (backend.is_known(atol) and not np.any(atol)))
    if rtol is None:
        rtol = cutoffs.default_rtol(shape, backend.eps(a.dtype))
    cutoff = Cutoff(0.0 if atol is None else atol, rtol)

    def of_whole(a: Array, cutoff: Cutoff) -> tuple[Array, Any]:
        if backend.kind is Kind.SPARSE:
            return sparse_or_dense.or_dense(
                a,
                lambda: _of_sparse(job, a, cutoff, seed),
                lambda dense: answer(job, NUMPY, dense, *cutoff, seed),
            )
        if job == "null_space" and shape[0] < shape[1] and backend.uses_host_memory:
            n = shape[1]
            least = shape[1] - shape[0]
            remedy = "Project onto the complement of orth(A^H) instead."
            memory.require(
                n * least * a.itemsize, f"The null space, {n} x {least} or more,", remedy
            )
        if 0 in shape:
            empty = {"null_space": (shape[1],) * 2, "pinv": shape[::-1]}.get(job, (shape[0], 0))
            return backend.constant(np.eye(*empty), a.dtype), 0
        if job == "rank":
            return None, dispatch.rank(Problem(backend, a, cutoff, seed))
        solver = dispatch.solver(Problem(backend, a, cutoff, seed))
        if job == "pinv" and default:
            units.check_matrix(backend, a, solver.rank, seed)
        found = solver.pinv(overwrite=True) if job == "pinv" else getattr(solver, job)()
        return backend.cast(found, a.dtype), solver.rank

    single = a.ndim == 2 and type(cutoff.atol) is type(rtol) is float
    _require_finite(backend, a, check_finite)
    by_qr = job in ("rank", "pinv") and _takes_qr(backend, a)
    is_stacked = a.ndim > 2 or not backend.is_known(cutoff.atol + rtol)
    if single or (is_stacked and is_batched(backend, a) and not by_qr):
        return of_whole(a, cutoff)

    levels = [np.asarray(level)[..., None, None] for level in cutoff]
    if by_qr:
        return batched.answered(
            batched.rank if job == "rank" else batched.pinv,
            lambda a, *cut: of_whole(a, Cutoff(*(x[:, 0, 0] for x in cut))),
            *(a, *levels),
        )
    batch = np.broadcast_shapes(*(tuple(x.shape[:-2]) for x in (a, *levels)))
    pairs = each(lambda a, *cut: of_whole(a, Cutoff(*(x.item() for x in cut))), batch, a, *levels)
    ranks = integers(backend, [rank for _, rank in pairs], batch)
    return None if job == "rank" else assembled(backend, [x for x, _ in pairs], batch), ranks


def _of_sparse(job: Job, a: Any, cutoff: Cutoff, seed: int) -> tuple[Array, int]:
    if job == "rank":
        return None, sparse_or_dense.rank(a, cutoff, seed)
    return sparse_or_dense.null_space(a, cutoff, seed)


def _require_finite(backend: Backend, a: Array, check: bool) -> None:
    """One NumPy or Dask matrix is checked later, as its norm is taken."""
    if not backend.values_on_host or (a.ndim > 2 and backend.uses_host_memory):
        require_finite(backend, a, "a", check)


def solve(
    backend: Backend,
    a: Array,
    b: Array,
    cutoff: Cutoff | None,
    seed: int,
    check_finite: bool = True,
    names: Sequence[str] | None = None,
) -> tuple[Array, Any]:
    """The solutions for a stack of blocks `b`, perhaps in a higher precision, and the ranks.

    `names` are those of the columns, for a warning.
    """
    xp = backend.xp
    m, n = a.shape[-2:]
    k = b.shape[-1]
    if a.ndim == 2 and backend.kind is Kind.CLUSTER:
        select.operator(a, Options(checks.generator(seed))).require_room()  # before any pass
    _require_finite(backend, a, check_finite)
    if check_finite:
        require_finite(backend, b[:, 0] if b.shape[1:] == (1,) else b, "b")
    if backend.is_complex(b.dtype) and not backend.is_complex(a.dtype):
        parts = xp.concat([xp.real(b), xp.imag(b)], axis=-1)
        x, ranks = solve(backend, a, parts, cutoff, seed, False, names)
        dtype = xp.result_type(x.dtype, b.dtype)
        return backend.cast(x[..., :k], dtype) + 1j * backend.cast(x[..., k:], dtype), ranks
    dtype = a.dtype if a.dtype == b.dtype else xp.result_type(a.dtype, b.dtype)

    def of_whole(a: Array, b: Array) -> tuple[Array, Any]:
        if not m * n:
            return backend.constant(np.zeros((n, k)), backend.double(a.dtype)), 0
        if backend.kind is Kind.SPARSE:
            found = sparse_or_dense.solve(a, b, cutoff, dtype, seed)
        else:
            rule = equilibration.rule_for(backend, a, cutoff, dtype, seed)
            found = pipeline.solve(backend, a, b, rule)
        units.warn_of_lost_directions(backend, found, names)
        return found.x, found.rank

    if a.ndim == b.ndim == 2:
        return of_whole(a, b)
    batch = np.broadcast_shapes(tuple(a.shape[:-2]), tuple(b.shape[:-2]))
    if _takes_qr(backend, a):
        return batched.answered(functools.partial(batched.solve, cutoff=cutoff), of_whole, a, b)
    if is_batched(backend, a):
        return of_whole(*(xp.broadcast_to(x, batch + tuple(x.shape[-2:])) for x in (a, b)))
    pairs = each(of_whole, batch, a, b)
    x = assembled(backend, [x for x, _ in pairs], batch)
    return x, integers(backend, [rank for _, rank in pairs], batch)


def residues(backend: Backend, a: Array, x: Array, b: Array, ranks: Any) -> Array:
    """The squared norm of each column of b - a x. In a stack, it is NaN below full rank."""

    def of_piece(a: Array, x: Array, b: Array) -> list[Array]:
        if not backend.uses_host_memory:
            a = backend.cast(a, x.dtype)
        r = backend.cast(b, x.dtype) - backend.matmul(a, x)
        return [backend.xp.sum(backend.xp.real(backend.conj(r) * r), axis=-2)]

    with np.errstate(all="ignore"):
        if _takes_qr(backend, a):
            (squares,) = stacks.mapped(of_piece, a, x, b)
        else:
            (squares,) = of_piece(a, x, b)
    if x.ndim == 2 and backend.is_known(ranks):
        return squares
    return backend.xp.where((ranks == a.shape[-1])[..., None], squares, np.nan)


def singular_values(
    backend: Backend, a: Array, check_finite: bool = True, *, double: bool = False
) -> Array:
    """With `double`, a matrix in memory is worked in double precision, as NumPy works it. The
    values may then be of that precision."""
    shape = checks.matrix_shape(a.shape[-2:])
    batch = tuple(a.shape[:-2])
    if backend.kind is Kind.DENSE and not batch:
        return _of_matrix(a, double)
    if 0 in a.shape:
        real = backend.real_dtype(backend.working_dtype(a.dtype, "a"))
        return backend.constant(np.zeros((*batch, min(shape))), real)
    if not backend.values_on_host or (backend.kind is Kind.DENSE and not plan.is_reducible(shape)):
        require_finite(backend, a, "a", check_finite)
        return backend.library_svdvals(a)
    of_matrix = functools.partial(_of_matrix, double=double)
    one = of_matrix if backend.kind is Kind.DENSE else _of_lazy
    return assembled(backend, each(one, batch, a), batch)


def _of_matrix(a: NDArray, double: bool) -> NDArray:
    if not a.size:
        return np.zeros(0, a.real.dtype)
    return thin.values(a, NUMPY.double(a.dtype) if double else a.dtype, checks.generator(0))


def _of_lazy(a: Array) -> NDArray:
    """The triangle of its factorization has the same."""
    options = Options(checks.generator(0))
    A = select.operator(a, options)
    A.require_room()
    core = A.core()
    return NUMPY.library_svdvals(
        core.T if core else truncated.factorize(A, Request(options.rng)).local_T
    )


def for_lstsq(backend: Backend, a: Array, dtype: Any, batch: tuple[int, ...]) -> Array:
    """The singular values in the precision of `dtype`, once for each solution of a stack."""
    xp = backend.xp
    real = backend.real_dtype(dtype)
    s = singular_values(backend, backend.cast(a, dtype if backend.is_complex(a.dtype) else real))
    return xp.asarray(xp.broadcast_to(s, (*batch, s.shape[-1])), copy=True)


def is_batched(backend: Backend, a: Array) -> bool:
    """Whether a stack goes through one SVD."""
    if 0 in a.shape[-2:]:
        return False
    return not backend.values_on_host or (
        backend.kind is Kind.DENSE and min(a.shape[-2:]) <= tuning.batched_order
    )


def _takes_qr(backend: Backend, a: Array) -> bool:
    return backend.kind is Kind.DENSE and a.ndim > 2 and is_batched(backend, a)


def require_finite(backend: Backend, a: Array, name: str, check: bool = True) -> None:
    """Raise at an inf or a NaN, and say which matrix holds it."""
    xp = backend.xp
    if backend.kind is Kind.CLUSTER:  # it is searched by chunks
        backend.accept(a, name, None)
    elif (
        (check or backend.values_on_host)
        and backend.is_known(a)
        and not (backend.kind is Kind.DENSE and _has_finite_sum(a))
        and backend.anywhere(~xp.isfinite(a))
    ):
        index = tuple(int(axis[0]) for axis in xp.nonzero(~xp.isfinite(a)))
        error = checks.not_finite(name, math.nan if xp.isnan(a[index]) else math.inf, index[-2:])
        raise _placed(error, index[:-2])


def _has_finite_sum(a: NDArray) -> bool:
    """That takes no memory."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(a.sum()))


def _matrix(a: Any, index: tuple[int, ...]) -> Any:
    """The matrix at this place of a stack that `a` is broadcast to."""
    leading = a.shape[:-2]
    if not leading:
        return a
    own = index[len(index) - len(leading) :]
    return a[(*(i % size for i, size in zip(own, leading, strict=True)), ...)]


def _placed(error: ValueError, index: tuple[int, ...]) -> ValueError:
    if index:
        error.args = (f"In matrix {index} of the stack: {error}",)
    return error


def each(f: Callable[..., Any], batch: tuple[int, ...], *stacks: Any) -> list[Any]:
    """Call `f` on the matrices at each place. An error says which place it is about."""
    results = []
    for index in np.ndindex(batch):
        try:
            results.append(f(*(_matrix(a, index) for a in stacks)))
        except ValueError as error:
            raise _placed(error, index) from None
    return results


def assembled(backend: Backend, results: list[Array], batch: tuple[int, ...]) -> Array:
    if not batch:
        return results[0]
    checks.some_matrices(batch)
    if len({tuple(each.shape) for each in results}) > 1:
        raise ValueError(UNEQUAL_RANKS)
    return backend.xp.reshape(backend.xp.stack(results), (*batch, *results[0].shape))


def integers(backend: Backend, values: list[Any], batch: tuple[int, ...]) -> Array:
    return backend.constant(np.array(list(map(int, values)), np.intp).reshape(batch), None)
