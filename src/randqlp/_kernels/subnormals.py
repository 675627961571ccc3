"""Flushing subnormal numbers to zero while a well-scaled matrix is factored.

Exactly rank-deficient and steeply graded matrices breed subnormals, which x86 processors
handle up to a hundred times more slowly. Beside a norm near one they are far below
rounding error. The mode belongs to a thread, and the scheduler hands it on to its helpers.
"""

import ctypes
import functools
import math
import platform
import sys
import threading
from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from randqlp._kernels import blas
from randqlp._support import interrupts
from randqlp._support.tuning import tuning

# On x86-64 Linux, fenv_t is eight 32-bit words and the last is the MXCSR register.
_Environment = ctypes.c_uint32 * 8

# Its bits "flush to zero", for the results of instructions, and "denormals are zero", for operands.
_RESULTS = 0x8000
_OPERANDS = 0x0040


@functools.cache
def _libm() -> ctypes.CDLL | None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.maxsize < 2**32:
        return None
    try:
        return ctypes.CDLL("libm.so.6")
    except OSError:
        return None


_thread = threading.local()


def current_mode() -> int:
    """The bits that we have set in this thread."""
    return getattr(_thread, "mode", 0)


def is_flushed() -> bool:
    return current_mode() != 0


@interrupts.restoring
def mode(bits: int) -> Generator[None]:
    """Set this thread's mode for the block. A new thread may have inherited any."""
    libm = _libm()
    saved = _Environment()
    if libm is None or libm.fegetenv(saved) != 0:
        yield
        return
    before = current_mode()
    wanted = _Environment(*saved)
    wanted[7] &= ~(_RESULTS | _OPERANDS)
    wanted[7] |= bits
    try:
        _thread.mode = bits
        libm.fesetenv(wanted)
        yield
    finally:
        _thread.mode = before
        libm.fesetenv(saved)


def flushed(entries: float = math.inf, *, widens: bool = False) -> AbstractContextManager[Any]:
    """Treat subnormals as zero inside the block, on platforms where that is known to work.

    It also holds the BLAS at one thread. A matrix of very few `entries` needs neither. If the block
    `widens` single precision to double, only results are flushed: a subnormal single is a normal
    double, and must not be read as zero.
    """
    if entries <= tuning.unflushed_entries or is_flushed():
        return nullcontext()
    return _flushed(_RESULTS if widens else _RESULTS | _OPERANDS)


@interrupts.restoring
def _flushed(bits: int) -> Generator[None]:
    # A BLAS that starts threads of its own in the block would keep the mode in them.
    with blas.serial(), mode(bits) if blas.is_controlled() else nullcontext():
        yield
