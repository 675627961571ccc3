"""The solver for sparse matrices with few small singular values."""
