"""Compile all numerical kernels now, and keep them on disk: for an image of a container, or the nodes of a cluster.

The code suits this kind of processor only. NUMBA_CACHE_DIR chooses its folder.
"""

import argparse
import time
import warnings

from .outputs import print_table
from .reporter import Reporter

SUMMARY = "compile everything ahead of its first use"


def configure(parser: argparse.ArgumentParser) -> None:
    pass


def run(arguments: argparse.Namespace, reporter: Reporter) -> None:
    import numba

    from ..kernels import interpreter
    from ..kernels.compiler import cache
    from ..support import parallel
    from ..support.compiling import side_by_side
    from .warm_up import exercises

    if numba.config.DISABLE_JIT:
        raise OSError("nothing can be compiled while NUMBA_DISABLE_JIT is set. Unset it.")
    if not cache.is_writable():
        raise OSError("no folder for the compiled code can be written. Name one in NUMBA_CACHE_DIR.")
    cache.ignore_shipped()
    interpreter.allowance.seconds, start, work = 0.0, time.perf_counter(), exercises()
    with reporter.computing(), warnings.catch_warnings(action="ignore"):
        with parallel.cores():
            side_by_side.compile_all(lambda begun, total: reporter.stage(f"compiling {10 * begun // total * 10}%"))
        # These find whatever the catalogue lacks.
        for k, (name, exercise) in enumerate(work.items(), 1):
            reporter.stage(f"{k} of {len(work)}: {name}")
            exercise()
    reporter.finish()
    print_table({"kept in": str(cache.folder_in_use()), "time": f"{time.perf_counter() - start:.0f} s"})
