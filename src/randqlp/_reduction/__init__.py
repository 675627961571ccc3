"""The one idea: reduce a matrix to a small factor, and give that to LAPACK."""
