"""The record of a factorization, and all that is read from it."""
