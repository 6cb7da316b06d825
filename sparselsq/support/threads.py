"""Running two jobs side by side, and limiting the BLAS and OpenMP thread pools during a solve."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MIN_PARALLEL_ENTRIES = 400_000  # matrix entries; below this a second thread costs more to start than it saves
_THREADED_BLAS_FLOPS = 1e11  # from this many flops, the frontal matrices are large enough for a threaded BLAS to pay
_BLAS_USERS = ("scipy.linalg", "sksparse.cholmod", "sparseqr")


def both(first: Callable[[], T], second: Callable[[], T], work: float) -> tuple[T, T]:
    """The results of two independent jobs, run side by side if they touch enough entries."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if work < _MIN_PARALLEL_ENTRIES or cores < 2:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:  # not a lasting pool, which would not survive a fork
        pending = pool.submit(copy_context().run, second)  # the context holds NumPy's error state
        return first(), pending.result()


@cache
def _pools(loaded: tuple[bool, ...]) -> list[Any]:
    """The process's thread pools. Finding them takes milliseconds, so it is repeated only if `loaded` changes."""
    return ThreadpoolController().lib_controllers


def _set_shared_count(pool: Any, count: int) -> None:
    """Set a thread count that holds for the whole process.

    From version 3.8, threadpoolctl gives OpenBLAS to the first thread that sets its count, and ignores all others while
    that one lives. Through it, the last solve to end could not restore the count, nor could the caller's other threads
    set it afterwards. So OpenBLAS is called directly.
    """
    if pool.internal_api == "openblas":
        getter = next(name for name in pool.check_symbols if hasattr(pool.dynlib, name))
        getattr(pool.dynlib, getter.replace("_get_", "_set_"))(count)
    else:
        pool.set_num_threads(count)


class _SharedCounts:
    """Holds process-wide thread counts at one. The first caller lowers them and the last to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: dict[str, tuple[Any, int]] = {}

    def lower(self, pool: Any, undo: ExitStack) -> None:
        with self._lock:
            self._users += 1
            undo.callback(self._leave)
            if pool.filepath not in self._saved:
                self._saved[pool.filepath] = pool, pool.num_threads
                _set_shared_count(pool, 1)

    def _leave(self) -> None:
        with self._lock:
            self._users -= 1
            while self._saved and not self._users:
                _set_shared_count(*self._saved.popitem()[1])


_shared_counts = _SharedCounts()


def _hold_at_one_thread(pool: Any, undo: ExitStack) -> None:
    """MKL and an OpenBLAS on OpenMP have a count for each thread, which only that thread can restore."""
    library = pool.dynlib
    if pool.internal_api == "mkl":
        undo.callback(library.MKL_Set_Num_Threads_Local, library.MKL_Set_Num_Threads_Local(1))
    elif (
        pool.internal_api == "openblas" and pool.threading_layer == "openmp" and hasattr(library, "omp_set_num_threads")
    ):
        undo.callback(library.omp_set_num_threads, library.omp_get_max_threads())
        library.omp_set_num_threads(1)
    else:
        _shared_counts.lower(pool, undo)


def _switch_off_openmp(library: Any, undo: ExitStack) -> None:
    # Some runtimes share this setting among threads. A 0 may then be another solve's, and must not be put back.
    if levels := library.omp_get_max_active_levels():
        undo.callback(library.omp_set_max_active_levels, levels)
        library.omp_set_max_active_levels(0)


@contextmanager
def serial_blas(flops: float = 0.0) -> Iterator[None]:
    """Keep library threads from fighting over the cores during a job of so many flops.

    CHOLMOD asks OpenMP for four threads whatever the machine has, so its parallel regions are switched off.
    A BLAS built on OpenMP must then run on one thread too. NumPy's floating-point warnings are silenced as well:
    a factor that has broken down is caught by the checks that follow it.
    """
    pools = _pools(tuple(name in sys.modules for name in _BLAS_USERS))
    blas = [pool for pool in pools if pool.user_api == "blas"]
    if flops >= _THREADED_BLAS_FLOPS:
        blas = [pool for pool in blas if getattr(pool, "threading_layer", "") != "pthreads"]
    with ExitStack() as undo, np.errstate(all="ignore"):
        for pool in blas:
            _hold_at_one_thread(pool, undo)
        for pool in pools:
            if hasattr(pool.dynlib, "omp_set_max_active_levels"):
                _switch_off_openmp(pool.dynlib, undo)
        yield
