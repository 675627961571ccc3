"""Subspace iteration. A rule says how wide it works, and when it stops."""

import functools
from abc import ABC, abstractmethod

from randqlp._operators.base import Operator, Residual
from randqlp._qlp import algorithm1, convergence, request, truncation, widths
from randqlp._qlp.record import Factorization
from randqlp._qlp.request import Request
from randqlp._support.types import Array


class Rule(ABC):
    """A stopping rule."""

    #: The width of the first round, and the columns that a given Omega must have.
    width: int
    least = 1

    def __init__(self, A: Operator, request: Request) -> None:
        self.A, self.request, self.history = A, request, convergence.History(A)
        self.power_iterations = request.power_iterations or 0  #: on columns that are new

    @functools.cached_property
    def sketch(self) -> request.Sketch:
        return self.request.open_sketch(self.A, self.least)

    @abstractmethod
    def judge(self, f: Factorization) -> Factorization | int:
        """The result; or else the width of the next round."""

    @abstractmethod
    def cut(self, f: Factorization, rest: Residual | None = None) -> Factorization:
        """The result, from a wider factorization whose error is `rest`, or from a full one."""


def run(A: Operator, request: Request, rule: Rule) -> Factorization | None:
    """Repeat Algorithm 1, each time from the P that it last gave.

    None means that the width came so near min(m, n) that the full factorization is cheaper.
    """
    backend, width, held = A.backend, rule.width, 0
    kept: list[Array] = []
    while True:
        if width <= held:
            f = algorithm1.from_basis(A, *kept)
        elif widths.nearly_full(A, width, request) and A.costs.copy_is_cheap:
            return None
        else:
            width = min(A.shape) if widths.nearly_full(A, width, request) else width
            A.require_room(width)
            width = min(width, rule.sketch.limit)
            Y = rule.sketch.take(width - held)
            Y = backend.join([*kept, Y]) if kept else Y
            # On a device, LU stands in for a QR unless the answer must be exact or judged.
            orthonormal = request.tol is not None or width == min(A.shape)
            f = algorithm1.from_sketch(A, Y, rule.power_iterations, orthonormal=orthonormal)
        if isinstance(verdict := rule.judge(f), Factorization):
            return verdict
        width, held, kept = verdict, min(verdict, f.right.width), [f.right.matrix()]
        if held < f.right.width:
            V = truncation.small_svd(backend, f.local_T)[2]
            kept = [f.right.apply(V[:, :held])]
        del f  # so that only one long block is held at a time
