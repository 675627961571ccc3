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
_FLUSH_TO_ZERO_AND_DENORMALS_ARE_ZERO = 0x8040


@functools.cache
def _libm() -> ctypes.CDLL | None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.maxsize < 2**32:
        return None
    try:
        return ctypes.CDLL("libm.so.6")
    except OSError:
        return None


_thread = threading.local()


def is_flushed() -> bool:
    return getattr(_thread, "flushed", False)


@interrupts.restoring
def mode(flush: bool) -> Generator[None]:
    """Set this thread's mode for the block. A new thread may have inherited either one."""
    libm, saved, before = _libm(), _Environment(), is_flushed()
    if libm is None or libm.fegetenv(saved) != 0:
        yield
        return
    wanted = _Environment(*saved)
    wanted[7] &= ~_FLUSH_TO_ZERO_AND_DENORMALS_ARE_ZERO
    wanted[7] |= _FLUSH_TO_ZERO_AND_DENORMALS_ARE_ZERO * flush
    try:
        _thread.flushed = flush
        libm.fesetenv(wanted)
        yield
    finally:
        _thread.flushed = before
        libm.fesetenv(saved)


def flushed(entries: float = math.inf) -> AbstractContextManager[Any]:
    """Treat subnormals as zero inside the block, on platforms where that is known to work.

    It also holds the BLAS at one thread. A matrix of very few `entries` needs neither.
    """
    return nullcontext() if entries <= tuning.unflushed_entries or is_flushed() else _flushed()


@interrupts.restoring
def _flushed() -> Generator[None]:
    # A BLAS that starts threads of its own in the block would keep the mode in them.
    with blas.serial(), mode(True) if blas.is_controlled() else nullcontext():
        yield
