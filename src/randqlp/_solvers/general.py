"""Any matrix, by a QLP that stops once its trailing block S is negligible: the general solver.

B is the wide one of A and A^H. `_qlp/early_stop.py` factors it, and `split` finds the rank of L.
"""

import functools
import math

import numpy as np

from randqlp._backends.implicit import Implicit, identity
from randqlp._backends.numpy import NUMPY
from randqlp._kernels import arrays, subnormals, tiling
from randqlp._operators import select
from randqlp._operators.base import Options
from randqlp._qlp import early_stop
from randqlp._qlp.early_stop import Stopped
from randqlp._qlp.factorization import Factorization
from randqlp._qlp.request import Request
from randqlp._solvers import corrected, norm_bounds, split
from randqlp._solvers.base import Solver, oriented
from randqlp._solvers.blocks import Blocks
from randqlp._solvers.norm_bounds import NormBounds
from randqlp._solvers.problem import Problem
from randqlp._solvers.threshold import Threshold
from randqlp._support import checks
from randqlp._support.tuning import tuning
from randqlp._support.types import NDArray
from randqlp._svd import truncated

#: Dropping S moves the singular values near the cutoff by (||S|| / cutoff)^2 / 2. The rank
#: therefore needs ||S|| <= 0.07 cutoff, which moves them by 0.25%.
FOR_RANK = 0.07

# It turns their vectors by about ||S|| / cutoff. A solution therefore needs ||S|| <= 1e-9 cutoff.
# One that will be rounded to single precision needs no angle below that roundoff.
_FOR_VECTORS = 1e-9

# Roundoff leaves ||S|| at up to 8 eps ||A||_F, so no less is ever asked for.
_REACHABLE = 8

# The QR stops on an estimate of ||S||, which may be low by a factor of 2.
_MARGIN = 2

# Leaving out columns of L whose norm is 0.01 sigma_1 lowers sigma_1 by 0.01^2 / 2 = 0.005%.
_FOR_NORM = 0.01


def is_faster(m: int, n: int) -> bool:
    return m * n * min(m, n) >= tuning.qlp_flops


def rank(A: Problem) -> int:
    threshold = A.threshold(power_steps(A))
    f = _stopped(A, threshold, FOR_RANK * threshold.lower)[0]
    return split.count(split.partition(NUMPY, f.L, _threshold_on(f.L, A, threshold)))


def solver(A: Problem) -> Solver | None:
    """None means that nearly all the values are near the cutoff, so that the SVD is quicker."""
    threshold = A.threshold(power_steps(A))
    tall = A.shape[0] > A.shape[1]
    cutoff = threshold.lower
    angle = max(_FOR_VECTORS, _REACHABLE * A.result_eps)
    negligible = min(FOR_RANK * cutoff, max(angle * cutoff, _REACHABLE * A.eps * A.norm()))
    # `Corrected` leaves an error of (||S|| / cutoff)^2. It is the quicker way to one solution.
    if A.b is None:
        enough = negligible
    else:
        enough = min(FOR_RANK * cutoff, math.sqrt(negligible * cutoff))
    f, trailing = _stopped(A, threshold, enough)
    left = f.omega
    L = f.L
    right = f.Q
    if trailing > enough:
        left, L, right = _separated(f, trailing, negligible, cutoff)
    p = split.partition(NUMPY, L, _threshold_on(L, A, threshold))
    if p.window > tuning.most_window * max(A.shape):
        return None
    truncation = split.truncate(p)
    if trailing > enough:
        return truncation.solver(left, right, adjoint=tall)
    K = truncation.solver(*(identity(size, A.dtype) for size in L.shape))
    if trailing > negligible:
        return oriented(corrected.Corrected(f, K), tall)
    return corrected.Uncorrected(f, K, tall, truncation.solver(left, right, adjoint=tall))


def _stopped(A: Problem, threshold: Threshold, wanted: float) -> tuple[Stopped, float]:
    """The QLP, and a bound on ||S||_2. That is `wanted`, or at the least enough for the rank."""
    short, long = sorted(A.shape)
    tall = A.shape[0] > A.shape[1]
    work = arrays.workspace(long, short, A.dtype)
    most = FOR_RANK * threshold.lower

    def until(negligible: float, floor: float) -> Stopped:
        with A.flushed():
            a = A.a
            if A.weights is not None:
                a = A.copy_into(work if tall else work.T)
            rng = checks.generator(A.seed)
            return early_stop.qlp(a, work, rng, adjoint=tall, negligible=negligible, floor=floor)

    f = until(wanted / _MARGIN, most * _MARGIN)
    if f.trailing_norm <= wanted:
        return f, f.trailing_norm
    trailing = norm_bounds.of_matrix(NUMPY, f.S, A.seed)
    if trailing.is_below(wanted) or trailing.is_below(most):
        return f, trailing.upper
    return until(0.0, 0.0), 0.0  # it stopped too soon, which is rare


def _separated(
    f: Stopped, trailing: float, negligible: float, cutoff: float
) -> tuple[Implicit, NDArray, Implicit]:
    """Q, L and P of width w, where S is far below the cutoff but not negligible.

    Noise in the data leaves such a floor. Each block QR step multiplies its effect on the values
    that are kept by ||S||_2 / cutoff.
    """
    L = f.L
    w = f.width
    blocks = Blocks(NUMPY, L[:w], L[w:], f.S)
    effect = trailing
    while effect > negligible:
        blocks = blocks.stepped("never")
        effect = effect * trailing / cutoff
    if blocks.adjoint:
        rotations = (blocks.right, blocks.left)
    else:
        rotations = (blocks.left, blocks.right)
    left, right = (
        basis.completed().rotated(each).leading(w)
        for basis, each in zip((f.omega, f.Q), rotations, strict=True)
    )
    return left, blocks.T.conj().T if blocks.adjoint else blocks.T, right


def power_steps(A: Problem) -> float:
    """A lower bound on sigma_1 from one vector. It is rarely below half of it."""
    x = norm_bounds.probes(min(A.shape), A.seed, A.dtype)[:, :1]
    length = 0.0
    is_tall = A.shape[0] >= A.shape[1]
    there = A.multiply if is_tall else A.adjoint_multiply
    back = A.adjoint_multiply if is_tall else A.multiply
    for product in there, back, there:
        x = product(x / (arrays.norm(x) or 1.0))
        length = arrays.norm(x)
    return length


def _threshold_on(L: NDArray, A: Problem, threshold: Threshold) -> Threshold:
    """The cutoff, with any further work on sigma_1 done on L's first columns in single precision.

    A flat top of the spectrum can need dozens of products, and these cost far less than A's.
    """
    norm = A.norm()
    largest = threshold.largest
    single = np.dtype("F" if A.dtype.kind == "c" else "f")
    left_out = 1.0
    width = 0
    for columns in tiling.by_width(L.shape[1], tuning.least_tile):
        if left_out > (_FOR_NORM * largest.lower / norm) ** 2:
            top = np.tril(L[columns, columns])
            below = L[columns.stop :, columns]
            left_out -= (arrays.norm(top) / norm) ** 2 + (arrays.norm(below) / norm) ** 2
            width = columns.stop
    unit = functools.cache(lambda: arrays.lower_triangle(L[:, :width], single, 1 / norm))

    def product(x: NDArray, adjoint: bool) -> NDArray:
        with subnormals.flushed():
            image = (arrays.adjoint_matmul if adjoint else arrays.matmul)(unit(), x.astype(single))
        return image.astype(A.dtype) * norm

    maps = functools.partial(product, adjoint=False), functools.partial(product, adjoint=True)
    bounds = NormBounds(NUMPY, maps, width, A.dtype, A.seed, (largest.lower, largest.upper))
    return Threshold(A.cutoff, bounds, A.seed)


def _by_products(A: Problem) -> Factorization:
    rng = checks.generator(A.seed)
    return truncated.factorize(select.operator(A.a, Options(rng, check_finite=False)), Request(rng))


def rank_by_products(A: Problem) -> int:
    """For a matrix on a device or a cluster, from its full factorization."""
    return split.of_factorization(_by_products(A), A.cutoff)[1]


def solver_by_products(A: Problem) -> Solver:
    f = _by_products(A)
    return split.truncate(*split.of_factorization(f, A.cutoff)).solver(f.left, f.right)
