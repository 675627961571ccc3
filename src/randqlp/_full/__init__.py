"""The full factorization."""
