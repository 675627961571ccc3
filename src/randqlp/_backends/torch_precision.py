"""Holding PyTorch's matrix products at the full precision of their type."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import torch

from randqlp._support import interrupts


class _FullPrecision:
    """Turns TF32 and bfloat16 products off. That is global, so the last caller out restores it.

    From version 2.9, PyTorch has two interfaces to these settings, and reading the older raises an
    error while they disagree. The steps here keep them in agreement, for the sake of other threads.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo: list[Callable[[], None]] = []

    @property
    def is_needed(self) -> bool:
        return bool(self._undo or _lowered() or _older_setting() != "highest")

    def __enter__(self) -> None:
        with interrupts.holding(self._lock):
            self._holders += 1
            level = _older_setting()
            for owner, value in _lowered():
                if owner is not torch.backends.cuda.matmul or level == "highest":
                    self._undo.append(functools.partial(_put_back, owner, value))
                    owner.fp32_precision = "ieee"
            if level != "highest":
                self._undo.append(functools.partial(_put_back_older, level))
                torch.backends.cuda.matmul.allow_tf32 = False

    def __exit__(self, *_: object) -> None:
        with interrupts.holding(self._lock):
            self._holders -= 1
            while self._undo and not self._holders:
                self._undo.pop()()


def _lowered() -> list[tuple[Any, str]]:
    """The newer settings that are below full precision, with their values."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    owners = torch.backends.mkldnn.matmul, torch.backends.cuda.matmul
    return [(x, x.fp32_precision) for x in owners if x.fp32_precision not in ("none", "ieee")]


def _older_setting() -> str:
    """The level of the older interface. It is "highest" if the program uses only the newer."""
    with contextlib.suppress(RuntimeError):
        return str(torch.get_float32_matmul_precision())
    with contextlib.suppress(RuntimeError):  # the program has mixed the two itself
        return "high" if torch.backends.cuda.matmul.allow_tf32 else "highest"
    return "highest"


def _put_back(owner: Any, value: str) -> None:
    owner.fp32_precision = "none"  # a value that was inherited must be so again
    if owner.fp32_precision != value:
        owner.fp32_precision = value


def _put_back_older(level: str) -> None:
    if level == "high":
        torch.backends.cuda.matmul.allow_tf32 = True
    else:
        torch.set_float32_matmul_precision(level)


FULL_PRECISION = _FullPrecision()
