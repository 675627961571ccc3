"""The ways to a factorization. Each sees the matrix only through its backend."""
