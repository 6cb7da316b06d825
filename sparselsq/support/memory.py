"""How much memory there is, and the refusal of work that needs more."""

from pathlib import Path

import psutil

from ..errors import MemoryLimitError

_ALWAYS_FITS = 64 << 20  # bytes; below this, asking the system costs more than it can save
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes that this process can still take, within the limits of its container and its address space."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for name in _CONTAINER_LIMITS:
        try:
            room.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):  # no container, or the word "max"
            continue
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        room.append(limit - used.vms)
    return max(0, int(min(room)))


def require(needed: float, what: str, remedy: str) -> None:
    """Raise MemoryLimitError if `what` needs more bytes than are available."""
    if needed > _ALWAYS_FITS and needed > (room := available()):
        raise MemoryLimitError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB are available. {remedy}",
            int(needed),
            room,
        )
