"""The rank, a subspace or the pseudoinverse, of any matrix or stack that `linalg` takes."""

from typing import Any, Literal

import numpy as np

from randqlp._algebras.base import Algebra
from randqlp._api import route
from randqlp._factors import cutoff as cutoffs
from randqlp._factors.cutoff import Cutoff
from randqlp._factors.solver import Solver
from randqlp._factors.split import Split
from randqlp._full import stages, units
from randqlp._full.dense import Dense
from randqlp._operands import select
from randqlp._operands.base import Options
from randqlp._sketching.request import Request
from randqlp._solving import stacks
from randqlp._support import checks, memory
from randqlp._support.types import Array, NDArray, Seed

Question = Literal["rank", "null_space", "column_space", "pinv"]

_UNITS_REMEDY = "Scale the columns, pass a smaller rtol=, or use lstsq, which scales them."


def answer(
    question: Question,
    algebra: Algebra,
    a: Array,
    atol: Any,
    rtol: Any,
    rng: Seed,
    check_finite: bool = True,
) -> tuple[Array, Any]:
    """The answer, and the rank. `atol` and `rtol` are checked, and may be arrays or None."""
    if type(rng) is not int or rng < 0:
        rng = checks.generator(rng)
    shape = a.shape if a.ndim == 2 else checks.matrix_shape(a.shape[-2:])
    watch = (
        question == "pinv"
        and rtol is None
        and (atol is None or (algebra.is_known(atol) and not np.any(atol)))
    )
    if rtol is None:
        eps = (
            checks.EPS[a.dtype.char]
            if type(a) is np.ndarray
            else algebra.eps(algebra.working_dtype(a.dtype, "a"))
        )
        rtol = cutoffs.default_rtol(shape, eps)
    cutoff = Cutoff(0.0 if atol is None else atol, rtol)
    if a.ndim == 2 and type(a) is np.ndarray and type(cutoff.atol) is type(rtol) is float:
        return _in_memory(question, a, cutoff, rng, watch)

    if stacks.is_batched(algebra, a, atol, rtol):
        stacks.require_finite(algebra, a, "a", check_finite)
        if question != "pinv":
            found = getattr(stacks.Batched(algebra, a, cutoff), question)()
            if question == "rank":
                return found, found
            rank = found.shape[-1] if question == "column_space" else shape[1] - found.shape[-1]
            return found, algebra.constant(np.full(found.shape[:-2], rank), None)
        # On the host, as for one small matrix, the product too is taken in double precision.
        working = np.promote_types(a.dtype, float) if type(a) is np.ndarray else a.dtype
        batched = stacks.Batched(algebra, algebra.cast(a, working), cutoff)
        found, ranks = algebra.cast(batched.pinv(), a.dtype), batched.ranks_of_svd()
        if watch and algebra.is_known(ranks):
            _check_units(algebra, a, cutoff, ranks)
        return found, ranks

    def one(a: Array, atol: NDArray, rtol: NDArray) -> tuple[Array, int]:
        cutoff = Cutoff(float(atol[0, 0]), float(rtol[0, 0]))
        if type(a) is np.ndarray:
            return _in_memory(question, a, cutoff, rng, watch)
        options = Options(checks.generator(rng), check_finite=check_finite)
        split = Split(f := route(select.operand(a, options), Request(options.rng)), cutoff)
        if watch:
            units.check(f, split.rank, _UNITS_REMEDY)
        return _asked(split, question), split.rank

    levels = [np.asarray(x)[..., None, None] for x in cutoff[:2]]
    batch = np.broadcast_shapes(*(tuple(x.shape[:-2]) for x in (a, *levels)))
    pairs = stacks.each(one, batch, a, *levels)
    ranks = stacks.integers(algebra, [rank for _, rank in pairs], batch)
    if question == "rank":
        return ranks, ranks
    return stacks.assembled(algebra, [found for found, _ in pairs], batch), ranks


def _asked(solver: Solver, question: Question) -> Array:
    return None if question == "rank" else getattr(solver, question)()


def _in_memory(
    question: Question, a: NDArray, cutoff: Cutoff, rng: Seed, watch: bool
) -> tuple[Array, int]:
    m, n = a.shape
    if question == "null_space" and m < n:
        remedy = "Project onto the complement of orth(A^H) instead."
        memory.require(n * (n - m) * a.itemsize, f"The null space, {n} x {n - m} or more,", remedy)
    if not a.size:
        shapes = {"null_space": (n, n), "pinv": (n, m)}
        return np.eye(*shapes.get(question, (m, 0)), dtype=a.dtype), 0
    solver = stages.settle(Dense(a), cutoff, rng, bases=question != "rank")
    found = _asked(solver, question)
    if watch and solver.rank < min(m, n):
        units.check_matrix(a, solver.rank, _UNITS_REMEDY)
    return found, solver.rank


def _check_units(algebra: Algebra, a: Array, cutoff: Cutoff, ranks: Array) -> None:
    """`units.check_matrix`, for a stack."""
    xp = algebra.xp
    if not bool(xp.any(ranks < min(a.shape[-2:]))):
        return
    weights, _, uneven = stacks.column_weights(algebra, a, units.harmless(algebra.eps(a.dtype)))
    if bool(xp.any(doubtful := uneven & (ranks < min(a.shape[-2:])))):
        before = ranks[doubtful]
        after = stacks.Batched(algebra, (a * weights[..., None, :])[doubtful], cutoff).rank()
        worst = int(xp.argmax(after - before))
        if int(after[worst]) > int(before[worst]):
            units.warn_dropped(int(before[worst]), int(after[worst]), _UNITS_REMEDY)
