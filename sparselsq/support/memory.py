"""How much memory there is, and the refusal of work that needs more."""

import ctypes
import math
import mmap
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import psutil

from ..errors import MemoryLimitError
from . import cgroups

# Bytes that are taken without asking the system, which reads several files. With less, small problems would pay for
# that. With more, a process near its limit could be killed where it should get MemoryLimitError.
ALWAYS_FITS = 64 << 20
# OpenBLAS maps a buffer of 128 MiB and a little more for each of its threads. If that fails, it tries again for ever.
BLAS_BUFFER = 129 << 20
_HUGE_PAGE = 2 << 20  # bytes; a mapping that is no multiple of it is partly filled in small pages, which is slow


def available() -> int:
    """Bytes that this process can still take, within the limits of its control groups and its address space."""
    return max(0, int(min(psutil.virtual_memory().available, address_space() - BLAS_BUFFER, *_room_in_groups())))


def address_space() -> float:
    """Bytes that this process can still map under `ulimit -v`."""
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        return max(0, limit - process.memory_info().vms)
    return math.inf


def require(needed: float, what: str, remedy: str) -> None:
    """Raise MemoryLimitError if `what` needs more bytes than are available."""
    if needed > ALWAYS_FITS and needed > (room := available()):
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB are available. {remedy}",
            int(needed),
            room,
        )


def require_unknowns(count: int, each: int) -> None:
    """Refuse unknowns that need too much, at `each` bytes. A sparse matrix can have any number of them at no cost."""
    require(count * each, f"A problem with {count:,} unknowns", "Check the size of A, or drop its empty columns.")


def return_freed() -> None:
    """Give freed memory back to the system. The GNU C library keeps it for each thread, where no other can use it."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def workspace(size: int) -> np.ndarray:
    """Room for so many doubles, which goes back to the system when it is freed.

    The GNU C library would keep it at the end of the thread's heap, where even `return_freed` does not reach.
    """
    if sys.platform == "linux" and 8 * size >= _HUGE_PAGE:
        with suppress(AttributeError, OSError):  # there are no huge pages, or no room, which NumPy then reports
            pages = mmap.mmap(-1, _HUGE_PAGE * math.ceil(8 * size / _HUGE_PAGE), mmap.MAP_PRIVATE)
            pages.madvise(mmap.MADV_HUGEPAGE)
            return np.frombuffer(pages, count=size)
    return np.empty(size)


def _room_in_groups() -> Iterator[int]:
    """What each limit leaves. Cached files do not count as used, because the system drops them to make room."""
    own = psutil.Process().memory_info().rss
    for folder in cgroups.folders("memory"):
        for name, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            if (limit := cgroups.read(folder / name)).isdigit():
                counters = dict(line.split() for line in cgroups.read(folder / "memory.stat").splitlines())
                yield int(limit) - max(own, int(counters.get(used, 0)))
