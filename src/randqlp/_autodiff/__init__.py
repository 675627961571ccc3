"""Derivatives, in PyTorch and JAX.

A result is computed from constants, by any method. It then takes the derivatives of a short
formula that equals it near the input, and in which nothing singular is ever factored.
"""
