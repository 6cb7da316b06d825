"""Long calls into compiled code that Ctrl-C, or any other signal handler that raises, can still interrupt.

Python runs signal handlers in its main thread, between bytecodes. So the call moves to another thread, and the main
one waits. Compiled code cannot be stopped: an interrupted call runs on to the end of its present task, unseen.
"""

import atexit
import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")

ENTRY_FLOPS = 1e3  # an ordering or a sparse LU spends at least the time of this many flops on each entry
DOUBLE_DOUBLE_FLOPS = 25  # for one operation in double-double
_LONG_FLOPS = 1e8  # milliseconds of work, beside which the start of a thread is nothing
_POLL_SECONDS = 0.1  # a signal does not end a wait on Windows, nor if another thread receives it
_running: set[threading.Event] = set()


def interruptibly(call: Callable[[], T], flops: float) -> T:
    """The result of `call`, which must release the GIL, and write to nothing that outlives an interrupt."""
    if flops < _LONG_FLOPS or threading.current_thread() is not threading.main_thread():
        return call()
    outcome, done = Future[T](), threading.Event()

    def work() -> None:
        try:
            with running_in_background():
                outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            done.set()

    try:
        # The context holds NumPy's error state.
        threading.Thread(target=copy_context().run, args=(work,), name="sparselsq", daemon=True).start()
    except RuntimeError:  # the process has reached its limit of threads or of address space
        return call()
    while not done.wait(_POLL_SECONDS):
        pass
    return outcome.result()


@contextmanager
def running_in_background() -> Iterator[None]:
    """Mark a thread that may still be in compiled code when the process exits."""
    _running.add(done := threading.Event())
    try:
        yield
    finally:
        _running.discard(done)
        done.set()


@atexit.register
def _protect_abandoned_calls() -> None:
    """Keep the destructors of C libraries from running under an interrupted call: OpenBLAS would crash or hang.

    Windows needs nothing, since it stops all threads first.
    """
    if not _running or os.name != "posix":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "on_exit"):
        libc.on_exit(libc._exit, None)  # gets the exit status, after Python's own cleanup and before the destructors
    else:
        for done in list(_running):
            done.wait()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)
