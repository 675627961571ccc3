"""Flushing subnormal numbers to zero while a well-scaled matrix is factored.

Exactly rank-deficient and steeply graded matrices breed subnormals, which x86 processors
handle up to a hundred times more slowly. Beside a norm near one they are far below
rounding error. The mode belongs to the calling thread and to threads that it starts.
"""

import ctypes
import functools
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from randqlp._kernels import blas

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


@contextmanager
def flushed() -> Iterator[None]:
    """Treat subnormals as zero inside the block, on platforms where that is known to work."""
    libm, saved = _libm(), _Environment()
    # A BLAS that starts threads of its own in the block would keep the mode in them.
    if libm is None or not blas.is_controlled() or libm.fegetenv(saved) != 0:
        yield
        return
    flushing = _Environment(*saved)
    flushing[7] |= _FLUSH_TO_ZERO_AND_DENORMALS_ARE_ZERO
    with blas.serial():
        try:
            libm.fesetenv(flushing)
            yield
        finally:
            libm.fesetenv(saved)
