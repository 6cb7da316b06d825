"""Running two jobs side by side, and limiting the BLAS and OpenMP thread pools during a solve."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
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


class _SerialBlas:
    """Holds the BLAS at one thread.

    Thread counts are process-wide, so the first caller to enter lowers them and the last to leave restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: dict[str, tuple[Any, int]] = {}

    def enter(self, pools: list[Any]) -> None:
        with self._lock:
            self._users += 1
            for pool in pools:
                if pool.filepath not in self._saved:
                    self._saved[pool.filepath] = pool, pool.num_threads
                    pool.set_num_threads(1)

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            while self._saved and not self._users:
                pool, count = self._saved.popitem()[1]
                pool.set_num_threads(count)


_limiter = _SerialBlas()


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
    openmp = [pool.dynlib for pool in pools if hasattr(pool.dynlib, "omp_set_max_active_levels")]
    levels = [library.omp_get_max_active_levels() for library in openmp]
    _limiter.enter(blas)
    for library in openmp:
        library.omp_set_max_active_levels(0)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        for library, level in zip(openmp, levels, strict=True):
            library.omp_set_max_active_levels(level)
        _limiter.leave()
