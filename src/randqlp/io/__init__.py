"""Reading a matrix from a file, in the form that people have it in."""

from randqlp.io._read import read_matrix

__all__ = ["read_matrix"]
