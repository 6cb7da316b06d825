"""How many cores the process may use, and holding the BLAS and OpenMP thread pools at one thread during a solve."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from typing import Any

import numpy as np
import psutil
from threadpoolctl import ThreadpoolController

from . import cgroups, forking

_QUOTA_FILES = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")  # quota and period, in version 2 or in version 1
_BLAS_USERS = ("scipy.linalg", "sksparse.cholmod", "sparseqr")


def available_cores() -> int:
    """The fewest that the process's affinity, its control groups and OMP_NUM_THREADS allow."""
    limits = [_affinity()]
    if (given := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdecimal() and int(given):
        limits.append(int(given))
    return max(1, min([*limits, *_quotas(int(time.monotonic()))]))


@lru_cache(maxsize=1)
def _quotas(second: int) -> list[int]:
    """Those of the control groups. They are read at most once a `second`: that takes a twentieth of a time step."""
    limits = []
    for folder in cgroups.folders("cpu"):
        words = " ".join(cgroups.read(folder / name) for name in _QUOTA_FILES).split()
        if len(words) == 2 and all(word.isdecimal() for word in words):  # otherwise it is "max" or -1
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return limits


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return len(psutil.Process().cpu_affinity()) if hasattr(psutil.Process, "cpu_affinity") else os.cpu_count() or 1


def loaded_libraries() -> tuple[bool, ...]:
    """Which of the modules that bring a BLAS have been imported."""
    return tuple(map(sys.modules.__contains__, _BLAS_USERS))


@cache
def _pools(loaded: tuple[bool, ...]) -> list[Any]:
    """The process's thread pools. Finding them takes milliseconds, so it is repeated only if `loaded` changes."""
    with forking.postponed():  # the search holds locks of threadpoolctl, and of the system's loader
        return ThreadpoolController().lib_controllers


@cache
def _shared_setter(pool: Any) -> Callable[[int], object]:
    """The function that sets a thread count for the whole process.

    From version 3.8, threadpoolctl gives OpenBLAS to the first thread that sets its count, and ignores all others while
    that one lives. Through it, the last solve to end could not restore the count, nor could the caller's other threads
    set it afterwards. So OpenBLAS is called directly.
    """
    if pool.internal_api != "openblas":
        return pool.set_num_threads
    getter = next(name for name in pool.check_symbols if hasattr(pool.dynlib, name))
    return getattr(pool.dynlib, getter.replace("_get_", "_set_"))


class _SharedCounts:
    """Holds process-wide thread counts at one. The first caller lowers them and the last to leave restores them.

    `forking.postponed` is its lock, so that a child never finds a count lowered without the record of what it was.
    """

    def __init__(self) -> None:
        self._users = 0
        self._saved: dict[str, tuple[Any, int]] = {}

    def lower(self, pool: Any, undo: ExitStack) -> int:
        """Returns the count that the pool had before any solve lowered it."""
        with forking.postponed():
            self._users += 1
            undo.callback(self._leave)
            if pool.filepath not in self._saved:
                self._saved[pool.filepath] = pool, pool.num_threads
                _shared_setter(pool)(1)
            return self._saved[pool.filepath][1]

    def after_fork(self) -> None:
        """The solves of the parent's other threads do not exist in the child, and would never restore the counts."""
        self._users = 1
        self._leave()

    def _leave(self) -> None:
        with forking.postponed():
            self._users = max(0, self._users - 1)
            while self._saved and not self._users:
                pool, count = self._saved.popitem()[1]
                _shared_setter(pool)(count)


_shared_counts = _SharedCounts()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_counts.after_fork)


def _hold_at_one_thread(pool: Any, undo: ExitStack) -> int:
    """Returns the caller's count. MKL and an OpenBLAS on OpenMP have one for each thread, which only it can restore."""
    library = pool.dynlib
    if pool.internal_api == "mkl":
        before = pool.num_threads
        undo.callback(library.MKL_Set_Num_Threads_Local, library.MKL_Set_Num_Threads_Local(1))
    elif (
        pool.internal_api == "openblas" and pool.threading_layer == "openmp" and hasattr(library, "omp_set_num_threads")
    ):
        undo.callback(library.omp_set_num_threads, before := library.omp_get_max_threads())
        library.omp_set_num_threads(1)
    else:
        before = _shared_counts.lower(pool, undo)
    return before


def _switch_off_openmp(pools: list[Any], undo: ExitStack) -> None:
    for library in (pool.dynlib for pool in pools if pool.user_api == "openmp"):
        # Some runtimes share this setting among threads. A 0 may then be another solve's, and must not be put back.
        if hasattr(library, "omp_set_max_active_levels") and (levels := library.omp_get_max_active_levels()):
            undo.callback(library.omp_set_max_active_levels, levels)
            library.omp_set_max_active_levels(0)


@contextmanager
def serial_openmp() -> Iterator[None]:
    """Leave the cores to the BLAS, by switching off OpenMP's parallel regions unless the BLAS runs on them."""
    pools = _pools(loaded_libraries())
    with ExitStack() as undo:
        if not any(getattr(pool, "threading_layer", "") == "openmp" for pool in pools):
            _switch_off_openmp(pools, undo)
        yield


@contextmanager
def serial_blas() -> Iterator[int]:
    """Keep library threads from fighting with ours over the cores. Yields the caller's limit on the BLAS's threads.

    CHOLMOD asks OpenMP for four threads whatever the machine has, so its parallel regions are switched off.
    A BLAS built on OpenMP must then run on one thread too. NumPy's floating-point warnings are silenced as well:
    a factor that has broken down is caught by the checks that follow it.
    """
    pools = _pools(loaded_libraries())
    blas = [pool for pool in pools if pool.user_api == "blas"]
    with ExitStack() as undo, np.errstate(all="ignore"):
        # A BLAS that was built without threads says nothing of the caller's wishes.
        counts = [
            _hold_at_one_thread(pool, undo) for pool in blas if getattr(pool, "threading_layer", "") != "disabled"
        ]
        _switch_off_openmp(pools, undo)
        yield min(counts, default=sys.maxsize)
