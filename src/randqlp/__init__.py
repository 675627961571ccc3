"""Rank, subspaces, least squares and low-rank approximation, faster than through the SVD."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from randqlp._api import qlp, svd
from randqlp._result.qlp import QLP, load

if TYPE_CHECKING:
    from randqlp import baselines, bounds, estimators, gallery, io, linalg, plot  # noqa: F401

__version__ = "0.1.0"
__all__ = ["QLP", "load", "qlp", "svd"]

_SUBMODULES = ("baselines", "bounds", "estimators", "gallery", "io", "linalg", "plot")


def __getattr__(name: str) -> ModuleType:
    """Import a public submodule on first use, so that ``import randqlp`` stays light."""
    if name in _SUBMODULES:
        return importlib.import_module(f"randqlp.{name}")
    raise AttributeError(f"module 'randqlp' has no attribute {name!r}")
