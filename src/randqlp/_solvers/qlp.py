"""Any matrix, by a QLP that stops once the rest is negligible. This is the general solver.

With B the wide one of A and A^H, the QR of B^H Omega gives B = Omega R^H Q^H. Mixing makes every
column of B^H Omega a fair sample of the rest, so the QR can tell when to stop, after w steps and
4 m n w flops. `split` then finds the rank of the w columns of R^H.
"""

import dataclasses
import functools
import math

import numpy as np

from randqlp._backends.base import Basis
from randqlp._backends.implicit import Implicit
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, householder, mixing, subnormals, tiling
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp import record, routes
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import Request
from randqlp._solvers import proof, split, stopped
from randqlp._solvers.base import Problem, Solver
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray

# A rest of this share of the cutoff moves the values near it by a quarter of a percent.
_REST_FOR_RANK = 0.07

# It moves their vectors by its own share, so a solution needs this one. No more is asked than
# this many eps ||A||, which is what rounding leaves.
_REST_FOR_VECTORS, _ROUNDING = 1e-9, 4


# The QR stops on an estimate of the rest, which is allowed to be low by this factor.
_MARGIN = 2

# Leaving out columns of L with this share of sigma_1 changes that by 0.005%. They are looked at
# this many at a time.
_REST_FOR_NORM, _NORM_COLUMNS = 0.01, 64


def factor(A: Problem) -> Solver | None:
    A.threshold.largest.lower = max(A.threshold.largest.lower, _power_steps(A))
    negligible, enough = _levels(A)
    whole, rest = _stopped_qr(A, enough)
    if rest > enough and (rest := _proved_norm(A, whole, enough)) == math.inf:
        whole, rest = _stopped_qr(A, 0.0)  # it stopped too soon, which is rare
    tall, f = A.shape[0] > A.shape[1], dataclasses.replace(whole, T=whole.T[:, : whole.right.width])
    outer: type[stopped.Corrected | stopped.Inverted] | None = None
    if rest > enough:
        f = _separated(whole, rest, negligible, A.threshold.lower)
    elif rest > negligible or A.job == "pinv":
        f = record.unfactored(NUMPY, f.T)
        outer = stopped.Inverted if A.job == "pinv" else stopped.Corrected
    options = {"adjoint": tall and not outer, "vectors": A.job != "rank"}
    found = split.Split(f, _threshold(A, f.T), rough=True, **options)
    if A.job == "rank":
        return Solver(found.rank)
    if found.window > tuning.most_window * max(A.shape):
        return None
    solver = found.solver
    del found, f  # their copies of the window would add to the peak memory
    return outer(whole, solver, tall) if outer else solver


def _levels(A: Problem) -> tuple[float, float]:
    """The norm of a rest that can be ignored, and of one at which the QR may stop."""
    cutoff = A.threshold.lower
    most = _REST_FOR_RANK * cutoff
    rounding = _MARGIN * _ROUNDING * A.eps * A.norm()
    negligible = most if A.job == "rank" else min(most, max(_REST_FOR_VECTORS * cutoff, rounding))
    return negligible, negligible if A.b is None else min(most, math.sqrt(negligible * cutoff))


def _stopped_qr(A: Problem, level: float) -> tuple[Factorization, float]:
    """B as Omega R^H Q^H, with a Q of w columns, and the norm of the rest ``T[w:, w:]``."""
    (short, long), tall, B = sorted(A.shape), A.shape[0] > A.shape[1], A.a
    Y, floor = arrays.workspace(long, short, A.dtype), _REST_FOR_RANK * A.threshold.lower
    omega = mixing.draw(short, A.dtype, checks.generator(A.seed))
    with A.flushed():
        if A.weights is not None:
            B = A.copy_into(Y if tall else Y.T)
        omega.sketch(B.T if tall else B, Y, conjugate=not tall)
        levels = (level / _MARGIN, floor * _MARGIN) if level else (0.0, 0.0)
        Q, width, rest = householder.qr_until(Y, *levels)
    if A.dtype.kind == "c":  # all but the reflectors, so that R^H and the rest's adjoint are views
        for j in range(short):
            column = Y[: j + 1 if j < width else long, j]
            np.conjugate(column, out=column)
    ones = np.ones(short, Y.real.dtype)
    left = Implicit(short, [omega], ones, A.dtype)
    return Factorization(NUMPY, left, Y.T, Implicit(long, [Q], ones[:width], A.dtype)), rest


def _proved_norm(A: Problem, f: Factorization, wanted: float) -> float:
    """A bound on the 2-norm of the rest, below `wanted` if it can be.

    It is inf unless the rest is at least far below the cutoff.
    """
    w = f.right.width
    rest = proof.of_matrix(NUMPY, f.T[w:, w:], A.seed)
    is_below = rest.is_below(wanted) or rest.is_below(_REST_FOR_RANK * A.threshold.lower)
    return rest.upper if is_below else math.inf


def _separated(f: Factorization, rest: float, negligible: float, cutoff: float) -> Factorization:
    """Separate the leading triangle from a rest that is far below the cutoff, but not negligible.

    Noise in the data leaves such a floor. Each step divides its effect on the values that are
    kept by the ratio of the cutoff to its 2-norm.
    """
    L, w = f.T, f.right.width
    blocks, effect = split.Blocks(NUMPY, L[:w, :w], L[w:, :w], L[w:, w:]), rest
    while effect > negligible:
        blocks, effect = blocks.stepped("never"), effect * rest / cutoff
    left, right = blocks.bases(dataclasses.replace(f, right=f.right.completed()))
    if blocks.adjoint:
        return Factorization(NUMPY, _leading(right, w), blocks.T.conj().T, _leading(left, w))
    return Factorization(NUMPY, _leading(left, w), blocks.T, _leading(right, w))


def _leading(basis: Basis, width: int) -> Implicit:
    assert isinstance(basis, Implicit)
    return Implicit(basis.rows, basis.transforms, basis.signs[:width], basis.dtype)


def _power_steps(A: Problem) -> float:
    """A lower bound on sigma_1 from one vector. It is rarely below half of it."""
    x, length = proof.probes(min(A.shape), A.seed, A.dtype)[:, :1], 0.0
    there, back = [A.multiply, A.adjoint_multiply][:: 1 if A.shape[0] >= A.shape[1] else -1]
    for product in there, back, there:
        length = arrays.norm(x := product(x / (arrays.norm(x) or 1.0)))
    return length


def _threshold(A: Problem, L: NDArray) -> proof.Threshold:
    """The cutoff, with any further work on sigma_1 done on L's first columns in single precision.

    A flat top of the spectrum can need dozens of products, and these cost far less than A's.
    """
    norm, largest = A.norm(), A.threshold.largest
    single, rest, width = np.dtype("F" if A.dtype.kind == "c" else "f"), 1.0, 0
    for columns in tiling.by_width(L.shape[1], _NORM_COLUMNS):
        if rest > (_REST_FOR_NORM * largest.lower / norm) ** 2:
            top, below = np.tril(L[columns, columns]), L[columns.stop :, columns]
            rest -= (arrays.norm(top) / norm) ** 2 + (arrays.norm(below) / norm) ** 2
            width = columns.stop
    unit = functools.cache(lambda: arrays.lower_triangle(L[:, :width], single, 1 / norm))

    def product(x: NDArray, adjoint: bool) -> NDArray:
        with subnormals.flushed():
            image = (arrays.adjoint_matmul if adjoint else arrays.matmul)(unit(), x.astype(single))
        return image.astype(A.dtype) * norm

    maps = functools.partial(product, adjoint=False), functools.partial(product, adjoint=True)
    bounds = proof.NormBounds(NUMPY, maps, width, A.dtype, A.seed, (largest.lower, largest.upper))
    return proof.Threshold(A.cutoff, bounds, A.seed)


def factor_by_products(A: Problem) -> Solver:
    """The same for a matrix on a device or a cluster, from its full factorization."""
    rng = checks.generator(A.seed)
    operator = select.operator(A.a, Options(rng, check_finite=False))
    found = split.of_factorization(routes.qlp(operator, Request(rng)), A.cutoff)
    return Solver(found.rank) if A.job == "rank" else found.solver
