"""Which methods are worth trying, from the shape and type of a matrix and what is wanted of it.

A matrix and its transpose have the same methods.
"""

import contextvars
import itertools
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from randqlp._kernels import band, blas, scheduler, tiling
from randqlp._reduction import costs
from randqlp._reduction.jobs import Job, Method
from randqlp._reduction.shapes import is_tall_skinny, is_very_tall
from randqlp._support.tuning import tuning
from randqlp._support.types import DType

_SVD_JOBS = Job.VALUES, Job.LEAST_SQUARES, Job.RIGHT_VECTORS, Job.VECTORS, Job.SIGNED_VECTORS

#: Set while a hook is tested, so that a small matrix takes the methods of a large one.
is_probing = contextvars.ContextVar("is_probing", default=False)


def is_clear(gain: float) -> bool:
    """Whether `accelerate` takes a method that is expected to be this many times as fast."""
    return is_probing.get() or gain >= tuning.least_gain


class Plan(NamedTuple):
    shape: tuple[int, int]

    #: The type of the result. The work may be in a higher precision.
    dtype: DType

    job: Job

    #: In the order in which to try them. If none succeeds, LAPACK gets the matrix as it is.
    methods: tuple[Method, ...]

    #: The memory order for a basis that is written afresh, if it is not to follow the matrix's.
    order: Literal["C", "F"] | None = None

    #: What is known of the entries may divide each expected gain by this.
    handicap: float = 1.0

    def gains(self, working: DType, methods: Iterable[Method]) -> dict[Method, float]:
        """LAPACK's expected time over that of each method, if both are asked for this precision."""
        lapack = costs.Lapack(blas.is_openblas(), scheduler.limit() > 1)
        call = self.shape, working, self.job, lapack
        theirs = costs.of_lapack(*call) / self.handicap
        return {method: theirs / costs.of_method(*call, method) for method in methods}

    def _clear_gains(self, working: DType, methods: Iterable[Method]) -> list[Method]:
        return [method for method, gain in self.gains(working, methods).items() if is_clear(gain)]

    def is_clear_gain(self, method: Method, working: DType) -> bool:
        return bool(self._clear_gains(working, [method]))

    def with_clear_gain(self, working: DType) -> "Plan":
        """Without the methods that may be no faster than LAPACK, for `accelerate`."""
        kept = self._clear_gains(working, self.methods)
        # Two passes include the first, which may be a clear gain by itself.
        if Method.CHOLESKY_QR2 in self.methods and Method.CHOLESKY_QR2 not in kept:
            kept = self._clear_gains(working, [Method.CHOLESKY_QR]) + kept
        return self.only(*kept)

    def only(self, *methods: Method) -> "Plan":
        return self._replace(methods=methods)


def plan(shape: tuple[int, ...], dtype: DType, job: Job) -> Plan:
    """For a matrix, or for each matrix of a stack."""
    n, m = sorted(shape[-2:])

    def cost(method: Method) -> float:
        return costs.of_method((m, n), dtype, job, costs.Lapack(), method)

    methods = []
    # On a less tall matrix, the solvers' own QLP is faster.
    is_skinny = is_very_tall(shape) if job in (Job.RANK, Job.SOLVE) else is_tall_skinny(shape)
    if is_skinny:
        is_sketched = n >= tuning.tall_sketch_order and m * n * n >= tuning.tall_sketch_flops
        rival = Method.SKETCH if is_sketched else Method.HOUSEHOLDER
        takes_two = cost(Method.CHOLESKY_QR2) < cost(rival)
        methods.append(Method.CHOLESKY_QR2 if takes_two else Method.CHOLESKY_QR)
        if is_sketched:
            methods.append(Method.SKETCH)
    if job not in _SVD_JOBS:
        return Plan((shape[-2], shape[-1]), dtype, job, tuple(methods))
    if job is not Job.SIGNED_VECTORS and n >= tuning.gram_order and m * n >= tuning.tall_entries:
        # Without U, it takes no more flops than one pass of CholeskyQR, and suits more matrices.
        faster = itertools.takewhile(lambda method: cost(method) < cost(Method.GRAM), methods)
        methods.insert(len([*faster]) if job.forms_basis else 0, Method.GRAM)
    # A taller matrix gets a tree of QRs, which cannot stop early.
    can_stop = n >= tuning.early_stop_order and m < 2 * tiling.leaf_rows(n)
    if can_stop and job is not Job.RIGHT_VECTORS:
        methods.insert(len(methods) if is_skinny else 0, Method.EARLY_STOP)
    if job is Job.RIGHT_VECTORS or band.gains_from_our_qr(m, n):
        methods.append(Method.HOUSEHOLDER)
    return Plan((shape[-2], shape[-1]), dtype, job, tuple(methods))


def on_device(shape: tuple[int, ...], dtype: DType, job: Job) -> Plan:
    """A device's products cost little beside its QR and its SVD, so this needs no model."""
    n, m = sorted(shape)
    methods: tuple[Method, ...] = ()
    if m >= tuning.device_tall_ratio * n and m * n * n >= tuning.device_tall_flops:
        methods = Method.CHOLESKY_QR2, Method.SKETCH
    elif job in _SVD_JOBS and n >= tuning.early_stop_order:
        methods = (Method.EARLY_STOP,)
    return Plan((shape[0], shape[1]), dtype, job, methods)


def is_reducible(shape: tuple[int, ...]) -> bool:
    """Whether `linalg.svd` of such a matrix tries anything but LAPACK."""
    return 0 not in shape and bool(plan(shape, np.dtype(float), Job.SIGNED_VECTORS).methods)
