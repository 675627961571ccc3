"""Reading a matrix from a file, in the form that people have it in."""

from randqlp.io._public import Table, read_matrix, read_table

__all__ = ["Table", "read_matrix", "read_table"]
