"""What all stored orthogonal matrices have in common."""

from typing import Protocol

from randqlp._support.types import NDArray


class Transform(Protocol):
    """A square orthogonal or unitary matrix that is applied, not formed."""

    @property
    def size(self) -> int: ...

    def apply(self, c: NDArray, *, adjoint: bool = False, first: int | None = None) -> None:
        """Multiply the column-major `c` from the left, in place.

        `first` promises that column j of `c` is zero below row ``first + j``, as columns
        of the identity are. Reflectors that would meet only zeros are then skipped.
        """
