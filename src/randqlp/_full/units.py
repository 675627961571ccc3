"""Pickles of the second release name this module."""

from randqlp._support.warn import UnitsWarning

__all__ = ["UnitsWarning"]
