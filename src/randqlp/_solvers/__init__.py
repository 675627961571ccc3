"""The rank, the subspaces and least squares: one pipeline, and a file for each factorization."""
