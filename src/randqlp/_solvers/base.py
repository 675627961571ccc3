"""What every factorization provides once it has found the rank."""

from typing import Any

from randqlp._support.types import Array


class Solver:
    """The truncated SVD of a matrix or a stack, without the singular vectors themselves.

    A solver need only be able to do the job that it was made for. This one knows just the rank.
    """

    #: Whether the part of A that is kept is so well conditioned, or is factored so exactly,
    #: that refinement gives an accurate solution however much its rows differ in size.
    tolerates_heavy_rows = False

    #: The steps of iterative refinement that `solve` needs after it.
    refinements = 1

    def __init__(self, rank: Any) -> None:
        self.rank = rank

    def solve(self, b: Array) -> Array:
        """The least-squares solution of least norm, for each column of `b`."""
        raise NotImplementedError

    def pinv(self) -> Array:
        raise NotImplementedError

    def column_space(self) -> Array:
        raise NotImplementedError

    def row_space(self) -> Array:
        raise NotImplementedError

    def null_space(self) -> Array:
        raise NotImplementedError

    def padded_row_space(self) -> tuple[Array, Array | None]:
        """For a stack whose ranks differ: the bases padded with zeros, and the columns in use."""
        return self.row_space(), None
