"""Importing optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            f"Install the extra: pip install 'randqlp[{extra}]' "
            f"(in a clone of randqlp: pip install '.[{extra}]')."
        ) from error
