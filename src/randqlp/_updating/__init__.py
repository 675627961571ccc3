"""Factorizations that gain rows."""
