"""Which reductions are worth trying, from the shape of a matrix and from what is wanted of it.

This is where "small" and "tall-skinny" are defined. The numbers are in `_support/tuning.py`. A
matrix and its transpose have the same plan.
"""

import enum
import math
from typing import NamedTuple

from randqlp._kernels import band, tiling
from randqlp._support.tuning import tuning


class Job(enum.Enum):
    """What the small factor is for."""

    VALUES = "the singular values"
    RIGHT_VECTORS = "those, and the singular vectors of the short side"
    VECTORS = "the thin SVD"
    QLP = "the full QLP"
    QR = "the thin QR"
    TRIANGLE = "its R alone"
    RANK = "the rank"
    SOLVE = "a solution, a subspace or the pseudoinverse"

    @property
    def needs_basis(self) -> bool:
        """Whether Q is wanted. Without it, nothing as large as the matrix need be kept."""
        return self in (Job.VECTORS, Job.QLP, Job.QR, Job.SOLVE)

    @property
    def needs_every_row(self) -> bool:
        """Whether R must be square at any rank, so that its diagonal marks dependent columns."""
        return self in (Job.QR, Job.TRIANGLE)


class Method(enum.Enum):
    """The reductions of `reduce.py`."""

    CHOLESKY_QR = "CholeskyQR, with a sketch as preconditioner if need be"
    EARLY_STOP = "a QLP that stops at the numerical rank"
    HOUSEHOLDER = "Householder QR"


class Plan(NamedTuple):
    job: Job

    #: In the order in which to try them. If none succeeds, LAPACK gets the matrix as it is.
    methods: tuple[Method, ...]

    def with_clear_gain(self) -> "Plan":
        """Without the methods that are only a little faster than LAPACK, for `accelerate`.

        Our Householder QR is clearly faster than LAPACK's own only on a tall-skinny matrix.
        """
        if Method.CHOLESKY_QR in self.methods:
            return self
        methods = tuple(method for method in self.methods if method is not Method.HOUSEHOLDER)
        return Plan(self.job, methods)


def plan(shape: tuple[int, ...], job: Job) -> Plan:
    """For an m x n matrix with m >= n, or for each such matrix of a stack."""
    n, m = sorted(shape[-2:])
    methods = []
    if job in (Job.RANK, Job.SOLVE):
        # On a less tall matrix, the solvers' own QLP is faster.
        if is_tall_skinny(shape) and m >= tuning.very_tall_ratio * n:
            methods.append(Method.CHOLESKY_QR)
    elif is_tall_skinny(shape):
        methods.append(Method.CHOLESKY_QR)
    if job in (Job.VALUES, Job.VECTORS):
        # A taller matrix gets a tree of QRs, which cannot stop early.
        if n >= tuning.early_stop_order and m < 2 * tiling.leaf_rows(n):
            methods.append(Method.EARLY_STOP)
        if band.gains_from_our_qr(m, n):
            methods.append(Method.HOUSEHOLDER)
    if job is Job.RIGHT_VECTORS:
        methods.append(Method.HOUSEHOLDER)
    return Plan(job, tuple(methods))


def is_reducible(shape: tuple[int, ...]) -> bool:
    """Whether the SVD of such a matrix tries anything but LAPACK."""
    return bool(plan(shape, Job.VECTORS).methods)


def is_tall_skinny(shape: tuple[int, ...]) -> bool:
    """Whether the matrix or its transpose is."""
    n, m = sorted(shape[-2:])
    return m >= tuning.tall_ratio * n and m * n >= tuning.tall_entries


def qr_is_faster(shape: tuple[int, ...]) -> bool:
    """Whether the thin QR of an m x n matrix beats LAPACK's at any condition number.

    That is where a sketch can step in, so that a failed pass of CholeskyQR wastes nothing.
    """
    m, n = shape
    is_sketched = n >= tuning.tall_sketch_order and m * n * n >= tuning.tall_sketch_flops
    return is_sketched and is_tall_skinny(shape) and m >= tuning.very_tall_ratio * n


def has_square_factor(shape: tuple[int, ...]) -> bool:
    """Whether the square Q or U of such a matrix is faster to form by one product."""
    if len(shape) != 2:
        return False
    n, m = sorted(shape)
    return n >= 2 and m >= tuning.tall_ratio * n and m * m * n >= tuning.square_factor_flops


def is_small(shape: tuple[int, ...], job: Job) -> bool:
    """Whether LAPACK is done with the matrix before any other method would be under way."""
    n, m = sorted(shape)
    most_flops = tuning.small_solver_flops if job is Job.SOLVE else tuning.small_flops
    return m * n < tuning.tall_entries and m * n * n <= most_flops


def is_large(shape: tuple[int, ...], share: float = 1.0) -> bool:
    """Whether this `share` of LAPACK's time outweighs the overhead of `accelerate`."""
    if len(shape) < 2 or 0 in shape:
        return False
    m, n = shape[-2:]
    flops = m * n * (min(m, n) + tuning.lapack_entry_cost) + tuning.lapack_call_cost
    return share * math.prod(shape[:-2]) * flops >= tuning.accelerated_flops
