"""The jobs for a sparse matrix that stays sparse: the rank, the null space and least squares."""

from typing import Any

from randqlp._backends.numpy import NUMPY
from randqlp._solvers import sparse_or_dense
from randqlp._solvers.cutoff import Cutoff
from randqlp._solvers.least_squares.equilibration import Solution
from randqlp._support.types import NDArray
from randqlp.linalg._jobs.base import Jobs, LeastSquares, Question
from randqlp.linalg._jobs.dense import DenseJobs


class SparseJobs(Jobs):
    """Each falls back to a dense copy, if it must and that fits."""

    def _answer_at_once(self, question: Question, a: Any, cutoff: Cutoff) -> tuple[Any, Any]:
        def of_sparse() -> tuple[Any, Any]:
            if question.job == "rank":
                return None, sparse_or_dense.rank(a, cutoff, question.seed)
            return sparse_or_dense.null_space(a, cutoff, question.seed)

        def of_dense(copy: NDArray) -> tuple[Any, Any]:
            return DenseJobs(NUMPY).answer(question.job, copy, *cutoff, question.seed)

        return sparse_or_dense.or_dense(a, of_sparse, of_dense)

    def _solution(self, how: LeastSquares, a: Any, b: NDArray) -> Solution:
        return sparse_or_dense.solve(a, b, how.cutoff, how.dtype, how.seed)
