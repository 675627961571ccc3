"""Refusing work that cannot fit, before any of it starts."""

import mmap
import operator
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from randqlp.exceptions import TooLargeError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")

# Requests below this go unchecked: reading the limits would cost more than the work.
_ALWAYS_FITS = 2**26

#: The address space that one more thread can take: a stack, an arena of malloc (128 MiB as it is
#: made), and a buffer of up to 128 MiB in each of two BLAS libraries. OpenBLAS hangs or ends the
#: process if it cannot have its buffer.
THREAD_ADDRESSES = 2**29


def capacity() -> int:
    """The most bytes that this process can hope for: RAM, or a lower limit set on it."""
    if sys.platform == "win32":
        return _windows_memory()
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_address_caps()]
    for text in map(_read, _cgroup_limits()):
        if text.strip().isdecimal():
            limits.append(int(text))
    return min(limits)


def _address_caps() -> list[int]:
    """The caps on the whole address space, and on its data."""
    if sys.platform == "win32":
        return [sys.maxsize] * 2
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [cap if cap > 0 else sys.maxsize for cap in caps]


def _read(path: Path) -> str:
    """The text of one of Linux's files, or none if it cannot be read."""
    try:
        return path.read_text()
    except OSError as error:
        if error.errno is None:  # not from the system: it is a program's TimeoutError
            raise
        return ""


def has_addresses(count: int) -> bool:
    """Whether those caps allow `count` more bytes. Without a cap, this takes a microsecond."""
    return min(_address_caps()) == sys.maxsize or count <= unused_addresses()


def unused_addresses() -> int:
    """The bytes that those caps still allow. Only Linux says how many are taken already."""
    pages = _read(Path("/proc/self/statm")).split()
    if not pages:
        return min(_address_caps())
    taken = (int(pages[field]) * mmap.PAGESIZE for field in (0, 5))
    return max(min(map(operator.sub, _address_caps(), taken)), 0)


def _cgroup_limits() -> Iterator[Path]:
    """The files that may hold a limit: of this process's group, and of each group above it."""
    lines = _read(_MEMBERSHIP).splitlines()
    for line in ["0::/", "0:memory:/", *lines]:
        controllers, _, path = line.partition(":")[2].partition(":")
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            if not controllers:
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def _windows_memory() -> int:
    import ctypes

    kilobytes = ctypes.c_ulonglong()
    kernel = getattr(ctypes, "windll").kernel32  # noqa: B009  (typed on Windows only)
    known = kernel.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
    return kilobytes.value * 1024 if known else sys.maxsize


def format_bytes(count: float) -> str:
    """A size such as ``'7.5 GB'``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def for_dense_work(shape: tuple[int, int], itemsize: int) -> int:
    """The least bytes that a dense matrix and its full factorization take."""
    m, n = map(int, shape)
    return (m * n + 2 * min(m, n) ** 2) * itemsize


def fits(count: int) -> bool:
    """Whether `count` bytes can be held."""
    return count <= _ALWAYS_FITS or count <= capacity()


def require(count: int, what: str, remedy: str) -> None:
    """Raise unless `count` bytes can be held."""
    if not fits(count):
        raise TooLargeError(
            f"{what} needs about {format_bytes(count)} of memory, and there is "
            f"{format_bytes(capacity())}. {remedy}"
        )
