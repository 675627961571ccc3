"""What every way of settling a rank provides."""

from abc import ABC, abstractmethod

from randqlp._support.types import Array


class Solver(ABC):
    """The truncated SVD of A, without the singular vectors themselves."""

    @property
    def is_accurate(self) -> bool:
        """Whether A has full rank, and `solve` loses nothing to the scaling of its rows."""
        return False

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """The least-squares solution of least norm, for each column of `b`."""

    @abstractmethod
    def pinv(self) -> Array: ...

    @abstractmethod
    def column_space(self) -> Array: ...

    @abstractmethod
    def row_space(self) -> Array: ...

    @abstractmethod
    def null_space(self) -> Array: ...
